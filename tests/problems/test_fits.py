import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgjax import problems

FORMULAS = {
    "abs": lambda r, m: abs(r),
    "squared": lambda r, m: r**2 / 2,
    "huber": lambda r, m: np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5),
    "quantile": lambda r, m: np.maximum(0.25 * r, -0.75 * r),
    "epsilon_insensitive": lambda r, m: np.maximum(0, abs(r) - 0.1),
    "hinge": lambda r, m: np.maximum(0, 1 - m),
    "squared_hinge": lambda r, m: np.maximum(0, 1 - m) ** 2,
    "logistic": lambda r, m: np.log1p(np.exp(-m)),
    "relu": lambda r, m: np.maximum(0, r),
    "fractional": lambda r, m: (r**2 + 1e-4) ** 0.25,
}


@pytest.mark.parametrize("loss", problems.LOSSES)
def test_losses_follow_their_formulas_in_the_dtype_given(loss):
    problem = problems.generate(3, loss)
    x, (A, b) = problem.x0, problem.args
    expected = FORMULAS[loss](A @ x - b, b * (A @ x))
    np.testing.assert_allclose(jax.jit(problem.pieces)(x, A, b), expected, atol=1e-13)
    assert jax.jit(problem.fun)(x, A, b) == pytest.approx(expected.max(), rel=1e-13)
    single = [array.astype(np.float32) for array in (x, A, b)]
    assert jax.eval_shape(problem.fun, *single).dtype == np.float32
    other = problems.generate(2, loss)
    assert other.fun is problem.fun and other.pieces is problem.pieces


@pytest.mark.parametrize("loss", problems.LOSSES)
def test_the_optimum_matches_a_search_along_the_line(loss):
    problem = problems.generate(1, loss)
    A, b = problem.args
    predictions = np.linspace(-4, 4, 16001)[:, None] * A[:, 0]
    searched = FORMULAS[loss](predictions - b, b * predictions).max(axis=1).min()
    assert searched - 2e-3 <= problem.optimum <= searched + 1e-12


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic", "relu"])
def test_an_unbounded_program_means_a_zero_infimum(loss):
    assert problems.from_data([[1.0, 2.0], [1.0, -1.0]], [1, -1], loss).optimum == 0


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_the_optimum_does_not_depend_on_units(column_exponent, target_exponent):
    # The best line through t^2 on [0, 1] errs by 1/8.
    t, unit = np.linspace(0, 1, 5), 10.0**target_exponent
    A = np.column_stack([np.ones(5), t * 10.0**column_exponent, np.zeros(5)])
    assert problems.from_data(A, t**2 * unit).optimum / unit == pytest.approx(1 / 8)


def test_synthetic_optima_match_known_values():
    optima = {problem.name: problem.optimum for problem in problems.synthetic()}
    assert len(optima) == 8
    assert optima["gaussian50/abs"] == pytest.approx(0.0731942215, abs=1e-10)
    assert optima["gaussian116/abs"] == pytest.approx(0.0726378598, abs=1e-10)


def test_stored_large_optima_match_highs():
    for stored, (n, loss) in zip(problems.large(), [(50, "abs"), (83, "squared")], strict=False):
        assert stored.args[0].shape == (4 * n, n)
        assert stored.optimum == pytest.approx(problems.generate(n, loss).optimum, abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1.0]], [1.0], "l1"), "Unknown loss 'l1'.*abs"),
        (([1.0], [1.0]), "shape"),
        (([[1.0]], [[1.0]]), "shape"),
        ((np.zeros((0, 2)), []), "shape"),
        (([[np.nan]], [1.0]), "finite"),
        (([[1j]], [1.0]), "real"),
        (([[1.0], [2.0]], [0, 1], "hinge"), "labels -1 and"),
    ],
)
def test_bad_data_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.from_data(*arguments)


@pytest.mark.parametrize("n", [0, 2.5])
def test_a_bad_size_is_refused(n):
    with pytest.raises(ValueError, match="positive integer"):
        problems.generate(n)
