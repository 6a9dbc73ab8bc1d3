from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from dgjax._methods.clarke import hull, schedule
from dgjax._methods.clarke.scales import Scales
from dgjax._methods.clarke.schedule import Evidence
from dgjax._phase.tick import Verdict

SCALES = Scales(length=1.0, slope=2.0, noise=1e-16, resolution=1e-16)
# The final delta is 1e-8 and the gap to leave is 1e-10.
TICK = SimpleNamespace(tol=1e-10, descent=1.0, best=SimpleNamespace(value=1.0), best_x=np.zeros(4))
YES, NO = jnp.array(True), jnp.array(False)


def stage(**changes):
    return schedule.blank(jnp.float64)._replace(**changes)


def tolerances(serious, skips_idle):
    now, seen = stage(), []
    for _ in range(8):
        seen.append(float(now.tolerance))
        now = schedule.following(schedule.count(now, serious, ~serious), skips_idle)
    return np.array(seen)


@pytest.mark.parametrize(("serious", "skips_idle"), [(YES, True), (NO, False)])
def test_three_level_stages_then_a_steady_shrink(serious, skips_idle):
    expected = 0.1 * np.exp(-0.25 * np.array([0, 0, 0, 1, 2, 3, 4, 5]))
    np.testing.assert_allclose(tolerances(serious, skips_idle), expected)


def test_stages_without_a_serious_step_shrink_faster():
    expected = 0.1 * np.exp(-0.25 * np.array([0, 0, 0, 4, 12, 20, 28, 36]))
    np.testing.assert_allclose(tolerances(NO, True), expected)


@pytest.mark.parametrize(
    ("changes", "stationarity", "iterations", "over"),
    [
        ({}, 0.19, None, True),
        ({}, 0.21, None, False),
        ({"checking": True}, 2e-8, None, False),
        ({"checking": True}, 5e-9, None, True),
        ({"nulls": 41}, 1.0, None, False),
        ({"nulls": 42}, 1.0, None, True),
        ({"iterations": 99, "nulls": 99}, 0.0, 100, False),
        ({"iterations": 100}, 1.0, 100, True),
    ],
)
def test_end_of_a_stage(changes, stationarity, iterations, over):
    evidence = Evidence(stationarity, 1.0)
    assert schedule.is_over(stage(**changes), evidence, SCALES, TICK, iterations) == over


def test_serious_step_ends_a_run_of_null_steps():
    after = schedule.count(stage(nulls=7, iterations=7), YES, NO)
    assert (after.nulls, after.iterations) == (0, 8)


@pytest.mark.parametrize(
    ("changes", "evidence", "noise", "verdict"),
    [
        ({}, (1e-9, 1e-11), 1e-16, Verdict.CERTIFIED),
        ({}, (1e-7, 1e-11), 1e-16, Verdict.CONTINUE),
        ({}, (1e-9, 1e-9), 1e-16, Verdict.CONTINUE),
        ({}, (1e-9, 1e-11), 1e-9, Verdict.CONTINUE),
        ({"enclosed": NO}, (1e-9, 1e-11), 1e-16, Verdict.STUCK),
        ({"start": 1.001}, (1e-9, 1e-11), 1e-16, Verdict.STUCK),
        ({"tolerance": 2e-15}, (1e-3, 1e-9), 1e-16, Verdict.LIMITED),
        ({"tolerance": 2e-15, "drowned": YES}, (1.0, 1e-9), 1e-16, Verdict.LIMITED),
        ({"tolerance": 2e-15}, (1.0, 1e-9), 1e-16, Verdict.STUCK),
        ({"tolerance": 2e-15, "checking": NO}, (1e-3, 1e-9), 1e-16, Verdict.STUCK),
    ],
)
def test_success_needs_every_piece_of_evidence(changes, evidence, noise, verdict):
    now, scales = (
        stage(**{"checking": YES, "enclosed": YES} | changes),
        SCALES._replace(noise=noise),
    )
    now = schedule.note(now, Evidence(*evidence), scales)
    assert schedule.judge(now, YES, Evidence(*evidence), scales, TICK) == verdict


def test_first_radius_rises_above_a_coarse_resolution():
    fresh = lambda scales: schedule.restart(stage(tolerance=1e-9), jnp.ones(()), scales).tolerance
    assert fresh(SCALES) == 0.1
    assert fresh(SCALES._replace(resolution=0.01)) == pytest.approx(3)


def test_full_bundle_drops_its_oldest_gradient_without_weight():
    empty = hull.blank(2, 1, jnp.float64, "fully_corrective")
    rows = np.arange(len(empty.ages), dtype=float)
    full = empty._replace(
        distances=0 * empty.ages, ages=jnp.array(rows[::-1]), weights=empty.weights.at[0].set(1)
    )
    after = hull.add(full, jnp.ones((1, 2)), jnp.ones(1), jnp.array([True]))
    assert np.flatnonzero(after.gradients[:, 0]).tolist() == [1]
