"""Objectives that trip optimisers, under every method."""

import numpy as np
import pytest

from dgjax import Status
from tests.common import CENTRE, CERTIFYING, DISTINCT_METHODS, START, cone, run


@pytest.fixture(params=DISTINCT_METHODS)
def method(request):
    return request.param


def accuracy(method):
    return 1e-4 if method in CERTIFYING else 1e-2


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_not_finite_at_the_start(method, value):
    result, recorded = run(lambda x: value, method=method)
    assert (result.status, result.success, len(recorded.queries)) == (
        Status.NONFINITE_VALUE,
        False,
        1,
    )
    assert "at x0" in result.message


def test_start_holds_nan(method):
    result, recorded = run(cone, np.array([1.0, np.nan, 0.0]), method=method)
    assert (result.status, result.nfev, recorded.queries) == (Status.NONFINITE_START, 0, [])
    assert "x0 holds NaN" in result.message


def test_finite_only_at_the_start(method):
    result, _ = run(lambda x: 1.0 if np.array_equal(x, START) else np.nan, method=method)
    assert (result.status, result.fun) == (Status.STALLED, 1.0)
    assert result.nit < 20


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("normal", [[-1.0, 0.0, 0.0], [-1.0, -1.0, 1.0], [1.0, -2.0, 0.0]])
def test_wall_near_the_minimiser(method, value, normal):
    result, recorded = run(
        lambda x: value if (x - CENTRE) @ normal > 0.01 else cone(x), method=method
    )
    assert np.isfinite(recorded.queries).all()
    assert result.fun < accuracy(method)


@pytest.mark.parametrize("seed", range(8))
def test_slides_along_a_wall_in_the_way(seed):
    normal = np.array([-1.0, -1.0, 1.0])
    result, _ = run(lambda x: np.nan if (x - CENTRE) @ normal > 0.01 else cone(x), seed=seed)
    assert result.success
    assert result.fun < 1e-4
    assert result.nfev < 3000  # some 200 as a rule; a run that jams crawls on for 10,000


@pytest.mark.parametrize("seed", range(3))
def test_minimiser_on_a_wall(seed):
    # The cheapest way to gain 0.2 along the normal is 0.1 in its largest component.
    normal = np.array([1.0, 2.0, -0.5])
    result, _ = run(lambda x: np.nan if (x - CENTRE) @ normal < 0.2 else cone(x), seed=seed)
    assert result.fun == pytest.approx(0.1, abs=1e-3)


def test_start_on_the_corner_of_the_domain(method):
    result, _ = run(lambda x: np.abs(np.sqrt(x) - 1).sum(), np.zeros(3), method=method)
    assert result.fun < accuracy(method)


@pytest.mark.parametrize(
    "fun",
    [np.sum, lambda x: -(x @ x), lambda x: -np.exp(x[0]), lambda x: -np.inf if x[0] < 1 else x[0]],
    ids=["linear", "concave", "exponential", "minus infinity"],
)
def test_unbounded(method, fun):
    result, recorded = run(fun, method=method)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert np.isfinite(recorded.queries).all()


def test_a_bounded_f_is_not_blamed_alone_when_x_runs_away():
    result, _ = run(lambda x: 1 / np.log(2 + x @ x))
    assert result.status == Status.UNBOUNDED and result.fun > 0
    assert "x heads for infinity" in result.message


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_constant(method, value):
    result, _ = run(lambda x: value, method=method)
    assert (result.status, result.success) == (Status.FLAT, False)
    np.testing.assert_array_equal(result.x, START)


@pytest.mark.parametrize(
    ("fun", "reached"),
    [
        (lambda x: np.round(cone(x), 2), 0.2),
        (lambda x: np.floor(4 * np.abs(x - CENTRE)).sum() / 4, 1.0),
    ],
    ids=["rounded", "staircase"],
)
def test_plateaus_are_crossed(method, fun, reached):
    result, _ = run(fun, method=method)
    assert result.fun <= reached
    assert result.status == Status.FLAT or method not in CERTIFYING


def test_a_floor_reached_by_descent_is_a_minimum(method):
    result, _ = run(lambda x: max(cone(x) - 1, 0.0), method=method)
    assert result.fun == 0
    assert result.success or method not in CERTIFYING


def test_scale_and_shift_of_f(method):
    def runs(fun):
        budget = None if method in CERTIFYING else 3000
        return [run(fun, method=method, seed=seed, max_evals=budget)[0] for seed in range(3)]

    plain = sum(result.nfev for result in runs(cone))
    for factor, shift in [(1e-18, 0), (1e12, 0), (1, 1e3), (1, -1e3)]:
        changed = runs(lambda x, factor=factor, shift=shift: factor * cone(x) + shift)
        assert max(cone(result.x) for result in changed) < accuracy(method)
        assert all(result.success for result in changed) or method not in CERTIFYING
        assert sum(result.nfev for result in changed) < 2 * plain


# Either way, a method sees only the scaled variables.
@pytest.mark.parametrize(
    ("method", "given"), [("bundle", "scale"), ("matcsg", "bounds"), ("subspace", "bounds")]
)
def test_variables_of_very_different_sizes(method, given):
    sizes = np.array([1e-6, 1.0, 1e6])
    options = {"scale": sizes} if given == "scale" else {"bounds": (-3 * sizes, 3 * sizes)}
    result, _ = run(lambda x: cone(x / sizes), START * sizes, method=method, **options)
    np.testing.assert_allclose(result.x / sizes, CENTRE, atol=accuracy(method))


@pytest.mark.parametrize("power", [1, 2])
def test_far_start_does_not_loosen_the_stop(method, power):
    result, _ = run(lambda x: (1 + cone(x)) ** power, 1e6 * START, method=method)
    assert cone(result.x) < accuracy(method)


def test_start_at_the_minimiser(method):
    result, _ = run(lambda x: 1 + cone(x), CENTRE, method=method)
    assert result.fun == 1
    assert result.success or method not in CERTIFYING


def test_float32_inside_a_float64_objective(method):
    result, _ = run(
        lambda x: 0.1 * float(1 + cone(x.astype(np.float32)).astype(np.float32)), method=method
    )
    assert result.x.dtype == np.float64
    assert cone(result.x) < 10 * accuracy(method)


@pytest.mark.parametrize("seed", range(3))
def test_noise(method, seed):
    rng = np.random.default_rng(seed)
    result, recorded = run(lambda x: cone(x) + 0.01 * rng.normal(), method=method, max_evals=4000)
    assert not result.success
    assert cone(result.x) < 0.05 * cone(START)
    moves = np.linalg.norm(np.diff(recorded.queries, axis=0), axis=1)
    assert np.median(moves) > 1e-3


@pytest.mark.parametrize("budget", [1, 2, 5, 9, 17, 40])
def test_small_budgets(method, budget):
    result, recorded = run(cone, method=method, max_evals=budget)
    assert result.status == Status.MAX_EVALS
    assert result.nfev == len(recorded.values) <= budget
    assert result.fun == min(recorded.values) == cone(result.x)


def test_queries_stay_inside_awkward_bounds(method):
    lower, upper = np.array([0.9, -1.3 - 1e-12, 0.1]), np.array([2.0, -1.3 + 1e-12, 0.3])
    result, recorded = run(cone, method=method, bounds=(lower, upper))
    queries = np.array(recorded.queries)
    np.testing.assert_array_equal(queries[0], np.clip(START, lower, upper))
    assert np.all((lower <= queries) & (queries <= upper))
    assert result.fun == pytest.approx(0.3, abs=accuracy(method))


def test_fixed_variables_never_move():
    method = "subspace"  # no method sees a fixed variable
    bounds = ([-5.0, 0.1, -5.0, -5.0], [5.0, 0.1, 5.0, 5.0])
    result, recorded = run(
        lambda x: cone(np.delete(x, 1)), np.ones(4), method=method, bounds=bounds
    )
    assert np.all(np.array(recorded.queries)[:, 1] == 0.1)
    assert result.fun < accuracy(method)


@pytest.mark.slow
def test_constraints(method):
    result, _ = run(cone, method=method, constraints=lambda x: [1 - x[0], 1e6 * (x[2] - 0.1)])
    assert result.fun == pytest.approx(0.6, abs=accuracy(method))
    assert result.violation == max(0, 1 - result.x[0], 1e6 * (result.x[2] - 0.1)) < 1


def test_constraints_that_cannot_be_met(method):
    result, _ = run(cone, method=method, constraints=lambda x: [1 - x[0], x[0] + 1], max_evals=5000)
    assert not result.success
    assert result.status == Status.INFEASIBLE or method not in ("bundle", "finite_max")
    assert result.violation == max(1 - result.x[0], result.x[0] + 1) >= 1


def test_opposed_constraints_do_not_trade_weight_for_ever():
    opposed = {"constraints": lambda x: [1 - x[0], x[0] + 1], "max_evals": 5000}
    results = [run(cone, seed=seed, **opposed)[0] for seed in range(16)]
    assert all(result.status == Status.INFEASIBLE for result in results)
    assert np.mean([result.nfev for result in results]) < 600


def test_aux_belongs_to_x(method):
    result, _ = run(
        lambda x: (cone(x), {"at": x.copy(), "any": object()}),
        method=method,
        has_aux=True,
        max_evals=200,
    )
    np.testing.assert_array_equal(result.aux["at"], result.x)


def test_callback_can_stop_the_run(method):
    seen = []

    def callback(result):
        seen.append(result)
        if result.nit == 3:
            raise StopIteration

    result, recorded = run(cone, method=method, callback=callback)
    assert [(r.nit, r.status) for r in seen] == [(nit, Status.RUNNING) for nit in (1, 2, 3)]
    assert (result.status, result.fun) == (Status.CALLBACK_STOP, min(recorded.values))


def test_interrupt_in_the_middle_of_a_batch(method):
    values = []

    def fun(x):
        if len(values) == 45:
            raise KeyboardInterrupt
        values.append(cone(x))
        return values[-1]

    result, _ = run(fun, method=method)
    assert (result.status, result.nfev, result.fun) == (Status.INTERRUPTED, 45, min(values))
    assert cone(result.x) == result.fun
