"""Noise, staircases and jumps. Three variables and two constraints share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from tests.common import CENTRE, DISTINCT_METHODS, START, assert_same_run, cone, run

SIGMA = 0.01


def noisy(fun=cone, seed=0, sigma=SIGMA):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + sigma * rng.normal()


def stated_noise(result):
    return float(result.message.split("about ")[1].split()[0].rstrip("."))


@pytest.mark.parametrize("method", DISTINCT_METHODS)
def test_a_budget_is_spent_on_averaging(method):
    result, recorded = run(noisy(), method=method, max_evals=10_000)
    assert (result.status, result.gap) == (Status.MAX_EVALS, np.inf)
    assert 9900 < result.nfev == len(recorded.values) <= 10_000
    assert cone(result.x) < SIGMA / 2
    assert stated_noise(result) == pytest.approx(SIGMA, rel=0.5)
    at_x = [
        v for x, v in zip(recorded.queries, recorded.values, strict=True) if (x == result.x).all()
    ]
    if method != "subspace":  # whose walk evaluates x once more for itself
        assert result.fun == pytest.approx(np.mean(at_x))
        assert f"mean of {len(at_x)} " in result.message


@pytest.mark.parametrize("budget", [100, None])
def test_fun_is_unbiased(budget):
    """The lowest of even ten draws would lie 1.5 deviations too low."""
    results = [run(noisy(seed=seed), seed=seed, max_evals=budget)[0] for seed in range(24)]
    assert abs(np.mean([result.fun - cone(result.x) for result in results])) < 0.55 * SIGMA


def test_without_a_budget_it_stops_and_can_be_given_one():
    fun = noisy()
    result, _ = run(fun)
    assert result.status == Status.STALLED and "max_evals" in result.message
    assert result.nfev < 6000 and cone(result.x) < SIGMA
    more, recorded = run(fun, resume=result, max_evals=result.nfev + 500)
    assert more.status == Status.MAX_EVALS and len(recorded.values) > more.nfev - result.nfev > 400


def test_a_checkpoint_continues_exactly(tmp_path):
    fun = noisy()
    run(fun, max_evals=400, checkpoint=tmp_path / "run")
    # The check that f is the same would shift the stream of its noise.
    first = iter([cone])
    resumed, _ = run(lambda x: next(first, fun)(x), max_evals=900, resume=tmp_path / "run")
    assert_same_run(resumed, run(noisy(), max_evals=900)[0])


def test_a_lucky_draw_reaches_no_target():
    result, recorded = run(noisy(), target=-2 * SIGMA, max_evals=4000)
    assert min(recorded.values) < -2 * SIGMA and not result.success
    result, _ = run(noisy(), target=10 * SIGMA)
    assert result.status == Status.TARGET_REACHED and cone(result.x) < 15 * SIGMA


def test_a_run_cut_before_it_averages_says_so():
    assert "lowest draw" in run(noisy(), max_evals=15)[0].message


@pytest.mark.parametrize(
    ("fun", "x0", "error"),
    [
        (lambda f: noisy(f), 1e4 * START, SIGMA),
        (lambda f: noisy(f), CENTRE, SIGMA),
        (lambda f: noisy(f, sigma=1e-6), START, 1e-5),
        (lambda f: noisy(lambda x: 1e-18 * f(x), sigma=1e-18 * SIGMA), START, SIGMA),
        (lambda f: noisy(lambda x: f(x) if x[0] > 0.65 else np.nan), START, SIGMA),
    ],
    ids=["far start", "start at the minimiser", "slight", "tiny units", "beside NaN"],
)
def test_noise_is_never_certified(fun, x0, error):
    result, _ = run(fun(cone), x0, max_evals=6000)
    assert not result.success and "noisy" in result.message
    assert cone(result.x) < error


def test_relative_noise_is_followed_down_a_curved_valley():
    factor = noisy(lambda x: 1.0)
    valley = lambda x: 100 * np.sum((x[1:] - x[:-1] ** 2) ** 2) + np.sum((1 - x[:-1]) ** 2)
    result, _ = run(lambda x: factor(x) * valley(x), np.array([-1.2, 1, 0.5]), max_evals=3000)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_aux_belongs_to_the_estimate():
    fun = noisy()
    result, _ = run(lambda x: (fun(x), x.copy()), has_aux=True, max_evals=1000)
    np.testing.assert_array_equal(result.aux, result.x)


def test_noise_at_a_bound():
    lower = np.array([1.0, -9, -9])
    result, recorded = run(noisy(), bounds=(lower, 9), max_evals=6000)
    assert np.all(np.array(recorded.queries) >= lower)
    assert cone(result.x) < 0.3 + SIGMA


def test_noise_on_a_sphere():
    result, _ = run(noisy(np.sum), equalities=lambda x: x @ x - 1, max_evals=6000)
    assert result.violation == abs(result.x @ result.x - 1) < 1e-5
    assert result.x.sum() == pytest.approx(-(3**0.5), abs=SIGMA / 2)


def test_noise_with_constraints_that_cannot_be_met():
    result, _ = run(noisy(), constraints=lambda x: [1 - x[0], x[0] + 1])
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "error", [noisy(lambda x: 0.0), lambda x: SIGMA * np.sin(1e13 * x @ CENTRE)]
)
def test_noise_in_a_constraint_does_not_loosen_it(error):
    result, _ = run(cone, constraints=lambda x: [1 - x[0] + error(x), -1])
    assert not result.success
    assert result.x[0] == pytest.approx(1, abs=5 * SIGMA)


def test_repeatable_noise_keeps_the_lowest_value():
    fun = lambda x: cone(x) + SIGMA * np.sin(1e13 * x @ CENTRE)
    result, recorded = run(fun)
    assert result.status == Status.STALLED and "same value at the same point" in result.message
    assert result.fun == min(recorded.values) == fun(result.x)
    assert cone(result.x) < 2 * SIGMA


def test_an_exact_objective_is_hardly_ever_evaluated_twice():
    result, recorded = run(cone)
    assert result.success and "noisy" not in result.message
    assert len(recorded.queries) - len(np.unique(recorded.queries, axis=0)) <= 8


def test_rounding_that_depends_on_the_batch_is_no_noise():
    fun = lambda points: (1 + abs(points - CENTRE).sum(axis=1)) * (1 + 4e-16 * (len(points) > 1))
    assert dgjax.minimize(fun, START, jit=False, vectorized=True).success


STEP = np.array([0.8, 0.2, 0.0])
staircase = lambda w: np.round(abs(w - STEP).sum(), 2)


@pytest.mark.parametrize("method", ["bundle", pytest.param("matcsg", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("x0", "options"),
    [
        ([0.5, 0.5, 0], {}),
        ([0.5, 0.5, 0], {"bounds": (0, 1)}),
        ([0.5, 0.5, 0], {"constraints": lambda w: [w.sum() - 1, -1]}),
        ([0.5, 0.5, 0], {"equalities": lambda w: w.sum() - 1}),
        ([0.5, 0.9, 0], {"equalities": lambda w: w.sum() - 1}),
    ],
    ids=["free", "bounds", "active constraint", "equality", "infeasible start"],
)
def test_a_staircase_is_descended(method, x0, options):
    result, _ = run(staircase, np.array(x0), method=method, **options)
    assert result.fun <= 0.01 and result.violation < 1e-6
    assert result.status == Status.FLAT and "made progress" in result.message


def test_a_plateau_without_progress_says_so():
    result, _ = run(lambda x: 1.0)
    assert result.status == Status.FLAT and "progress" not in result.message


def test_a_constant_leaves_only_the_constraints_to_meet():
    result, _ = run(lambda x: 0.0, equalities=lambda x: x.sum() - 1)
    assert result.success and result.x.sum() == pytest.approx(1)


def test_an_exact_slope_beyond_a_plateau_is_certified():
    result, _ = run(lambda x: min(cone(x), 1.0), CENTRE + 0.4)
    assert result.success and result.fun < 1e-6


def test_an_error_rate_falls_to_that_of_the_true_rule():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 3))
    labels = np.sign(features @ CENTRE + 0.3 * rng.normal(size=400))
    rate = lambda w: np.mean(np.sign(features @ w) != labels)
    assert run(rate)[0].fun <= rate(CENTRE) + 0.01


@pytest.mark.parametrize("seed", range(3))
def test_the_edge_of_a_jump_is_no_minimum(seed):
    """Teeth like an adaptive integrator's: each slopes away from the minimiser."""
    teeth = lambda x: 0.01 * np.sum(np.abs(x - CENTRE) / -0.003 % 1)
    result, _ = run(lambda x: 1 + cone(x) + teeth(x), seed=seed)
    assert not result.success and "rough" in result.message
    assert cone(result.x) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_high_value_as_a_wall(seed):
    walled = lambda edge: lambda x: cone(x) if x[0] >= edge else 1e10
    result, _ = run(walled(1.0), seed=seed)
    assert not result.success and result.fun < 0.35
    assert run(walled(0.6), seed=seed)[0].fun < 1e-4


def rounded(x, step):
    return jnp.where(
        step > 0, step * jnp.round(abs(x - CENTRE).sum() / step), abs(x - CENTRE).sum()
    )


@pytest.mark.slow
def test_a_batch_smooths_only_the_problems_that_need_it():
    steps = np.array([0.0, 0.01, 0.0, 0.05])
    result = dgjax.minimize_batch(rounded, START, (steps,), in_axes=(None, 0), history=True)
    np.testing.assert_array_equal(result.status, np.where(steps > 0, Status.FLAT, Status.CONVERGED))
    assert np.all(result.fun <= steps + 1e-6) and "2 of 4: f made progress" in result.message
    last = result.history.nfev[np.arange(4), result.nit - 1]
    np.testing.assert_array_equal(last, result.nfev)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_a_compiled_staircase(traced):
    solve = lambda x0: dgjax.minimize(rounded, x0, (0.01,), bounds=(np.array([1, -9, -9]), 9))
    result = (jax.jit(solve) if traced else solve)(START.astype(np.float32))
    assert result.status == Status.FLAT and result.fun <= 0.32


@pytest.mark.slow
def test_noise_from_a_host_callback():
    draw, like = noisy(lambda x: 0.0), jax.ShapeDtypeStruct((), float)
    noise = lambda x: jax.pure_callback(
        lambda x: np.float64(draw(x)), like, x, vmap_method="sequential"
    )
    result = dgjax.minimize(lambda x: abs(x - CENTRE).sum() + noise(x), START, max_evals=3000)
    assert "noisy" in result.message and cone(result.x) < SIGMA
