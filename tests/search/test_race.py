"""Who leads a search and who goes on, from standings set by hand."""

import numpy as np
import pytest

from dgjax import Status
from dgjax._problem.geometry import read_space
from dgjax._search import hops, race
from dgjax._search.region import Region
from dgjax._search.runs import Origin, Runs, Standing
from tests.common import START, Recorded

LAYOUT, SPACE, X0 = read_space(np.zeros(1), None, None)


def planned(starts):
    zeros = (
        np.zeros(len(starts), kind) for kind in (float, float, bool, float, float, float, int, int)
    )
    return Runs.planned(len(starts), 0, Origin.FRESH, 100)._replace(
        standing=Standing(starts, *zeros)
    )


def two_runs(values, second=Status.MAX_EVALS):
    """The first is unfinished, and the second comes from a later cycle."""
    runs = planned(np.array([X0, X0 + 1]))
    runs.cycle[1], runs.origin[1] = 1, Origin.LEAP
    own = runs.standing
    own.fun[:], own.feasible[:], own.nfev[:] = values, True, 100
    own.status[:] = Status.MAX_EVALS, second
    return runs


@pytest.mark.parametrize(("certified", "gap", "best"), [(88 + 1e-7, 1e-6, 1), (7e7, 1e8, 0)])
def test_a_certificate_wins_a_tie_but_not_against_a_far_lower_value(certified, gap, best):
    runs = two_runs([88.0, certified], Status.CONVERGED)
    runs.standing.gap[1] = gap
    assert runs.best == best


@pytest.mark.parametrize(("allowed", "next_to_run"), [(100, 1), (200, 0)])
def test_a_trailing_run_gives_way_once_it_has_had_more_than_the_best(allowed, next_to_run):
    runs = two_runs([1.0, 5.0])
    runs.racing[0], runs.allowed[1], runs.before[1] = False, allowed, 50.0
    assert race.promote(Region(X0, LAYOUT, SPACE, 0), runs, None)
    assert np.flatnonzero(runs.racing).tolist() == [next_to_run]


@pytest.mark.parametrize("seed", range(3))
def test_a_scan_tells_the_next_dip_from_its_own(seed):
    """Dips are a twentieth of the region apart, and differ by a twentieth of their depth."""
    layout, space, start = read_space(START, None, None)
    ripples = lambda x: np.sum((2.5 * x) ** 2 + 10 - 10 * np.cos(5 * np.pi * x), axis=-1)
    runs = planned(np.array([[0.398, 0, -0.398]]))
    counted = Recorded(ripples)
    hopped = hops.propose(Region(start, layout, space, seed), runs, 1, Origin.SCAN, counted)
    np.testing.assert_allclose(hopped, np.zeros((1, 3)), atol=0.02)
    assert np.size(counted.values) == hops.screening_cost(Origin.SCAN, 3)


def test_finding_the_best_minimum_again_is_no_progress():
    runs = planned(np.zeros((3, 1)))
    own = runs.standing
    own.nfev[:], own.feasible[:], own.gap[:], own.fun[:] = 1, True, 1e-8, [2, 1 + 1e-9, 1]
    assert (runs.best, runs.first_to_the_best) == (2, 1)
