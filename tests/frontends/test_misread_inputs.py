"""Inputs that have an obvious meaning to their author, and another one to JAX or NumPy."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import dgjax
from dgjax import Status
from dgjax._run.compiled_runner import CompiledRunner
from tests.common import QUICK, by_rows, chebyshev_data, worst_residual

GAPPY = np.ma.masked_equal([1.0, 2.0, -999.0, 3.0], -999.0)
T = np.arange(10.0)


def squares(c, y):
    return ((c - y) ** 2).sum()


def line(x, y):
    return jnp.abs(x[0] * T + x[1] - y).sum()


def update(y):
    opt, params = dgjax.optimizer("subspace"), jnp.zeros(1)
    return opt.update(None, opt.init(params), params, value_fn=squares, y=y)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: dgjax.minimize(squares, 0.0, (y,)),
        lambda y: dgjax.minimize(lambda c, data: squares(c, data["y"]), 0.0, {"y": y}),
        lambda y: dgjax.minimize_batch(squares, 0.0, (y[None],), in_axes=(None, 0)),
        lambda y: dgjax.multistart(squares, 0.0, (y,)),
        lambda y: dgjax.explain(squares, 0.0, (y,)),
        lambda y: dgjax.discrete_gradients(squares, [0.0], [[1.0]], (y,)),
        lambda y: dgjax.value_and_discrete_grad(squares)(jnp.zeros(1), y),
        update,
        lambda y: dgjax.minimize(np.sum, y, jit=False),
        lambda y: dgjax.minimize(jnp.sum, np.zeros(4), bounds=(y, None)),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(TypeError, match=r"masked array.*filled\(np.nan\).*nansum"):
        call(GAPPY)


def test_a_masked_array_with_nothing_masked_is_an_array():
    assert dgjax.minimize(squares, 0.0, (GAPPY[:2],)).x == pytest.approx(1.5)


def test_a_python_objective_gets_its_masks():
    alone = dgjax.minimize(squares, 0.0, (GAPPY,), jit=False)
    both = np.ma.stack([GAPPY, GAPPY + 1])
    batch = dgjax.minimize_batch(squares, 0.0, (both,), in_axes=(None, 0), jit=False)
    np.testing.assert_allclose([alone.x, *batch.x], [2, 2, 3], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        dgjax.FiniteMax(lambda c: abs(c - GAPPY)),
        dgjax.Composite(lambda c: c - GAPPY, lambda r: jnp.nansum(r**2)),
    ],
)
def test_what_a_python_objective_masks_is_left_out(fun):
    result = dgjax.minimize(fun, 0.0, jit=False)
    assert result.success and result.x == pytest.approx(2, abs=1e-3)


def test_a_masked_value_is_no_zero():
    result = dgjax.minimize(lambda x: np.ma.masked if x < 1 else 3 + x, 2.0, jit=False, **QUICK)
    assert result.fun >= 4


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("name", ["constraints", "equalities"])
def test_a_comparison_is_no_constraint(name, jit):
    with pytest.raises(TypeError, match=rf"{name} must return numbers.*x.sum\(\) - 1"):
        dgjax.minimize(lambda x: -x.sum(), np.zeros(2), jit=jit, **{name: lambda x: x.sum() <= 1})


def test_nor_is_it_for_a_solver_or_through_scipy():
    solver = dgjax.Solver(np.zeros(2))
    solver.ask()
    with pytest.raises(TypeError, match="not True or False"):
        solver.tell([1.0], [[True]])
    with pytest.raises(TypeError, match="not True or False"):
        constraints = {"type": "ineq", "fun": lambda x: x.sum() <= 1}
        scipy.optimize.minimize(np.sum, [0, 0], method=dgjax.scipy_method, constraints=constraints)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "bundle"}, {"jit": False}])
def test_an_outer_may_skip_nan(options):
    fit = dgjax.Composite(lambda c, y: c - y, lambda r: jnp.nansum(abs(r)))
    result = dgjax.minimize(fit, 0.0, (np.array([1, 2, np.nan, 4]),), **options)
    assert result.success and by_rows(result) == ("method" not in options)
    assert (result.x, result.fun) == pytest.approx((2, 3), abs=1e-6)


def test_an_inner_that_is_all_nan_has_failed():
    fit = dgjax.Composite(lambda c: np.full(3, np.nan), lambda r: jnp.nansum(abs(r)))
    result = dgjax.minimize(fit, 0.0, jit=False)
    assert result.status == Status.NO_DATA and "NaN at x0" in result.message


def test_nan_in_the_data_is_named():
    y = np.where(T == 7, np.nan, T)
    ys, x0 = np.stack([T, T, y]), np.zeros(2)
    for result, place in [
        (dgjax.minimize(line, x0, (y,)), "args[0] holds NaN at [7]"),
        (dgjax.minimize(line, x0, (y,), jit=False), "args[0] holds NaN at [7]"),
        (dgjax.minimize(lambda x: line(x, y), x0), "that fun reads holds NaN at [7]"),
        (dgjax.minimize_batch(line, x0, (ys,), in_axes=(None, 0)), "of problem 2 holds NaN at [7]"),
    ]:
        assert np.ravel(result.status)[-1] == Status.NONFINITE_VALUE
        assert place in result.message and "nansum" in result.message


@pytest.mark.parametrize("bounds", [(np.inf, None), (None, -np.inf), (1e300, None)])
def test_bounds_without_a_finite_point(bounds):
    with pytest.raises(ValueError, match="bounds leave no finite float32"):
        dgjax.minimize(jnp.sum, np.zeros(2, np.float32), bounds=bounds)


def test_more_starts_than_the_memory_holds():
    with pytest.raises(ValueError, match="starts=10,000,000,000 would take"):
        dgjax.multistart(jnp.sum, np.zeros(2), starts=10**10)


def in_any_order():
    """A sum as a GPU's atomic additions take it."""
    rng, terms = np.random.default_rng(0), np.linspace(1, 2, 200)

    def total(x):
        return np.cumsum(rng.permutation(np.abs(x[0] * terms + x[1] - terms**2)))[-1]

    return total


@pytest.mark.slow
def test_the_order_of_a_sum_is_no_noise_and_no_minibatch():
    total = in_any_order()
    assert len({total(np.ones(2)) for _ in range(20)}) > 1
    exact = dgjax.minimize(total, np.zeros(2), jit=False)
    assert exact.status == Status.CONVERGED

    def loss(x):
        return jax.pure_callback(total, np.float64(0), x, vmap_method="sequential")

    opt, params = dgjax.optimizer(), jnp.zeros(2)
    state, step = opt.init(params), jax.jit(lambda s, p: opt.update(None, s, p, value_fn=loss))
    for _ in range(120):
        updates, state = step(state, params)
        params = optax.apply_updates(params, updates)
    assert state.value == pytest.approx(exact.fun, rel=1e-7) and state.radius < 1e-2


def test_a_slope_at_a_constant_point_under_jit():
    x = jnp.array([1000.3, -700.1], jnp.float32)
    slopes = jax.jit(lambda u: dgjax.discrete_gradients(lambda v: v[0], x, u, step=1e-3))
    np.testing.assert_allclose(slopes(jnp.array([[1, 2]], jnp.float32))[0, 0], 1, rtol=1e-6)


@pytest.mark.slow
def test_the_default_device_is_honoured_on_every_thread(monkeypatch):
    device, used, advanced = jax.devices("cpu")[-1], set(), CompiledRunner.advanced

    def spy(*given):
        after = advanced(*given)
        used.update(after.parts["ROWS"]["float64"].devices())
        return after

    monkeypatch.setattr(CompiledRunner, "advanced", spy)
    A, b = map(np.array, zip(*map(chebyshev_data, range(40)), strict=True))
    with jax.default_device(device):
        fits = dgjax.minimize_batch(worst_residual, np.zeros(3), (A, b), in_axes=(None, 0, 0))
    assert fits.success.all() and used == {device}


def preallocates(x):
    return float(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false")


@pytest.mark.slow
def test_workers_reserve_no_gpu_memory():
    assert dgjax.minimize(preallocates, [0.0], jit=False, workers=2, max_evals=1).fun == 0
