"""Problems of one batch that differ in their bounds, in their data, or in being solvable."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from benchmarks import refits
from dgjax import Status
from tests.common import (
    CENTRE,
    DISTINCT_METHODS,
    START,
    assert_same_run,
    by_rows,
    chebyshev_data,
    chebyshev_optimum,
    least_pinball,
    mesh_of,
    residuals,
    traced_rounds,
    worst_residual,
)

LOWER = np.array([[-2.0, -2, -2], [1, -3, 0], [-1, -1, 0.9], [0, 0.5, -1], [-9, -9, -9]])
UPPER = LOWER + np.array([[4.0], [1], [0.5], [2], [5]])
UPPER[3, 1] = LOWER[3, 1]
NEAREST = np.clip(CENTRE, LOWER, UPPER)
STARTS = np.tile(START, (5, 1))
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def cone(x):
    return jnp.abs(x - CENTRE).sum()


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"jit": False}),
        *(slow({"method": method}) for method in DISTINCT_METHODS),
        slow({"method": "limited_memory", "jac": "autodiff"}),
        slow({"schedule": "vmap", "chunk_size": 2}),
        slow({"mesh": mesh_of}),
    ],
    ids=lambda options: "-".join(map(str, options.values()))[:20],
)
def test_each_problem_keeps_to_its_own_bounds_and_crossed_ones_fail_alone(options):
    options, upper = options | {"mesh": options.get("mesh", lambda: None)()}, UPPER.copy()
    upper[0, 2] = -5
    fun = cone if options.get("jit", True) else lambda x: np.abs(x - CENTRE).sum()
    results = dgjax.minimize_batch(fun, STARTS, bounds=(LOWER, upper), **options)
    assert results.status[0] == Status.INVALID_INPUT and "1 of 5: A lower" in results.message
    assert np.all((results.x >= LOWER)[1:] & (results.x <= UPPER)[1:])
    np.testing.assert_allclose(results.x[1:], NEAREST[1:], atol=1e-4)
    assert results.success[1:].all() or options["method"] in ("subspace", "limited_memory")


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_bounds_of_their_own_against_linear_programs(seed):
    rng, fit = np.random.default_rng(seed), chebyshev_data(seed)
    lower = rng.normal(size=(4, 1))
    upper = lower + rng.choice([0.01, 1, np.inf], (4, 1))
    options = {"in_axes": (0, None, None), "bounds": (lower, upper)}
    results = dgjax.minimize_batch(dgjax.FiniteMax(residuals), STARTS[:4], fit, **options)
    optima = [chebyshev_optimum(*fit, tuple(pair)) for pair in np.c_[lower, upper]]
    assert results.success.all()
    np.testing.assert_allclose(results.fun, optima, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_under_jit_with_a_tree_whose_leaves_are_shared_or_not(traced):
    fun = lambda x: cone(jnp.append(x["pair"], x["last"])) * x["count"]
    x0 = {"pair": STARTS[:, :2], "last": STARTS[:, 2], "count": np.arange(1, 6)}
    lower, scale = {"pair": LOWER[:, :2], "last": 0.5, "count": None}, {**x0, "pair": 2.0}
    scale["last"] = np.array([1, 8, 0, 0.1, 1])
    solve = lambda x0, lower, scale: dgjax.minimize_batch(
        fun, x0, bounds=(lower, None), scale=scale
    )
    results = jax.jit(lambda *given: solve(*given, *(x0, lower, scale)[len(given) :]))(
        *(x0, lower, scale)[: 3 if traced else 1]
    )
    valid, x = scale["last"] > 0, np.c_[results.x["pair"], results.x["last"]]
    np.testing.assert_array_equal(results.status, np.where(valid, 1, Status.INVALID_INPUT))
    expected = np.maximum(CENTRE, np.c_[LOWER[:, :2], np.full(5, 0.5)])
    np.testing.assert_allclose(x[valid], expected[valid], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_a_scale_of_its_own_is_used_as_if_alone(jit):
    scale = np.array([[1e-3], [1.0], [0], [np.nan], [64.0]])
    options = {"method": "matcsg", "max_evals": 200, "jit": jit}
    results = dgjax.minimize_batch(cone, STARTS, scale=scale, **options)
    assert np.all(results.status[2:4] == Status.INVALID_INPUT) and len({*results.fun}) > 3
    np.testing.assert_array_equal(results.x[2:4], STARTS[2:4])
    alone = dgjax.minimize(cone, START, scale=1e-3, **options)
    assert results.fun[0] == pytest.approx(alone.fun, rel=1e-3)


@pytest.mark.slow
def test_a_variable_that_all_fix_takes_no_probes_and_each_its_own_value():
    lower, upper = LOWER.copy(), UPPER.copy()
    upper[:, 0] = lower[:, 0]
    fit = dgjax.Composite(lambda x: x - CENTRE, lambda r: abs(r).sum())
    for jit in (True, False):
        results = dgjax.minimize_batch(fit, STARTS, bounds=(lower, upper), history=True, jit=jit)
        np.testing.assert_allclose(results.x, np.clip(CENTRE, lower, upper), atol=1e-7)
        assert results.success.all()
    assert np.all(results.history.nfev[:, 0] == 3)  # x0, and a sweep of the other two


def test_a_checkpoint_holds_each_problems_bounds(tmp_path):
    solve = lambda **options: dgjax.minimize_batch(cone, STARTS, **options)
    solve(bounds=(LOWER, UPPER), max_evals=5, checkpoint=tmp_path / "run.npz")
    resumed = solve(bounds=(LOWER, UPPER), resume=tmp_path / "run.npz")
    assert resumed.success.all()
    assert_same_run(resumed, solve(bounds=(LOWER, UPPER)))
    with pytest.raises(ValueError, match="other bounds"):
        solve(bounds=(LOWER, UPPER + (np.arange(5) == 4)[:, None]), resume=resumed)


@pytest.mark.slow
def test_tables_of_bounds_are_matched_to_the_variables():
    fun = lambda x: np.abs(np.array(list(x)) - CENTRE).sum()
    lower, upper = (pd.DataFrame(v, columns=list("abc")) for v in (LOWER, UPPER))
    bounds = lower[["c", "a", "b"]], upper
    results = dgjax.minimize_batch(fun, lower + 0.1, bounds=bounds, jit=False)
    np.testing.assert_allclose(results.x[list("abc")], NEAREST, atol=1e-6)
    results = dgjax.minimize_batch(fun, tuple(STARTS.T), bounds=(LOWER, UPPER), jit=False)
    np.testing.assert_allclose(np.transpose(results.x), NEAREST, atol=1e-6)


def test_bounds_for_another_number_of_problems_or_crossed_for_all():
    with pytest.raises(ValueError, match=r"bounds\[0\].*axis of 5"):
        dgjax.minimize_batch(cone, STARTS, bounds=(LOWER[:4], None))
    with pytest.raises(ValueError, match="lower exceeds upper"):
        dgjax.minimize_batch(cone, STARTS, bounds=(1, 0), scale=UPPER - LOWER + 1)


A, B = chebyshev_data(0)
LENGTHS = np.array([20, 12, 0, 7])
MASKS = np.arange(20) < LENGTHS[:, None]
PADDED = np.where(MASKS, B, np.nan)


@pytest.mark.parametrize(
    ("fun", "data"),
    [
        (lambda x, b: jnp.nansum(abs(A @ x - b)), PADDED),
        slow(lambda x, b: jnp.nanmean(abs(A @ x - b)), PADDED),
        slow(lambda x, mask: abs(A @ x - B).mean(where=mask), MASKS),
        slow(lambda x, length: (np.arange(20) < length) @ abs(A @ x - B), LENGTHS),
        slow(dgjax.Composite(lambda x, b: A @ x - b, lambda r: jnp.nansum(abs(r))), PADDED),
        slow(dgjax.Composite(lambda x, m: (A @ x - B, m), lambda v: v[1] @ abs(v[0])), MASKS),
    ],
)
def test_series_of_unequal_length_take_two_sweeps_and_an_empty_one_says_so(fun, data):
    results = dgjax.minimize_batch(fun, START, data, in_axes=(None, 0))
    np.testing.assert_array_equal(results.status, np.where(LENGTHS, 1, Status.NO_DATA))
    assert "1 of 4: There are no data" in results.message and results.nfev.max() < 14
    for x, length in zip(results.x[LENGTHS > 0], LENGTHS[LENGTHS > 0], strict=True):
        least = least_pinball(A[:length], B[:length])
        assert abs(A @ x - B)[:length].sum() == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [np.nansum, np.sum])
def test_a_black_box_with_nothing_but_nan_has_no_data(reduce):
    fun = lambda x, b: reduce(abs(A @ x - b))
    results = dgjax.minimize_batch(fun, START, PADDED[::2], in_axes=(None, 0), jit=False)
    assert results.status.tolist() == [Status.CONVERGED, Status.NO_DATA]
    assert dgjax.minimize(fun, START, PADDED[2], jit=False).status is Status.NO_DATA


@pytest.mark.slow
def test_constraints_do_not_make_a_success_of_no_data():
    fun, cap = lambda x, b: jnp.nansum(abs(A @ x - b)), lambda x, b: x.sum() - 1
    results = dgjax.minimize_batch(fun, START, PADDED[::2], in_axes=(None, 0), constraints=cap)
    assert results.status.tolist() == [Status.CONVERGED, Status.NO_DATA]


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_a_floor_above_every_asset_costs_little(dtype):
    returns = np.linspace(0.01, 0.05, 8) * (
        0.2 + np.random.default_rng(0).standard_t(4, (20, 250, 8))
    )
    best = returns.mean(1).max(1)
    floors = best * np.r_[np.linspace(0.4, 0.9, 10), np.linspace(1.1, 2, 10)]
    x0, *args = (v.astype(dtype) for v in (np.full(8, 1 / 8), returns, floors))
    options = refits.PORTFOLIO | {"in_axes": (None, 0, 0), "max_evals": 90}
    results = dgjax.minimize_batch(refits.cvar, x0, tuple(args), **options)
    proven = results.status == Status.INFEASIBLE
    assert not proven[:10].any() and not results.success[10:].any()
    assert proven[10:].all() and results.success[:10].all()
    # The nearest miss either falls short of the floor, or invests more than it has.
    short = floors - (returns.mean(1) * results.x).sum(1)
    misses = np.array([short, abs(results.x.sum(1) - 1)])[:, proven]
    np.testing.assert_allclose(results.violation[proven], misses.max(0), rtol=1e-2)
    assert np.all(misses.min(0) < 1e-4)


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([np.float32, np.float64]))
def test_linear_constraints_are_infeasible_only_if_a_linear_program_says_so(seed, dtype):
    rng = np.random.default_rng(seed)
    C, d = rng.normal(size=(5, 3)).astype(dtype), rng.normal(-0.5, size=5).astype(dtype)
    fun, met = dgjax.FiniteMax(residuals), lambda x, *_: C @ x - d
    fit = A.astype(dtype), B.astype(dtype)
    result = dgjax.minimize(fun, START.astype(dtype), fit, constraints=met, max_evals=60)
    optimum = chebyshev_optimum(A, B, C=C, d=d)
    if result.status == Status.MAX_EVALS:  # rounding may leave it to the bundle method
        assert dtype == np.float32
    elif optimum is None:
        assert result.status == Status.INFEASIBLE
    else:
        assert result.success and result.fun == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: jnp.array([1e6 - x[0], x[1] - 9]),
        lambda x: jnp.array([1 - x[1], x[1] - x[0] / 1e6]),
    ],
)
def test_a_distant_feasible_point_is_no_contradiction(constraints):
    result = dgjax.minimize(cone, START, constraints=constraints)
    assert result.success and result.fun == pytest.approx(1e6, rel=1e-5)


@pytest.mark.slow
def test_a_curved_constraint_is_not_given_up_where_its_violation_is_stationary():
    result = dgjax.minimize(lambda x: abs(x).sum(), np.zeros(2), constraints=lambda x: 1 - x @ x)
    assert result.success and result.fun == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_noise_beside_a_start_of_zero_runs_the_rare_phases_alone(monkeypatch):
    rounds, noise = traced_rounds(monkeypatch), np.array([0, 0.01, 0])
    options = {"in_axes": (0, None, None, 0, None)}
    results = dgjax.minimize_batch(refits.troubled, np.zeros((3, 3)), (A, B, noise, 0), **options)
    assert results.status.tolist() == [1, Status.STALLED, 1] and results.nfev[0] < 14
    np.testing.assert_allclose(results.fun, least_pinball(A, B), rtol=0.1)
    programs = {str(traced.jaxpr) for traced in rounds}
    assert len(programs) == 3 and not all("cholesky" in program for program in programs)


@pytest.mark.slow
def test_a_linear_fit_takes_one_jacobian_from_anywhere_and_an_exact_one_three_rounds():
    windows = refits.sliding_windows(21)
    cold = dgjax.minimize_batch(refits.quantile, np.zeros((21, 6)), windows)
    warm = dgjax.minimize_batch(refits.quantile, np.roll(cold.x, 1, axis=0), windows)
    assert np.all(cold.njev == 1) and np.all(warm.njev == 1) and warm.success.all()
    line = dgjax.Composite(lambda x, b: A @ x - b, lambda r: r @ r)
    exact = dgjax.minimize(line, np.zeros(3), A @ CENTRE)
    assert exact.success and by_rows(exact) and exact.nit <= 3


@pytest.mark.slow
def test_a_nearby_answer_saves_rounds_of_a_curved_fit():
    t, rates = np.linspace(0, 4, 20), np.linspace(0.5, 3, 8)[:, None]
    fun = lambda x, y: worst_residual(x[:2], jnp.c_[jnp.exp(-x[2] * t), 1 + 0 * t], y)
    y = 5 * np.exp(-rates * t) + 0.03 * B
    before = dgjax.minimize_batch(fun, np.ones((8, 3)), y)
    cold, warm = (dgjax.minimize_batch(fun, x0, 1.01 * y) for x0 in (np.ones((8, 3)), before.x))
    np.testing.assert_allclose(warm.fun, cold.fun, rtol=1e-6)
    assert warm.success.all() and warm.nfev.sum() < 0.7 * cold.nfev.sum()
