"""An outer function that is known by its tangents alone, against LPs, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from dgjax import Composite, Status
from tests.common import (
    START,
    Recorded,
    assert_same_run,
    chebyshev_data,
    chebyshev_optimum,
    least_pinball,
    no_compilation,
)

SWEEP = len(START) + 1
LOSSES = {
    "absolute": lambda r: abs(r).sum(),
    "quantile": lambda r: jnp.maximum(0.9 * r, -0.1 * r).sum(),
    "squares": lambda r: r @ r,
    "largest": lambda r: abs(r).max(),
    "norm": lambda r: jnp.linalg.norm(r),
    "cauchy": lambda r: jnp.log1p((10 * r) ** 2).sum(),
    "blind": lambda r: jax.lax.stop_gradient(abs(r).sum()),
    "linear": lambda r: r.sum(),
}


def outer(loss, penalty=0.0):
    """The switch hides the loss's rows, and lets one compilation serve all."""
    index = np.int32(list(LOSSES).index(loss))

    def total(parts):
        fit = jax.lax.switch(index, list(LOSSES.values()), parts["misfit"])
        return fit + penalty * abs(parts["x"]).sum()

    return total


def solve(misfit, loss, x0=START, penalty=0.0, **options):
    """Also returns the record of the calls."""
    inner = Recorded(lambda x: {"misfit": misfit(x), "x": x})
    return dgjax.minimize(Composite(inner, outer(loss, penalty)), x0, jit=False, **options), inner


OPTIMA = {
    "absolute": least_pinball,
    "quantile": lambda A, b: least_pinball(A, b, 0.9, 0.1),
    "squares": lambda A, b: np.linalg.lstsq(A, b)[1][0],
    "largest": chebyshev_optimum,
    "norm": lambda A, b: np.linalg.lstsq(A, b)[1][0] ** 0.5,
}


@given(st.sampled_from(list(OPTIMA)), st.integers(0, 1000), st.integers(-5, 5))
@pytest.mark.slow
def test_linear_fits_take_a_few_sweeps_in_any_units(loss, seed, power):
    A, b = chebyshev_data(seed)
    units = 10.0 ** (power * np.array([-1, 0, 1]))
    result, inner = solve(lambda x: A @ (x / units) - b, loss, START * units)
    optimum = OPTIMA[loss](A, b)
    assert result.success and result.method == "composite"
    assert result.fun - optimum <= max(10 * result.gap, 1e-11 * optimum)
    assert result.fun == pytest.approx(optimum, rel=1e-7)
    assert result.nfev == len(inner.queries) < 40 * SWEEP


def test_lasso_is_soft_thresholding_on_orthonormal_columns():
    A, centre = np.linalg.qr(chebyshev_data(0)[0])[0], np.array([2.0, -0.2, -1.0])
    result, _ = solve(lambda x: A @ (x - centre), "squares", penalty=1.0)
    assert result.success
    np.testing.assert_allclose(result.x, [1.5, 0, -0.5], atol=1e-4)


TIMES = np.linspace(0, 5, 20)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def test_a_curve_through_outliers_is_recovered_exactly():
    truth = np.array([240.0, 0.7, 13.0])
    data = decay(truth) + 90 * np.isin(np.arange(20), [5, 11, 16])
    result, _ = solve(lambda p: decay(p) - data, "absolute", np.array([100.0, 2.0, 0.0]))
    assert result.success and result.nfev < 40 * SWEEP
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


def test_nonlinear_least_squares_matches_scipy():
    data, x0 = decay([240, 0.7, 13]) + np.cos(TIMES**2), np.array([100.0, 2.0, 0.0])
    result, _ = solve(lambda p: decay(p) - data, "squares", x0)
    peer = scipy.optimize.least_squares(lambda p: decay(p) - data, x0, ftol=1e-14)
    assert result.success and result.nfev < 40 * SWEEP
    assert result.fun == pytest.approx(2 * peer.cost, rel=1e-7)


@pytest.mark.slow
def test_an_inner_function_with_kinks_of_its_own():
    A, b = chebyshev_data(1)
    result, _ = solve(lambda x: np.abs(A @ x - b), "linear")
    assert result.success
    assert result.fun == pytest.approx(least_pinball(A, b), rel=1e-6)


@pytest.mark.parametrize("loss", ["cauchy", "blind"])
def test_an_outer_function_whose_tangents_mislead_is_solved_as_a_black_box(loss):
    A, b = chebyshev_data(2)
    result, _ = solve(lambda x: A @ x - b, loss)
    value = jax.jit(lambda x: LOSSES[loss](A @ x - b))
    polished = scipy.optimize.minimize(value, result.x, method="Nelder-Mead", tol=1e-12)
    assert result.success and result.fun == pytest.approx(polished.fun, rel=1e-6)


def test_failures_of_the_inner_function_are_stepped_around():
    A, b = chebyshev_data(3)
    edge = np.linalg.lstsq(A, b)[0]
    fails = lambda x: (x - edge) @ (edge - START) > 0.2 or np.sin(1e6 * x[0]) > 0.98
    result, _ = solve(lambda x: np.where(fails(x), np.nan, A @ x - b), "squares")
    assert result.success and result.fun == pytest.approx(OPTIMA["squares"](A, b), rel=1e-6)


def test_hopeless_runs_say_why():
    A, b = chebyshev_data(4)
    assert solve(lambda x: A @ x - b, "linear")[0].status == Status.UNBOUNDED
    assert solve(lambda x: np.nan * b, "absolute")[0].status == Status.NONFINITE_VALUE
    assert solve(lambda x: b, "absolute", np.nan * START)[0].status == Status.NONFINITE_START


def test_ask_and_tell_takes_the_inner_values_and_resumes(tmp_path):
    A, b = chebyshev_data(5)
    whole, inner = solve(lambda x: A @ x - b, "quantile")
    with no_compilation():
        solver = dgjax.Solver(START, outer=outer("quantile"), checkpoint=tmp_path / "run")
        for _ in range(3):
            solver.tell([inner(x) for x in solver.ask()])
    solver = dgjax.Solver(START, outer=outer("quantile"), resume=tmp_path / "run")
    with pytest.raises(ValueError, match="needs 23 value"):
        solver.tell([{"misfit": b[1:], "x": x} for x in solver.ask()])
    while not solver.done:
        solver.tell([inner(x) for x in solver.ask()])
    assert_same_run(solver.result(), whole)


def test_other_methods_see_the_total():
    A, b = chebyshev_data(6)
    result, _ = solve(lambda x: A @ x - b, "absolute", method="bundle")
    assert result.success and result.fun == pytest.approx(least_pinball(A, b), rel=1e-6)


@pytest.mark.slow
def test_a_hundred_thousand_residuals():
    """The centre of points that come in opposite pairs is their median."""
    A = np.random.default_rng(0).normal(size=(50_000, 3))
    A, b = np.r_[A, A], np.r_[A @ START + 1e-3, A @ START - 1e-3]
    fit = Composite(lambda x, A, b: A @ x - b, LOSSES["absolute"])
    result = dgjax.minimize(fit, np.zeros(3), (A, b))
    assert result.success and result.fun == pytest.approx(100, rel=1e-6)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("loss", "error", "text"),
    [
        (lambda r: np.sort(r)[-1], TypeError, "cannot trace outer"),
        (lambda r: r[0] if r[0] > 0 else -r[0], TypeError, "cannot trace outer"),
        (lambda r: abs(r), ValueError, "outer must return a scalar"),
        (lambda r: jax.lax.while_loop(lambda v: v > 1, jnp.sqrt, r @ r), TypeError, "jax.grad"),
    ],
)
def test_an_unusable_outer_function_is_named(loss, error, text, jit):
    with pytest.raises(error, match=text):
        dgjax.minimize(Composite(lambda x: x, loss), START, jit=jit)


def test_the_method_needs_both_parts():
    with pytest.raises(ValueError, match=r"needs a dgjax\.Composite"):
        dgjax.minimize(LOSSES["squares"], START, method="composite", jit=False)
    with pytest.raises(TypeError, match="function as outer"):
        Composite(abs, 2.0)
