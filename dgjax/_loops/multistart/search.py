"""The host loop of `multistart`: cycles of new starts, each followed by a race."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from dgjax._loops import resuming
from dgjax._loops.batch.job import take
from dgjax._loops.monitor import Monitor
from dgjax._loops.multistart import hops, minima, race
from dgjax._loops.multistart.driver import Driver, Task
from dgjax._loops.multistart.region import Region
from dgjax._loops.multistart.runs import Origin
from dgjax._result import History, Minimum, Result, blank_history
from dgjax._status import Status, Step
from dgjax._storage.snapshot import Snapshot, nested, unnested

# With no budget given, the search ends after this many cycles that find nothing lower.
_PATIENCE = len(hops.IN_TURN) + 1
# The least that a race is worth starting with, in short runs.
_RACE = 4
_KIND = "multistart"


class Tally(NamedTuple):
    screened: int = 0  # evaluations outside the runs
    cycle: int = 0
    leapt_from: float = np.inf  # the best value at the last leap
    listed: bool = False  # the first cycle's other minima have had their turn


class Search:
    def __init__(
        self,
        driver: Driver,
        region: Region,
        monitor: Monitor,
        budget: int,
        patient: bool,
        starts: int | np.ndarray | None,
        history: bool,
    ) -> None:
        self._driver, self._region, self._monitor = driver, region, monitor
        self._budget, self._patient = budget, patient
        self._short = race.short_run(len(region.x0), driver.machine.tick_size)
        self._runs, self._tally = race.entered(region.x0[None], 0, Origin.FRESH, 1), Tally()
        self._history, self._stop = blank_history(0, float), Status.RUNNING
        n = len(region.x0)
        self._path = np.full((3, n + 1), np.nan)  # the latest best points, and their values
        self._keeps_history = history
        if monitor.resumed is None:
            self._begin(starts)
        else:
            self._restore(monitor.resumed)

    def run(self) -> Result:
        try:
            while self._stop == Status.RUNNING and (self._advance() or self._plan()):
                pass
        except KeyboardInterrupt:
            if not self._nfev:
                raise
            self._stop = Status.INTERRUPTED
        finally:
            self._monitor.close()
            if self._nfev:
                self._monitor.save(self._snapshot, force=True)
        return self._result(final=True)

    def _take_standings(self) -> None:
        for run, standing in self._driver.standings().items():
            self._runs.record(run, standing)

    @property
    def _nfev(self) -> int:
        self._take_standings()
        return self._tally.screened + int(self._runs.standing.nfev.sum())

    def _begin(self, starts: int | np.ndarray | None) -> None:
        if not isinstance(starts, np.ndarray):
            count = starts or race.default_starts(self._short, self._budget)
            starts = self._region.starts(count - 1, 0)
        starts = np.concatenate([self._region.x0[None], starts])
        # Every start gets its turn, however small the budget.
        short = int(np.clip(self._budget // (2 * len(starts)), 1, self._short))
        self._runs = race.entered(starts, 0, Origin.FRESH, short)

    def _advance(self) -> bool:
        """Run those that have evaluations due, and say whether there were any."""
        runs, left, tasks = self._runs, self._budget - self._nfev, []
        own, least = runs.standing, self._driver.machine.most_cost
        for run in runs.ranking[(runs.racing & runs.unfinished)[runs.ranking]]:
            spent = own.nfev[run]
            # A wide run is first begun like any other, to have a state that can be widened.
            due = min(1 if runs.wide[run] and not spent else runs.allowed[run] - spent, left)
            if due >= (least if spent else 1):
                seed = np.uint32((self._region.seed + run) % 2**32)
                lengths = self._region.radii if runs.wide[run] and spent == 1 else None
                tasks.append(Task(int(run), own.x[run].copy(), seed, spent + due, lengths))
                left -= due
        if not tasks or runs.decided:
            return False
        self._stop = self._driver.advance(tasks, self._monitor.for_a_part(self._attend))
        self._after_round()
        return True

    def _attend(self, _: object) -> None:
        self._monitor.save(self._snapshot)
        if self._monitor.wants_bar():
            done, best = self._nfev, self._runs.standing.fun[self._runs.best]
            self._monitor.show(
                done, self._budget if self._patient else None, " evals", f"f={best:.8g}"
            )

    def _after_round(self) -> None:
        nfev, best = self._nfev, self._runs.best
        self._runs.held[:] = self._runs.kept | (np.arange(len(self._runs.kept)) == best)
        self._driver.keep_only(set(np.flatnonzero(self._runs.held).tolist()))
        now = self._driver.result(best)
        if now.fun != self._path[-1, -1]:
            self._path = np.vstack(
                [self._path[1:], np.append(self._runs.standing.x[best], now.fun)]
            )
        row = History(now.fun, nfev, Step.SEARCH, now.radius, now.stationarity)
        self._history = History(*map(np.append, self._history, row))
        if self._stop in (Status.RUNNING, Status.TARGET_REACHED):
            self._stop = self._monitor.reason_to_stop(self._result)

    def _plan(self) -> bool:
        """Hand out more evaluations, and say whether the search goes on."""
        runs, region, left = self._runs, self._region, self._budget - self._nfev
        best, cycle = runs.best, self._tally.cycle
        if (
            runs.decided
            or left < self._driver.machine.most_cost
            or not np.isfinite(region.x0).all()
        ):
            return False
        race_cost = _RACE * self._short
        origin = hops.next_origin(runs, cycle + 1, self._driver.machine.can_widen)
        cycle_cost = race_cost + hops.screening_cost(origin, len(region.x0))
        if left >= race_cost and self._leaps():
            return True
        # A winning hop is finished later, if there is enough for another cycle and for that.
        rests = cycle > 0 and runs.origin[best] != Origin.LEAP
        rests &= left >= cycle_cost + race.WHOLE_RUN * self._short
        if race.promote(region, runs, cycle if rests else None):
            return True
        if not self._tally.listed:
            self._tally = self._tally._replace(listed=True)
            race.finish_others(region, runs, self._budget, self._short)
            return True
        idle = cycle - runs.cycle[runs.pioneer]
        if left < cycle_cost or (not self._patient and idle >= _PATIENCE):
            return False
        starts = hops.propose(region, runs, cycle + 1, origin, self._screen)
        if self._stop == Status.RUNNING:
            self._runs = runs.joined(race.entered(starts, cycle + 1, origin, self._short))
            self._tally = self._tally._replace(cycle=cycle + 1)
        return True

    def _leaps(self) -> bool:
        """Set aside a best run that crawls, and start another further along its path."""
        runs, best, cycle = self._runs, self._runs.best, self._tally.cycle + 1
        due = (_RACE if runs.origin[best] == Origin.LEAP else race.WHOLE_RUN) * self._short
        crawls = runs.unfinished[best] and runs.allowed[best] >= due and runs.racing[best]
        if not crawls or runs.wide[best] or self._path[-1, -1] == self._tally.leapt_from:
            return False
        start = hops.leap(self._region, self._path[:, :-1], self._path[:, -1])
        if start is not None:
            runs.racing[:] = False
            self._runs = runs.joined(race.entered(start, cycle, Origin.LEAP, self._short))
            self._tally = self._tally._replace(cycle=cycle, leapt_from=self._path[-1, -1])
        return start is not None

    def _screen(self, points: np.ndarray) -> np.ndarray:
        """The values; infinite where the constraints are missed, unless they are everywhere."""
        scores = np.full(len(points), np.inf)
        if self._stop == Status.RUNNING:
            outputs = self._driver.evaluate(points, self._monitor, self._count_screened)
            values = np.asarray(outputs.pieces).max(axis=1)
            violations = np.max(outputs.constraints, axis=1, initial=0.0)
            met = violations <= self._runs.standing.violation[self._runs.best]
            scores[: len(values)] = np.where(
                met | ~met.any(), np.nan_to_num(values, nan=np.inf), np.inf
            )
            self._stop = self._monitor.reason_to_stop(None)
            self._attend(None)
        return scores

    def _count_screened(self, count: int) -> None:
        self._tally = self._tally._replace(screened=self._tally.screened + count)

    def _snapshot(self) -> Snapshot:
        self._take_standings()
        own = {
            "runs": self._runs,
            "tally": jax.tree.map(np.array, self._tally),
            "history": self._history,
            "path": self._path,
        }
        return nested(self._driver.snapshots(), {_KIND: True}, jax.tree.map(np.array, own))

    def _restore(self, snapshot: Snapshot) -> None:
        if not snapshot.described(_KIND):
            raise ValueError("resume: the checkpoint is not from multistart.")
        self._driver.restore(unnested(snapshot))
        self._runs = snapshot.restore("runs", self._runs)
        status = self._runs.standing.status
        status[status == Status.TARGET_REACHED] = Status.RUNNING  # the target may have changed
        self._history = snapshot.restore("history", self._history)
        self._path = snapshot.restore("path", self._path)
        tally = snapshot.restore("tally", jax.tree.map(np.array, self._tally))
        self._tally = jax.tree.map(lambda leaf: leaf.item(), tally)
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        best, space = take(self._runs.standing, [self._runs.best]), self._region.space
        if not (np.isfinite(best.x).all() and best.nfev[0]):
            return

        def values_at(x: np.ndarray) -> np.ndarray:
            x = x if space.box is None else np.clip(x, *space.box)
            return resuming.summarised(self._driver.evaluate(x, Monitor.quiet(), lambda _: None))

        stored = np.c_[best.fun, best.violation]
        resuming.require_unchanged(resuming.has_changed(stored, best.x, values_at, best.noise))

    def _result(self, final: bool = False) -> Result:
        nfev, runs, own = self._nfev, self._runs, self._runs.standing
        status = Status(own.status[runs.best])
        if not final or self._stop in (Status.CALLBACK_STOP, Status.INTERRUPTED):
            status = self._stop
        elif runs.unfinished[runs.best]:
            status = self._stop or Status.MAX_EVALS
        space, layout = self._region.space, self._region.layout
        found = [
            Minimum(
                layout.unflatten(space.expand(own.x[run].copy()), space.rest),
                float(own.fun[run]),
                count,
                Status(own.status[run]),
            )
            for run, count in minima.distinct(self._region, runs)
        ]
        return dataclasses.replace(
            self._driver.result(runs.best),
            status=status,
            nfev=nfev,
            nit=int(own.nit.sum()),
            njev=int(own.njev.sum()),
            history=self._history if self._keeps_history else None,
            minima=found,
            _snapshot=self._snapshot(),
        )
