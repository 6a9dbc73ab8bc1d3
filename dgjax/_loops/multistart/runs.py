"""A row for every run that a search has planned. Points are in the solver's variables."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._methods.certificate import LARGEST_GAP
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

    x: Any
    fun: Any
    violation: Any
    feasible: Any
    gap: Any  # of a certificate, or else zero
    noise: Any  # the size of f's roughness
    error: Any  # by which random noise may have lowered `fun`
    status: Any
    nfev: Any
    nit: Any
    njev: Any


class Runs(NamedTuple):
    standing: Standing
    cycle: np.ndarray
    origin: np.ndarray
    allowed: np.ndarray  # evaluations, so far
    before: np.ndarray  # `fun` when that was last raised
    racing: np.ndarray  # it has not been dropped as unpromising
    kept: np.ndarray  # it may yet be continued
    held: np.ndarray  # the driver still has its result

    @staticmethod
    def planned(starts: np.ndarray, cycle: int, origin: Origin, allowed: int) -> "Runs":
        def each(value: Any) -> np.ndarray:
            return np.full(len(starts), value)

        blank = np.inf, np.inf, False, 0.0, 0.0, 0.0, int(Status.RUNNING), 0, 0, 0
        standing = Standing._make([starts.copy(), *map(each, blank)])
        return Runs(standing, *map(each, (cycle, int(origin), allowed, np.inf, True, True, True)))

    def joined(self, more: "Runs") -> "Runs":
        return jax.tree.map(lambda *parts: np.concatenate(parts), self, more)

    def record(self, run: int, standing: Standing) -> None:
        for column, value in zip(self.standing, standing, strict=True):
            column[run] = value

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
        order = np.lexsort(
            (np.nan_to_num(score, nan=np.inf), ~own.feasible, own.nfev == 0, ~usable)
        )
        # Under noise the best value can rise again, past runs that are gone.
        first = np.argmax(self.held[order])
        return np.append(order[first], np.delete(order, first))

    @property
    def best(self) -> int:
        return int(self.ranking[0])

    @property
    def pioneer(self) -> int:
        """The first run that was as good as the best. Finding a minimum again is no progress."""
        own, best = self.standing, self.best
        ties = own.feasible & (own.fun - own.gap <= own.fun[best] + own.gap[best]) & (own.gap > 0)
        return min([best, *np.flatnonzero(ties).tolist()])
