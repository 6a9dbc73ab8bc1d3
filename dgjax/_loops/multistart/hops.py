"""New starts, from the best point so far. Single evaluations choose among many proposals."""

from collections.abc import Callable

import numpy as np

from dgjax._loops.multistart.region import Region
from dgjax._loops.multistart.runs import Origin, Runs

# Points are screened in batches of this size.
BATCH = 32
_FROM_SCANS, _FRESH, _FROM_DIFFERENCES = 2, 6, 4

IN_TURN = (Origin.WIDE, Origin.SCAN, Origin.FRESH, Origin.DIFFERENCE)
# In lengths of the path so far.
_SHORTEST_LEAP, _LONGEST_LEAP = 0.3, 4.0

Screen = Callable[[np.ndarray], np.ndarray]  # gives a score for each point; lower is better


def screening_cost(n: int) -> int:
    """At most."""
    return BATCH * n


def next_origin(runs: Runs, cycle: int, can_widen: bool) -> Origin:
    """What gave the best run is tried again, and then the others in turn."""
    best, turns = runs.best, IN_TURN[not can_widen :]
    first = turns.index(runs.origin[best]) if runs.cycle[best] and runs.origin[best] in turns else 0
    return turns[(first + cycle - 1 - runs.cycle[best]) % len(turns)]


def propose(region: Region, runs: Runs, cycle: int, origin: Origin, screen: Screen) -> np.ndarray:
    rng, ranking = np.random.default_rng([region.seed, cycle, 1]), runs.ranking
    good = runs.standing.x[ranking[: max(len(ranking) // 3, 2)]]
    if origin == Origin.SCAN:
        return _along_variables(region, good[0], screen, rng)
    if origin == Origin.DIFFERENCE:
        return _along_differences(region, good, rng)
    starts = region.starts(BATCH, cycle)
    return starts[
        np.argsort(screen(starts), kind="stable")[: _FRESH if origin == Origin.FRESH else 1]
    ]


def _along_variables(
    region: Region, best: np.ndarray, screen: Screen, rng: np.random.Generator
) -> np.ndarray:
    """Scan each variable alone, and hop to all dips that beat the best, or else to the lowest."""
    n = len(best)
    shares = 2 * (np.arange(BATCH)[:, None] + rng.uniform(size=n)) / BATCH - 1
    entries = np.sort(region.at(shares, best), axis=0)
    entries[np.argmin(np.abs(entries - best), axis=0), np.arange(n)] = best
    scores = np.stack(
        [screen(np.where(np.arange(n) == j, entries, best)) for j in range(n)], axis=1
    )
    beside, home = np.pad(scores, ((1, 1), (0, 0)), constant_values=np.inf), entries == best
    dips = np.where((scores < beside[:-2]) & (scores <= beside[2:]) & ~home, scores, np.inf)
    lowest, moved = dips.min(axis=0), entries[dips.argmin(axis=0), np.arange(n)]
    hops = [
        np.where(np.arange(n) == j, moved, best) for j in np.argsort(lowest) if lowest[j] < np.inf
    ]
    better = lowest < np.where(home, scores, np.inf).min(axis=0)
    hops = [np.where(better, moved, best)] if better.any() else hops
    return np.reshape(hops[:_FROM_SCANS], (-1, n)).astype(best.dtype)


def _along_differences(region: Region, good: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Good points show the directions of a valley, and the spacing of its minima."""
    best = good[0]
    others = good[~region.near(good, best, 1e-3)]
    if not len(others):
        others = region.at(rng.uniform(-1, 1, (_FROM_DIFFERENCES, len(best))), best)
    chosen = others[rng.integers(len(others), size=_FROM_DIFFERENCES)]
    return region.inside(best + rng.uniform(-0.5, 0.5, (_FROM_DIFFERENCES, 1)) * (best - chosen))


def leap(region: Region, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """To where a parabola through three points of a valley's floor is lowest, if that is far."""
    ways = (points - points[-1]) / np.maximum(np.abs(points).max(axis=0), np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        along = -ways @ ways[0] / (ways[0] @ ways[0])
    if not (np.isfinite(values).all() and along[0] < along[1] < 0):
        return None
    curves = np.linalg.solve(np.vander(along), np.c_[values - values[-1], points])
    bend, slope, _ = curves[:, 0]
    length = min(-slope / (2 * bend), _LONGEST_LEAP) if bend > 0 else _LONGEST_LEAP
    if abs(length) < _SHORTEST_LEAP:
        return None
    return region.inside(np.vander([length], 3) @ curves[:, 1:])
