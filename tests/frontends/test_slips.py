"""Slips that JAX would let through to a wrong answer, and inputs that it would turn away."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from tests.common import by_rows, least_pinball

T = np.arange(12.0)
Y = 2 * T + 1 + np.sin(T)
A = np.c_[T, T**0]
ENTRY_POINTS = {
    "minimize": dgjax.minimize,
    "batch": lambda f, x0, args=(), **options: dgjax.minimize_batch(
        lambda x, _, *args: f(x, *args),
        x0,
        (np.zeros(2), *args),
        in_axes=(None, 0, *[None] * len(args)),
        **options,
    ),
    "multistart": dgjax.multistart,
    "explain": dgjax.explain,
    "standard_errors": dgjax.standard_errors,
}
everywhere = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
Start = collections.namedtuple("Start", "height rate")


@everywhere
@pytest.mark.parametrize(
    "x0", [{"height": 1, "rate": 0.5}, Start(1, np.ones(2)), {"height": np.int64(1), "rate": 0.5}]
)
def test_an_integer_beside_floats_is_not_frozen(call, x0):
    with pytest.raises(TypeError, match=r"height.*Write 1.0.*args"):
        call(lambda p: 0.0, x0)


def test_the_integer_settings_of_a_model_pass_through():
    equinox = pytest.importorskip("equinox")

    class Model(equinox.Module):
        weights: jax.Array
        degree: int

    solver = dgjax.Solver({"model": Model(jnp.zeros(2), 3)})
    assert solver.ask()["model"].degree == 3


@pytest.mark.parametrize("x0", [np.array([9.0, -9.0]), (9.0, -9.0), {"a": 9.0, "b": -9.0}])
def test_scipys_bounds(x0):
    for bounds, corner in [((0, 1), [1, 0]), (([0, -2], [5, np.inf]), [5, -2])]:
        first = dgjax.Solver(x0, bounds=scipy.optimize.Bounds(*bounds)).ask()
        assert np.ravel(jax.tree.leaves(first)).tolist() == corner


@everywhere
@pytest.mark.parametrize(
    "data",
    [
        np.arange(1, 6) * 10**9,
        1.7e9 + 5 * T,
        np.c_[T**0, 1.7e9 + 5 * T],
        1e-60 * Y,
        1e60 * Y,
        {"t": np.r_[np.nan, 1.7e9 + 5 * T]},
    ],
    ids=["int64", "Unix times", "a column of them", "tiny", "huge", "with NaN"],
)
def test_data_that_32_bits_cannot_hold(call, data):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[\d\].*jax_enable_x64"):
        call(lambda c, data: abs(c), 0.0, (data,))


def test_each_problem_of_a_batch_is_judged_on_its_own_range():
    times = 1.7e9 + 1e7 * np.arange(3)[:, None] + 5 * T
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[0\]"):
        dgjax.minimize_batch(lambda c, t: abs(c - t).sum(), np.zeros(3), (times,))


@given(offset=st.floats(0, 12), unit=st.floats(-3, 3))
def test_narrowed_data_give_the_answer_or_an_error(offset, unit):
    loss = lambda p, t: abs(p[0] * (t - t[0]) + p[1] - (2 * T + 1)).sum()
    with jax.enable_x64(False):
        try:
            result = dgjax.minimize(loss, np.zeros(2), ((10**offset + T) * 10**unit,))
        except ValueError as error:
            assert offset > 4 and "args[0]" in str(error)
        else:
            assert result.x[0] * 10**unit == pytest.approx(2, rel=5e-3)


def test_data_that_lose_nothing_that_matters_are_taken():
    image = 100 + 50 * np.exp(-np.add.outer(*[np.arange(-3.0, 4) ** 2] * 2) * 2)
    harmless = image, np.full(9, 0.1), T * 0.1 * 3 - T * 0.3 + 1, 2460000 + T / 4, np.exp(-20 * T)
    with jax.enable_x64(False):
        assert "method" in dgjax.explain(lambda c, *data: abs(c), 0.0, harmless)


@everywhere
@pytest.mark.parametrize(
    "model",
    [
        lambda p, groups: p[0] * T + p[1],
        lambda p, groups: p[-2] * T,
        lambda p, groups: p[groups] * T,
        lambda p, groups: jax.lax.scan(lambda _, t: (0, p[1] * t), 0, T)[1],
    ],
    ids=["a number", "a negative one", "labels from 1", "in a loop"],
)
def test_an_index_past_the_end(call, model):
    loss = lambda p, groups: abs(model(p, groups) - Y).sum()
    with pytest.raises(ValueError, match=r"index (1|-2) .*shape \(1,\)"):
        call(loss, np.zeros(1), (np.ones(12, int),))


def test_an_index_that_asks_to_be_clipped_or_filled_is_no_slip():
    at = lambda p: p.at[np.arange(3)].get(mode="clip") + jnp.take(p, np.arange(3), fill_value=0)
    assert "method" in dgjax.explain(lambda p: abs(at(p) + p[-1]).sum(), np.zeros(2))


FRAME = pd.DataFrame({"t": T, "one": 1, "y": Y, "site": "north"})


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, df: p[0] * df["t"] + p[1] - df.y, (FRAME,)),
        (lambda p, df: df[["t", "one"]] @ p - df[df.site == "north"].y.to_numpy(), (FRAME,)),
        (lambda p, df: p[0] * df.t / df.t.std() + p[1] - df.y.values, (FRAME,)),
        (lambda p, X, y: jnp.dot(X, p) - y, (pd.DataFrame(A), pd.Series(Y))),
        (lambda p, X, y: X @ p - y, (scipy.sparse.csr_array(A), Y)),
        (lambda p, X, y: X.T @ p - y, (scipy.sparse.coo_matrix(A.T), pd.Series(Y))),
    ],
    ids=["columns", "a selection", "methods", "a matrix", "sparse", "sparse, transposed"],
)
def test_tables_and_sparse_matrices_in_args(residuals, args):
    result = dgjax.minimize(lambda p, *args: abs(residuals(p, *args)).sum(), np.zeros(2), args)
    assert by_rows(result) and result.fun == pytest.approx(least_pinball(A, Y))


def test_the_rows_of_a_table_are_the_problems_of_a_batch():
    signals = pd.DataFrame([Y, 3 * Y])
    result = dgjax.minimize_batch(lambda p, y: abs(A @ p - y).sum(), np.zeros((2, 2)), (signals,))
    np.testing.assert_allclose(result.fun, np.array([1, 3]) * least_pinball(A, Y))
    assert str(result.status) == "[CONVERGED CONVERGED] (2 CONVERGED)"
    assert "2 CONVERGED" in repr(result) and str(result.status + 1) == "[2 2]"


@pytest.mark.parametrize("jit", [True, False])
def test_messages_name_the_likely_slip(jit):
    with pytest.raises(TypeError, match=r"constraints\(x, \*args\)"):
        dgjax.minimize(lambda x, y: abs(x), 0.0, (Y,), constraints=lambda x: x, jit=jit)
    with pytest.raises(ValueError, match=r"\.sum\(\)"):
        dgjax.minimize(lambda x: abs(x - Y), 0.0, jit=jit)


@pytest.mark.parametrize("solve", [dgjax.minimize_batch, dgjax.multistart])
def test_options_without_an_effect_are_refused(solve):
    for option, value in {"schedule": "vmap", "chunk_size": 2}.items():
        with pytest.raises(ValueError, match=option):
            solve(abs, np.zeros(1), jit=False, **{option: value})


def test_chunk_size_limits_a_vectorised_call_in_a_batch():
    sizes = set()
    fun = lambda x: sizes.add(len(x)) or abs(x - 1).sum(axis=1)
    dgjax.minimize_batch(fun, np.zeros((2, 3)), jit=False, vectorized=True, chunk_size=2)
    assert max(sizes) == 2


@everywhere
def test_a_loss_that_broadcasts_beyond_all_memory(call):
    y = np.zeros(10**6)
    with pytest.raises(ValueError, match=r"\(1000000, 1000000\).*broadcast"):
        call(lambda c, y: abs(c * y[:, None] - y).sum(), 0.0, (y,))
