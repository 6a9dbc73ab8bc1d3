"""Which runs found the same minimum."""

import numpy as np

from dgjax._search.region import Region
from dgjax._search.runs import Runs
from dgjax._status import Status

# Of the variables' sizes. A run that comes this near a better one is on its way to the same place.
_NEAR = 0.02
_AT_A_MINIMUM = (Status.CONVERGED, Status.IMPRECISE, Status.STALLED, Status.FLAT)


def stand_apart(region: Region, runs: Runs, asked: np.ndarray) -> np.ndarray:
    """Which of the `asked` runs have not come near a better one."""
    ranking = runs.ranking
    apart = asked.copy()
    points = runs.standing.x[ranking]
    for rank in np.flatnonzero(asked[ranking]):
        apart[ranking[rank]] = not region.near(points[:rank], points[rank], _NEAR).any()
    return apart


def _leaders(region: Region, runs: Runs) -> np.ndarray:
    """For each run, the best one that it has joined; itself if it stands apart.

    Two runs that have ended stand apart, however near, if their values clearly differ.
    """
    own = runs.standing
    ended = ~runs.unfinished
    led = np.arange(len(ended))
    apart = np.zeros(0, int)
    doubt = 10 * own.gap + own.noise + own.error + 1e-6 * np.abs(own.fun)
    for run in runs.ranking[: np.sum(own.nfev > 0)]:
        joins = region.near(own.x[apart], own.x[run], _NEAR)
        if ended[run]:
            slack = doubt[apart] + doubt[run]
            with np.errstate(invalid="ignore"):
                joins &= ended[apart] & ~(own.fun[run] - own.fun[apart] > slack)
        if joins.any():
            led[run] = apart[np.argmax(joins)]
        else:
            apart = np.append(apart, run)
    return led


def distinct(region: Region, runs: Runs) -> list[tuple[int, int]]:
    """The run that stands for each minimum, best first, and how many have found it."""
    own = runs.standing
    counts = np.bincount(_leaders(region, runs), minlength=len(runs.cycle))
    found = np.isin(own.status, _AT_A_MINIMUM) & own.feasible & (counts > 0)
    return [(int(run), int(counts[run])) for run in runs.ranking if found[run]]
