"""A row for every run that a search has planned. Points are in the solver's variables."""

import enum
from typing import NamedTuple, cast

import numpy as np

from dgjax._phase.best import STANDARD_ERRORS, Best
from dgjax._phase.certificate import LARGEST_GAP
from dgjax._run.resuming import summarised
from dgjax._status import Status


class Origin(enum.IntEnum):
    """Where a run's start came from."""

    WIDE = 0  # anywhere, to begin by smoothing f over the whole region
    SCAN = 1  # of each variable alone, from the best point
    FRESH = 2  # anywhere in the region
    DIFFERENCE = 3  # of good points
    LEAP = 4  # along the path of a run that crawls


class Standing(NamedTuple):
    """Where runs have got to."""

    x: np.ndarray
    fun: np.ndarray
    violation: np.ndarray
    feasible: np.ndarray
    gap: np.ndarray  # of a success, or else zero
    noise: np.ndarray  # the size of f's roughness
    error: np.ndarray  # by which random noise may have lowered `fun`
    status: np.ndarray
    nfev: np.ndarray

    @staticmethod
    def of(best: Best) -> "Standing":
        noise, is_random, samples, _ = best.noise_report
        values = np.where(best.nfev > 0, summarised(best.point.outputs).T, np.inf).astype(float)
        gap = np.where((best.status == Status.CONVERGED) & (best.gap < np.inf), best.gap, 0.0)
        error = is_random * STANDARD_ERRORS * noise / np.sqrt(np.maximum(samples, 1))
        return Standing._make(
            (best.point.x, *values, best.feasible, gap, noise, error, best.status, best.nfev)
        )


class Runs(NamedTuple):
    cycle: np.ndarray
    origin: np.ndarray
    allowed: np.ndarray  # evaluations, so far
    before: np.ndarray  # `fun` when that was last raised
    racing: np.ndarray  # it has not been dropped as unpromising
    kept: np.ndarray  # it may yet be continued
    standing: Standing = cast(Standing, None)  # which follows from the table of the runs

    @staticmethod
    def planned(count: int, cycle: int, origin: Origin, allowed: int) -> "Runs":
        return Runs._make(
            [*(np.full(count, v) for v in (cycle, int(origin), allowed, np.inf, True, True)), None]
        )

    @property
    def wide(self) -> np.ndarray:
        return self.origin == Origin.WIDE

    @property
    def unfinished(self) -> np.ndarray:
        return np.isin(self.standing.status, (Status.RUNNING, Status.MAX_EVALS))

    @property
    def decided(self) -> bool:
        """One run has left nothing to look for."""
        return bool(np.isin(self.standing.status, (Status.TARGET_REACHED, Status.UNBOUNDED)).any())

    @property
    def ranking(self) -> np.ndarray:
        """The runs, best first. A certificate wins against what lies within its gap.

        But not by more than a few digits: after a very bad start, a large f can pass for zero.
        """
        own = self.standing
        credit = np.minimum(own.gap, LARGEST_GAP * np.abs(own.fun))
        score = np.where(own.feasible, own.fun - credit + own.error, own.violation)
        usable = (own.nfev > 0) & (own.fun < np.inf)
        return np.lexsort((np.nan_to_num(score, nan=np.inf), ~own.feasible, own.nfev == 0, ~usable))

    @property
    def best(self) -> int:
        return int(self.ranking[0])

    @property
    def first_to_the_best(self) -> int:
        """The first run that was as good as the best. Finding a minimum again is no progress."""
        own, best = self.standing, self.best
        ties = own.feasible & (own.fun - own.gap <= own.fun[best] + own.gap[best]) & (own.gap > 0)
        return min([best, *np.flatnonzero(ties).tolist()])
