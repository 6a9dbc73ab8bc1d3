"""The compiled path: its drivers agree, compile once, and lower for a GPU."""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status, Step
from tests.common import (
    DISTINCT_METHODS,
    QUICK,
    START,
    assert_same_run,
    chebyshev_data,
    chebyshev_optimum,
    residuals,
    worst_residual,
)

DATA = chebyshev_data(0)
OPTIMUM = chebyshev_optimum(*DATA)
PIECES = dgjax.FiniteMax(residuals)


@pytest.mark.parametrize(("asked", "named"), [("bundle", "bundle"), ("auto", "finite_max")])
@pytest.mark.slow
def test_ticked_fused_and_traced_runs_agree(asked, named):
    def solve(A, b, **options):
        return dgjax.minimize(worst_residual, START, (A, b), method=asked, **options)

    fused, ticked, traced = (
        solve(*DATA),
        solve(*DATA, callback=lambda _: None),
        jax.jit(solve)(*DATA),
    )
    assert_same_run(fused, ticked)
    assert fused.success
    assert traced.success
    assert fused.method == traced.method == named
    np.testing.assert_allclose([fused.fun, traced.fun], OPTIMUM, atol=1e-6)


@pytest.mark.slow
def test_under_vmap_with_a_closure():
    A, b = DATA
    shifts = jnp.array([0.0, 1.0])
    results = jax.vmap(lambda s: dgjax.minimize(lambda x: worst_residual(x, A, b) + s, START))(
        shifts
    )
    assert results.success.all()
    np.testing.assert_allclose(results.fun, OPTIMUM + shifts, atol=1e-6)
    assert results.message.startswith("2 of 2: Converged")


@pytest.mark.slow
def test_under_scan_with_history_and_bounds_found_to_be_crossed():
    def solve(_, upper):
        result = dgjax.minimize(
            worst_residual, START, DATA, bounds=(-9.0, upper), history=True, max_evals=2000
        )
        return None, (result.status, result.nit, result.history.fun)

    _, (status, nit, values) = jax.lax.scan(solve, None, jnp.array([9.0, -10.0]))
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert values[0, nit[0] - 1] == pytest.approx(OPTIMUM, abs=1e-6)
    assert np.isnan(values[0, nit[0] :]).all()


def test_host_options_are_refused_in_a_trace():
    with pytest.raises(ValueError, match="max_time cannot be used under jit"):
        jax.jit(lambda x0: dgjax.minimize(worst_residual, x0, DATA, max_time=1))(START)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*DISTINCT_METHODS, "composite"])
def test_lowers_for_cuda_in_exact_float32(method):
    fun = dgjax.Composite(PIECES.pieces, jnp.max) if method == "composite" else PIECES

    def solve(x0, A, b):
        limits = {"bounds": (-5.0, 5.0), "constraints": lambda x, A, b: x.sum()}
        return dgjax.minimize(fun, x0, (A, b), method=method, **limits).x

    inputs = [np.float32(array) for array in (START, *DATA)]
    with jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(jax.jit(solve), platforms=["cuda"])(*inputs).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product and "f64" not in product for product in products)
    assert "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_count_and_aux_match_an_outside_record(chunk_size):
    values = []

    def fun(x):
        value = worst_residual(x, *DATA)
        jax.debug.callback(lambda seen: values.append(float(seen)), value)
        return value, {"x": x}

    for budget in (1, 31, 100):
        values.clear()
        options = QUICK | {"max_evals": budget, "chunk_size": chunk_size}
        result = dgjax.minimize(fun, START, has_aux=True, **options)
        jax.effects_barrier()
        assert result.nfev == len(values) <= budget
        assert result.fun == min(values)
        np.testing.assert_array_equal(result.aux["x"], result.x)


def test_history():
    result = dgjax.minimize(worst_residual, START, DATA, method="bundle", history=True)
    history = result.history
    assert len(history.fun) == result.nit
    assert np.all(np.diff(history.fun) <= 0)
    assert (history.step[0], history.nfev[-1], history.fun[-1]) == (
        Step.OPENING,
        result.nfev,
        result.fun,
    )
    assert (history.radius[-1], history.stationarity[-1]) == (result.radius, result.stationarity)
    assert {Step.SERIOUS, Step.NULL} <= set(history.step)


def test_target_is_reached_beyond_the_default_tolerance():
    result = dgjax.minimize(worst_residual, START, DATA, target=OPTIMUM + 1e-11)
    assert result.status == Status.TARGET_REACHED
    assert result.fun <= OPTIMUM + 1e-11


def test_a_looser_tolerance_stops_sooner():
    loose, tight = (
        dgjax.minimize(worst_residual, START, DATA, method="bundle", tol=tol)
        for tol in (1e-2, 1e-10)
    )
    assert loose.success
    assert loose.nfev < tight.nfev
    assert tight.fun == pytest.approx(OPTIMUM, abs=1e-9)


def rollout(x, A, b):
    """A loop may take any time, so the host looks at the clock between its ticks."""
    return abs(jax.lax.scan(lambda r, _: (jnp.tanh(r), None), A @ x - b, length=2)[0]).max()


@pytest.mark.parametrize(("fun", "method"), [(rollout, "auto"), (worst_residual, "bundle")])
def test_time_limit_and_resuming(fun, method):
    solve = functools.partial(dgjax.minimize, fun, START, DATA, method=method)
    stopped = solve(max_time=0)
    assert stopped.status == Status.MAX_TIME and stopped.nit <= 1
    assert_same_run(solve(resume=pickle.loads(pickle.dumps(stopped))), solve())


@pytest.mark.parametrize(("fun", "method"), [(rollout, "auto"), (worst_residual, "bundle")])
def test_interrupt(fun, method):
    def callback(result):
        ticks.append(result.nit)
        if result.fun < first - 1e-9:
            raise KeyboardInterrupt

    ticks, first = [], fun(START, *DATA)
    result = dgjax.minimize(fun, START, DATA, method=method, callback=callback)
    assert (result.status, result.nit) == (Status.INTERRUPTED, ticks[-1])
    assert result.fun < first - 1e-9


def test_seeds():
    first, again, other, keyed = (
        dgjax.minimize(worst_residual, START, DATA, method="bundle", seed=seed)
        for seed in (1, 1, 2, jax.random.key(2))
    )
    assert_same_run(first, again)
    assert_same_run(other, keyed)
    assert first.fun != other.fun


def test_progress_bar_only_when_asked(capsys):
    dgjax.minimize(worst_residual, START, DATA)
    assert capsys.readouterr().err == ""
    dgjax.minimize(worst_residual, START, DATA, progress=True)
    assert "evals" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [1, 1e-18, 1e12])
@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.slow
def test_float32(method, factor):
    with jax.enable_x64(False):
        args = tuple(factor * array for array in DATA)
        result = dgjax.minimize(worst_residual, START, args, method=method)
    assert result.success
    assert result.x.dtype == np.float32
    assert result.fun / factor == pytest.approx(OPTIMUM, abs=1e-4)
    assert "jax_enable_x64" in result.message


def test_result_prints_readably():
    text = repr(dgjax.minimize(worst_residual, START, DATA, max_evals=1))
    assert "status: MAX_EVALS" in text
    assert "resume=result" in text
    assert len(text.splitlines()) <= 12
