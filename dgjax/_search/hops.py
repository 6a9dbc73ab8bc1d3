"""New starts, from the best point so far. Single evaluations choose among many proposals."""

from collections.abc import Callable

import numpy as np

from dgjax._search.region import Region
from dgjax._search.runs import Origin, Runs

# Points are screened in batches of this size.
BATCH = 32
_FROM_SCANS, _FRESH, _FROM_DIFFERENCES = 2, 6, 4
# A scan has a batch over the region, one over this share of it, and one around its lowest dips.
_NEARBY, _REFINED_DIPS = 0.25, 4

IN_TURN = (Origin.WIDE, Origin.SCAN, Origin.FRESH, Origin.DIFFERENCE)
# In lengths of the path so far.
_SHORTEST_LEAP, _LONGEST_LEAP = 0.3, 4.0

Screen = Callable[[np.ndarray], np.ndarray]  # gives a score for each point; lower is better


def screening_cost(origin: Origin, n: int) -> int:
    """At most."""
    return BATCH * (3 * n if origin == Origin.SCAN else 1)


def next_origin(runs: Runs, cycle: int, can_widen: bool) -> Origin:
    """What gave the best run is tried again, and then the others in turn."""
    best, turns = runs.first_to_the_best, IN_TURN[not can_widen :]
    first = turns.index(runs.origin[best]) if runs.cycle[best] and runs.origin[best] in turns else 0
    return turns[(first + cycle - 1 - runs.cycle[best]) % len(turns)]


def propose(region: Region, runs: Runs, cycle: int, origin: Origin, screen: Screen) -> np.ndarray:
    rng = np.random.default_rng([region.seed, cycle, 1])
    ranking = runs.ranking
    good = runs.standing.x[ranking[: max(len(ranking) // 3, 2)]]
    if origin == Origin.SCAN:
        return _along_variables(region, good[0], screen, rng)
    if origin == Origin.DIFFERENCE:
        return _along_differences(region, good, rng)
    starts = region.starts(BATCH, cycle)
    return starts[
        np.argsort(screen(starts), kind="stable")[: _FRESH if origin == Origin.FRESH else 1]
    ]


def _dips(entries: np.ndarray, scores: np.ndarray, home: float) -> np.ndarray:
    """The places of a scan's other local minima, lowest first."""
    beside = np.pad(scores, 1, constant_values=np.inf)
    places = np.flatnonzero((scores < beside[:-2]) & (scores <= beside[2:]) & (entries != home))
    return places[np.argsort(scores[places], kind="stable")]


def _scan(entries: np.ndarray, best: np.ndarray, j: int, screen: Screen) -> tuple[float, float]:
    """The lowest other dip along variable j, and its height over the best point."""

    def scored(entries: np.ndarray) -> np.ndarray:
        batches = np.where(np.arange(len(best)) == j, entries.reshape(-1, BATCH, 1), best)
        return np.concatenate([screen(points) for points in batches])

    def in_order(entries: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, first = np.unique(entries, return_index=True)
        return entries, scores[first]

    entries[np.argmin(np.abs(entries - best[j]))] = best[j]
    entries, scores = in_order(entries, scored(entries))
    if not len(dips := _dips(entries, scores, best[j])[:_REFINED_DIPS]):
        return best[j], np.inf
    between = np.linspace(-1, 1, -(-BATCH // len(dips)) + 2)[1:-1]  # a dip's two neighbours
    places = (dips[:, None] + between).ravel()[:BATCH]
    more = np.interp(places, np.arange(len(entries)), entries).astype(best.dtype)
    entries, scores = in_order(np.append(entries, more), np.append(scores, scored(more)))
    lowest = _dips(entries, scores, best[j])[0]
    return entries[lowest], scores[lowest] - np.nan_to_num(scores[entries == best[j]][0])


def _along_variables(
    region: Region, best: np.ndarray, screen: Screen, rng: np.random.Generator
) -> np.ndarray:
    """Scan each variable alone, and hop to all dips that beat the best, or else to the lowest."""
    n = len(best)
    shares = 2 * (np.arange(BATCH)[:, None] + rng.uniform(size=n)) / BATCH - 1
    nearby = region.inside(best + _NEARBY * shares * region.radii)
    entries = np.concatenate([region.at(shares, best), nearby])
    moved, heights = np.transpose([_scan(entries[:, j], best, j, screen) for j in range(n)])
    hops = [np.where(np.arange(n) == j, moved, best) for j in np.argsort(heights)]
    hops = hops[: min(np.sum(heights < np.inf), _FROM_SCANS)]
    hops = [np.where(heights < 0, moved, best)] if np.any(heights < 0) else hops
    return np.reshape(hops, (-1, n)).astype(best.dtype)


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
