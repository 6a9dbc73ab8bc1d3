"""Curved constraints, equalities and multipliers, against closed forms.

Most problems have three variables and two rows of constraints, and share one compiled solver.
"""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import dgjax
from dgjax import Status
from tests.common import START, chebyshev_data, chebyshev_optimum, chebyshev_program, cone, run

SPELLINGS = {
    "equalities": lambda h: {"equalities": h},
    "both_signs": lambda h: {"constraints": lambda x: [h(x), -h(x)]},
    "absolute": lambda h: {"constraints": lambda x: [abs(h(x)), -1.0]},
}
spellings = pytest.mark.parametrize("spelt", SPELLINGS.values(), ids=SPELLINGS)
SLOPE = np.array([1.0, -2.0, 2.0])


@spellings
def test_a_run_follows_a_parabola(spelt):
    fun = lambda x: (1 - x[0]) ** 2 + x[2] ** 2
    result, recorded = run(fun, [-1.2, 1, 1], **spelt(lambda x: 10 * (x[1] - x[0] ** 2)))
    assert result.success and result.fun < 1e-7
    assert result.nfev == len(recorded.values) < 3000


@spellings
def test_the_start_may_be_the_unconstrained_minimiser(spelt):
    measured, errors = np.array([3100.0, 3900, 5300]), np.array([50, 80, 120])
    result, _ = run(
        lambda x: (((x - measured) / errors) ** 2).sum(),
        measured,
        **spelt(lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2),
    )
    assert result.success and result.fun == pytest.approx(5.240, abs=1e-3)


@given(st.integers(-6, 6), st.integers(-6, 6), st.sampled_from([-1, 1]))
@example(-9, 9, 1)
@example(9, -9, -1)
def test_the_multiplier_on_a_sphere_is_in_the_users_units(of_f, of_h, sign):
    """a s.x + m b (x.x - 1) is stationary at x = -s / |s| for m = a |s| / 2b."""
    a, b = 10.0**of_f, sign * 10.0**of_h
    result, _ = run(lambda x: a * SLOPE @ x, equalities=lambda x: b * (x @ x - 1))
    assert result.success and result.nfev < 600
    np.testing.assert_allclose(result.x, -SLOPE / 3, atol=1e-3)
    np.testing.assert_allclose(result.multipliers, [1.5 * a / b], rtol=1e-2)


def test_weights_rise_where_two_constraints_nearly_oppose():
    """The balls cross the first axis at an angle of 0.01, so each multiplier is 25."""
    balls = lambda x: x[0] ** 2 + (x[1] + np.array([1, -1])) ** 2 + x[2] ** 2 - 1.0001
    result, _ = run(lambda x: x[0], constraints=balls)
    assert result.success and result.nfev < 10_000
    assert result.fun == pytest.approx(-0.01, rel=1e-4)


def test_a_slack_constraint_has_no_multiplier():
    result, _ = run(lambda x: SLOPE @ x, constraints=lambda x: [x @ x - 9, x @ x - 1])
    np.testing.assert_allclose(result.multipliers, [0, 1.5], atol=1e-2)


def test_objective_and_constraint_may_both_have_kinks():
    """The nearest point of the lens lies on its rim, where each L1 slope is balanced."""
    lens = lambda x: max((x[0] - 1) ** 2, (x[0] + 1) ** 2) + x[1] ** 2 + x[2] ** 2 - 3
    fun = lambda x: np.abs(x - [0.5, 4, 4]) @ [0.1, 1, 1]
    result, _ = run(fun, constraints=lambda x: [lens(x), -1.0])
    assert result.success and result.fun == pytest.approx(6.05, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"equalities": lambda x: x @ x + 1}, 1),
        ({"constraints": lambda x: [(x - 2) @ (x - 2) - 1, (x + 2) @ (x + 2) - 1]}, 11),
    ],
    ids=["no_real_root", "disjoint_balls"],
)
def test_curved_constraints_that_cannot_be_met(options, least):
    """One run in a hundred takes six times the usual evaluations, so the median is limited."""
    results = [run(cone, seed=seed, **options)[0] for seed in range(5)]
    assert all(result.status == Status.INFEASIBLE for result in results)
    assert all(least <= result.violation < 10 * least for result in results)
    assert np.median([result.nfev for result in results]) < 2000


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_run_returns_from_a_local_minimum_of_the_violation(seed):
    """Hock and Schittkowski's problem 33, where long steps reach x_2 = 0 and no slope leads out."""
    result, _ = run(
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        [0.0, 0, 3],
        bounds=(0, [None, None, 5]),
        constraints=lambda x: [x[0] ** 2 + x[1] ** 2 - x[2] ** 2, 4 - x @ x],
        seed=seed,
    )
    assert result.success
    assert min(abs(result.fun - least) for least in (2**0.5 - 6, -4)) < 1e-6


@pytest.mark.slow
def test_a_kink_that_holds_the_step_is_not_forgotten():
    """Without its old cuts, one run in seven zigzags across it for over 750 evaluations."""
    (A, b), C = chebyshev_data(0, n=10, m=200), np.random.default_rng(1).normal(size=(5, 10))
    d = C @ chebyshev_program(A, b).x[:10] - 0.3
    fun, least = lambda x: np.abs(A @ x - b).max(), chebyshev_optimum(A, b, C=C, d=d)
    results = [
        run(fun, np.cos(3 * np.arange(1, 11)), constraints=lambda x: C @ x - d, seed=seed)[0]
        for seed in range(20)
    ]
    assert all(result.success and abs(result.fun - least) < 1e-7 for result in results)
    assert np.percentile([result.nfev for result in results], 90) < 650


def test_a_resumed_solver_still_knows_its_equalities(tmp_path):
    def drive(solver):
        while not solver.done:
            points = solver.ask()
            solver.tell(points @ SLOPE, equalities=1 - (points**2).sum(axis=1))
        return solver.result()

    drive(dgjax.Solver(START, max_evals=25, checkpoint=tmp_path / "run"))
    result = drive(dgjax.Solver(START, resume=tmp_path / "run"))
    np.testing.assert_allclose(result.multipliers, [-1.5], rtol=1e-2)


def test_equalities_must_be_a_function():
    with pytest.raises(TypeError, match="equalities must be one function"):
        dgjax.minimize(cone, START, equalities=[cone])
