"""Who gets the next evaluations: successive halving (Jamieson and Talwalkar, 2016), by thirds."""

import numpy as np

from dgjax._search import minima
from dgjax._search.region import Region
from dgjax._search.runs import Origin, Runs

_FACTOR = 3
# Most runs end within this many short ones.
WHOLE_RUN = 8
# Smoothing is slow to show what it is worth.
_HEAD_START = 3
# Runs that cannot win are finished, to list their minima, on this share of the budget.
_FOR_THE_LIST = 1 / 8
MOST_STARTS, _FOR_FIRST_RUNS = 20, 1 / 8


def short_run(n: int, tick_size: int) -> int:
    """Enough evaluations to get well into a basin."""
    return (12 + n // 3) * tick_size


def default_starts(short: int, budget: int) -> int:
    return int(np.clip(_FOR_FIRST_RUNS * budget // short, 2, MOST_STARTS))


def entered(count: int, cycle: int, origin: Origin, short: int) -> Runs:
    return Runs.planned(count, cycle, origin, short * (_HEAD_START if origin == Origin.WIDE else 1))


def promote(region: Region, runs: Runs, resting: int | None) -> bool:
    """Give more to the best third of those that could still win, if there are any.

    A run could, if one more fall like its last would take it below the best. The best goes on to
    its end, unless it comes from the `resting` cycle, whose hops are still paying.
    """
    own = runs.standing
    ranking = runs.ranking
    raced = runs.racing.copy()
    best = ranking[0]
    with np.errstate(invalid="ignore"):
        hopeful = ~(2 * own.fun - runs.before > own.fun[best])
    hopeful |= ~own.feasible | ~own.feasible[best]
    hopeful &= raced & runs.unfinished
    # A later run that has had more than the best, and still trails it, must not keep it waiting.
    waits = runs.unfinished[best] & runs.kept[best] & (runs.cycle > runs.cycle[best])
    hopeful &= ~(waits & ~runs.wide & (runs.allowed > runs.allowed[best]))
    hopeful &= runs.wide | minima.stand_apart(region, runs, hopeful)
    hopeful[best] = runs.unfinished[best] and runs.kept[best] and (raced[best] or not hopeful.any())
    chosen = ranking[hopeful[ranking]][: max(round(raced.sum() / _FACTOR), 1)]
    if runs.cycle[best] == resting and not runs.wide[best]:
        chosen = chosen[:0]
    runs.racing[:] = False
    runs.racing[chosen] = True
    # Only the first starts are kept for the list, so that memory does not grow.
    runs.kept[:] &= runs.unfinished & (
        runs.racing | (runs.cycle == 0) | (np.arange(len(raced)) == best)
    )
    runs.before[chosen] = np.where(own.feasible, own.fun, np.inf)[chosen]
    runs.allowed[chosen] *= _FACTOR if raced.sum() > 1 else 2
    return len(chosen) > 0


def finish_others(region: Region, runs: Runs, budget: int, short: int) -> None:
    """Let the best of the dropped runs go on to their own minima."""
    ranking = runs.ranking
    waiting = minima.stand_apart(region, runs, runs.kept)
    typical = min(runs.standing.nfev[ranking[0]], WHOLE_RUN * short)
    chosen = ranking[waiting[ranking]][: int(_FOR_THE_LIST * budget // max(typical, short))]
    runs.kept[:] = False
    runs.kept[chosen] = runs.racing[chosen] = True
    runs.before[chosen] = runs.standing.fun[chosen]
    runs.allowed[chosen] = np.maximum(runs.allowed[chosen], WHOLE_RUN * short)
