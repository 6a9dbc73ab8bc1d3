"""Who leads a search and who goes on, from standings set by hand."""

import numpy as np
import pytest

from dgjax import Status
from dgjax._loops.multistart import race
from dgjax._loops.multistart.region import Region
from dgjax._loops.multistart.runs import Origin, Runs
from dgjax._space.geometry import read_space

LAYOUT, SPACE, X0 = read_space(np.zeros(1), None, None)


def two_runs(values, second=Status.MAX_EVALS):
    """The first is unfinished, and the second comes from a later cycle."""
    runs = Runs.planned(X0[None], 0, Origin.FRESH, 100)
    runs = runs.joined(Runs.planned(X0[None] + 1, 1, Origin.LEAP, 100))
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
