import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from tests.common import (
    CENTRE,
    QUICK,
    START,
    assert_same_run,
    chebyshev_data,
    chebyshev_optimum,
    cone,
    residuals,
    worst_residual,
)

FITS = [chebyshev_data(seed) for seed in range(7)]
DATA = tuple(map(np.array, zip(*FITS, strict=True)))
OPTIMA = np.array([chebyshev_optimum(*fit) for fit in FITS])
PIECES = dgjax.FiniteMax(residuals)


def solve(**options):
    return dgjax.minimize_batch(
        PIECES, START, DATA, in_axes=(None, 0, 0), **{"chunk_size": 4} | options
    )


def test_many_data_sets():
    results = solve()
    assert results.success.all()
    assert (results.method, results.x.shape, results.radius.shape) == ("finite_max", (7, 3), (7,))
    np.testing.assert_allclose(results.fun, OPTIMA, atol=1e-6)
    np.testing.assert_allclose(results.weights.sum(axis=1), 1)


def test_many_starts_along_another_axis_with_bounds_and_aux():
    starts = np.random.default_rng(0).normal(size=(3, 5))
    fun = lambda x, A, b: (worst_residual(x["w"], A, b), x["w"] * x["id"])
    x0 = {"w": starts, "id": np.arange(5), "name": "fit"}
    in_axes = ({"w": 1, "id": 0, "name": None}, None, None)
    results = dgjax.minimize_batch(
        fun, x0, FITS[0], in_axes=in_axes, bounds=(-0.2, 0.2), has_aux=True
    )
    np.testing.assert_allclose(results.fun, chebyshev_optimum(*FITS[0], (-0.2, 0.2)), atol=1e-6)
    np.testing.assert_array_equal(results.aux, results.x["w"] * np.arange(5)[:, None])
    assert results.x["name"] == "fit"


def mixed(x, kind):
    return jnp.array([jnp.nan, x.sum(), jnp.abs(x - CENTRE).sum()])[kind]


@pytest.mark.parametrize(
    ("method", "schedule"), [("bundle", "vmap"), ("matcsg", "map"), ("subspace", "map")]
)
@pytest.mark.slow
def test_bad_problems_do_not_spoil_the_rest(method, schedule):
    def batch(kinds):
        options = {
            "in_axes": (None, 0),
            "method": method,
            "schedule": schedule,
            "target": np.where(kinds == 2, 1e-3, -np.inf),
        }
        return dgjax.minimize_batch(mixed, START, (kinds,), **options)

    results, healthy = batch(np.arange(3)), batch(np.full(3, 2))
    assert results.status.tolist() == [
        Status.NONFINITE_VALUE,
        Status.UNBOUNDED,
        Status.TARGET_REACHED,
    ]
    np.testing.assert_array_equal(results.x[2], healthy.x[0])


def test_the_result_does_not_depend_on_the_grouping():
    assert_same_run(solve(), solve(chunk_size=None))


def test_limits_per_problem_then_resuming(tmp_path):
    budgets, path = np.array([1, 20, 20, 9999, 20, 20, 9999]), tmp_path / "batch"
    targets = np.where(np.arange(7) == 6, 1.0, -np.inf)
    partial = solve(max_evals=budgets, target=targets, tol=1e-8, checkpoint=path, history=True)
    assert np.all(partial.nfev <= budgets)
    assert partial.status[[0, 3, 6]].tolist() == [
        Status.MAX_EVALS,
        Status.CONVERGED,
        Status.TARGET_REACHED,
    ]
    whole = solve(history=True)
    for source in (partial, path):
        resumed = solve(resume=source, history=True)
        assert_same_run(resumed, whole)
        np.testing.assert_array_equal(resumed.history.fun, whole.history.fun)
    np.testing.assert_array_equal(whole.history.fun[np.arange(7), whole.nit - 1], whole.fun)


@pytest.mark.parametrize(
    ("signal", "status"),
    [(StopIteration, Status.CALLBACK_STOP), (KeyboardInterrupt, Status.INTERRUPTED)],
)
def test_stopping_early_loses_nothing(signal, status):
    def callback(result):
        raise signal

    stopped = solve(callback=callback)
    waiting = stopped.nfev == 0
    assert waiting.any()
    assert np.all(stopped.status[waiting] == status)
    assert np.all(stopped.x[waiting] == START)
    assert_same_run(solve(resume=stopped), solve())


def test_progress_bar(capsys):
    solve(progress=True)
    assert "7/7" in capsys.readouterr().err


def test_python_objectives(tmp_path):
    def batch(**options):
        fun = lambda x, shift: (cone(x - shift), f"shift {shift}")
        options |= {"in_axes": (None, 0), "jit": False, "has_aux": True, "history": True}
        return dgjax.minimize_batch(fun, START, (np.arange(3.0),), **options)

    def stop(result):
        raise StopIteration

    whole = batch()
    np.testing.assert_allclose(whole.x, CENTRE + np.arange(3)[:, None], atol=1e-6)
    assert whole.aux == ["shift 0.0", "shift 1.0", "shift 2.0"]
    stopped = batch(max_evals=50, callback=stop, checkpoint=tmp_path / "batch")
    assert stopped.status.tolist() == [Status.MAX_EVALS, Status.CALLBACK_STOP, Status.CALLBACK_STOP]
    assert_same_run(batch(resume=tmp_path / "batch"), whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_axes": 0}, r"lengths \[3, 7\]"),
        ({"in_axes": None}, "number of problems"),
        ({"in_axes": (None, 0)}, "each of the 2 args"),
        ({"in_axes": (None, 0, 2)}, "axis 2"),
        ({"target": np.zeros(2)}, r"shape \(7,\)"),
        ({"schedule": "fast"}, "schedule"),
    ],
)
def test_wrong_calls(options, message):
    with pytest.raises(ValueError, match=message):
        dgjax.minimize_batch(PIECES, START, DATA, **{"in_axes": (None, 0, 0)} | options)


def test_rounds_of_a_slow_objective_are_short():
    """The clock and Ctrl-C are answered between rounds, which at this cost hold a single tick."""

    def slow(x, shift):
        def wait(value):
            time.sleep(0.02)
            return value

        return jax.pure_callback(wait, x[0], jnp.abs(x - shift).sum(), vmap_method="sequential")

    def stop(result):
        if result.nit.sum() >= 3:
            raise StopIteration

    stopped = dgjax.minimize_batch(
        slow, START, (np.arange(64.0),), in_axes=(None, 0), callback=stop, **QUICK
    )
    assert stopped.nit.sum() <= 3 + os.cpu_count()


@pytest.mark.slow
def test_under_jit_or_vmap_with_nothing_traced_but_a_closure():
    def least(shift):
        fun = dgjax.FiniteMax(lambda x, A, b: residuals(x, A, b) + shift)
        return dgjax.minimize_batch(fun, START, DATA, in_axes=(None, 0, 0), seed=np.arange(7)).fun

    np.testing.assert_allclose(jax.vmap(least)(jnp.ones(1))[0], OPTIMA + 1, atol=1e-6)
    assert jax.eval_shape(lambda: least(1.0)).shape == OPTIMA.shape
