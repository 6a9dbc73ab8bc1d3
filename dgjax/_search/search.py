"""`multistart`: cycles of new starts, each followed by a race. All runs are of one batch.

`work` alternates two steps. `_advance` runs those that have evaluations due. `_plan` then gives
more to the promising ones (`race.py`), or, once the race is over, proposes new starts (`hops.py`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._methods.smoothing import phase as smoothing
from dgjax._numerics.arrays import indexed
from dgjax._phase.protocol import Role
from dgjax._result import History, Minimum, Result, blank_history
from dgjax._run.job import Job
from dgjax._run.loop import NO_LIMIT
from dgjax._run.resuming import summarised
from dgjax._run.runner import Group
from dgjax._search import hops, minima, race
from dgjax._search.region import Region
from dgjax._search.runs import Origin, Runs, Standing
from dgjax._status import Status, Step
from dgjax._storage.snapshot import Snapshot

# With no budget given, the search ends after this many cycles that find nothing lower.
_PATIENCE = len(hops.IN_TURN) + 1
# The least that a race is worth starting with, in short runs.
_RACE = 4


class Tally(NamedTuple):
    screened: int = 0  # evaluations outside the runs
    cycle: int = 0
    leapt_from: float = np.inf  # the best value at the last leap
    listed: bool = False  # the first cycle's other minima have had their turn


class Search:
    def __init__(
        self, job: Job, region: Region, budget: int, starts: int | np.ndarray | None, history: bool
    ) -> None:
        self._job = job
        self._session = job.session
        self._monitor = job.monitor
        self._region = region
        setup, self._budget, self._keeps_history = job.spec.setup, budget, history
        self._short = race.short_run(setup.n, setup.tick_size)
        self._dearest_tick = max(setup.tick_size, smoothing.tick_size(setup))
        self._can_widen = setup.has(Role.CALIBRATION) and not setup.has(Role.DESCENT)
        self._session.limits = job.spec.limits._replace(patient=np.False_)
        self._plans = race.entered(0, 0, Origin.FRESH, 1)
        self._tally = Tally()
        self._history = blank_history(0, float)
        self._path = np.full((3, setup.n + 1), np.nan)  # the latest best points, and their values
        if (resumed := job.monitor.resumed) is not None:
            self._restore(resumed)
            return
        if not isinstance(starts, np.ndarray):
            starts = region.starts((starts or race.default_starts(self._short, budget)) - 1, 0)
        starts = np.concatenate([region.x0[None], starts])
        # Every start gets its turn, however small the budget.
        self._enter(
            starts, 0, Origin.FRESH, int(np.clip(budget // (2 * len(starts)), 1, self._short))
        )

    def _seeds(self, first: int, count: int) -> np.ndarray:
        return (self._region.seed + first + np.arange(count)).astype(np.uint32)

    def _enter(self, starts: np.ndarray, cycle: int, origin: Origin, short: int) -> None:
        first = len(self._plans.cycle)
        more = race.entered(len(starts), cycle, origin, short)
        self._session.add(starts, self._seeds(first, len(starts)))
        self._session.best.sizes[first:] = self._region.radii * (origin == Origin.WIDE)
        self._plans = jax.tree.map(lambda *parts: np.concatenate(parts), self._plans, more)
        self._tally = self._tally._replace(cycle=cycle)

    @property
    def _runs(self) -> Runs:
        return self._plans._replace(standing=Standing.of(self._job.shown))

    @property
    def _nfev(self) -> int:
        return self._tally.screened + int(self._job.shown.nfev.sum())

    @property
    def has_begun(self) -> bool:
        return self._nfev > 0

    def work(self) -> None:
        while self._monitor.stop == Status.RUNNING and (self._advance() or self._plan()):
            pass

    def _advance(self) -> bool:
        """Run those that have evaluations due, and say whether there were any."""
        runs = self._runs
        left = self._budget - self._nfev
        session = self._session
        spent = runs.standing.nfev
        due = np.zeros(len(runs.cycle), np.int32)
        for run in runs.ranking[(runs.racing & runs.unfinished)[runs.ranking]]:
            wanted = min(runs.allowed[run] - spent[run], left)
            due[run] = wanted * (wanted >= (self._dearest_tick if spent[run] else 1))
            left -= int(due[run])
        if not due.any() or runs.decided:
            return False
        session.limits = session.limits._replace(max_evals=spent + due)
        session.best.status[due > 0] = Status.RUNNING
        # Only the runs that may go on keep their states, so that memory does not grow.
        session.queue(
            [Group(*indexed(own[:2], runs.kept[own.problems])) for own in session.held], due > 0
        )
        session.run(self._attend)
        self._after_round()
        return True

    def _attend(self, _: bool) -> None:
        """Runs that take turns stop as soon as one of them has reached the target."""
        self._monitor.attend(self, notify=False)
        if self._job.spec.kind["in_python"] and Status.TARGET_REACHED in self._session.best.status:
            self._monitor.stop = Status.TARGET_REACHED

    def progress(self) -> tuple[int, int | None, str, str]:
        runs = self._runs
        total = self._budget if self._job.spec.limits.patient else None
        return self._nfev, total, " evals", f"f={runs.standing.fun[runs.best]:.8g}"

    def _after_round(self) -> None:
        runs, table = self._runs, self._session.best
        best, fun = runs.best, runs.standing.fun[runs.best]
        if fun != self._path[-1, -1]:
            self._path = np.vstack([self._path[1:], np.append(runs.standing.x[best], fun)])
        nfev, step = np.int64(self._nfev), np.int32(Step.SEARCH)
        row = History(fun, nfev, step, table.radius[best], table.stationarity[best])
        self._history = History(*map(np.append, self._history, row))
        if self._monitor.stop == Status.TARGET_REACHED:
            self._monitor.stop = Status.RUNNING
        self._monitor.attend(self, notify=True)

    def _plan(self) -> bool:
        """Hand out more evaluations, and say whether the search goes on."""
        runs = self._runs
        region = self._region
        left = self._budget - self._nfev
        best, cycle = runs.best, self._tally.cycle
        if runs.decided or left < self._dearest_tick or not np.isfinite(region.x0).all():
            return False
        race_cost = _RACE * self._short
        origin = hops.next_origin(runs, cycle + 1, self._can_widen)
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
        idle = cycle - runs.cycle[runs.first_to_the_best]
        if left < cycle_cost or (not self._job.spec.limits.patient and idle >= _PATIENCE):
            return False
        starts = hops.propose(region, runs, cycle + 1, origin, self._screen)
        if self._monitor.stop == Status.RUNNING:
            self._enter(starts, cycle + 1, origin, self._short)
        return True

    def _leaps(self) -> bool:
        """Set aside a best run that crawls, and start another further along its path."""
        runs = self._runs
        best = self._runs.best
        cycle = self._tally.cycle + 1
        due = (_RACE if runs.origin[best] == Origin.LEAP else race.WHOLE_RUN) * self._short
        crawls = runs.unfinished[best] and runs.allowed[best] >= due and runs.racing[best]
        if not crawls or runs.wide[best] or self._path[-1, -1] == self._tally.leapt_from:
            return False
        start = hops.leap(self._region, self._path[:, :-1], self._path[:, -1])
        if start is not None:
            runs.racing[:] = False
            self._enter(start, cycle, Origin.LEAP, self._short)
            self._tally = self._tally._replace(leapt_from=self._path[-1, -1])
        return start is not None

    def _screen(self, points: np.ndarray) -> np.ndarray:
        """The values; infinite where the constraints are missed, unless they are everywhere."""
        scores = np.full(len(points), np.inf)
        if self._monitor.stop == Status.RUNNING:
            outputs = self._job.runner.outputs_at(np.zeros(len(points), int), points)
            values, violations = summarised(outputs).T
            runs = self._runs
            self._tally = self._tally._replace(screened=self._tally.screened + len(values))
            met = violations <= runs.standing.violation[runs.best]
            scores[: len(values)] = np.where(
                met | ~met.any(), np.nan_to_num(values, nan=np.inf), np.inf
            )
            self._monitor.attend(self, notify=False)
        return scores

    @property
    def _own(self) -> dict[str, Any]:
        own = {
            "runs": self._plans,
            "tally": self._tally,
            "history": self._history,
            "path": self._path,
        }
        return jax.tree.map(np.array, own)

    def snapshot(self) -> Snapshot:
        """Its x is the best run's."""
        runs, region = self._runs, self._region
        x = region.layout.floats(region.space.expand(runs.standing.x[runs.best]))
        return self._job.snapshot(copy=True, search=self._own, x=x)

    def _restore(self, snapshot: Snapshot) -> None:
        self._job.spec.require_match(snapshot)
        own = jax.tree.map(np.array, snapshot.restore("search", self._own))
        starts = snapshot.arrays["best/point/x"]
        self._plans, self._history, self._path = own["runs"], own["history"], own["path"]
        self._tally = jax.tree.map(lambda leaf: leaf.item(), own["tally"])
        # Runs that have ended stay so, whatever the limits are now.
        limits = self._session.limits._replace(tol=np.inf, max_evals=NO_LIMIT)
        self._job.spec, spec = dataclasses.replace(self._job.spec, limits=limits), self._job.spec
        self._job.begin(starts, self._seeds(0, len(starts)), checked=np.s_[:0])
        self._job.spec = spec
        unstarted = (self._plans.origin == Origin.WIDE) & (self._session.best.nfev == 0)
        self._session.best.sizes[unstarted] = self._region.radii
        self._job.require_unchanged(np.array([self._runs.best]))

    def result(self, final: bool = True) -> Result:
        runs, table = self._runs, self._session.best
        own = runs.standing
        status = Status(own.status[runs.best])
        if not final or self._monitor.stop in (Status.CALLBACK_STOP, Status.INTERRUPTED):
            status = self._monitor.stop
        elif runs.unfinished[runs.best]:
            status = self._monitor.stop or Status.MAX_EVALS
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
            self._job.result(problem=runs.best, snapshot=self.snapshot()),
            status=status,
            nfev=self._nfev,
            nit=int(table.nit.sum()),
            njev=int(table.njev.sum()),
            history=self._history if self._keeps_history else None,
            minima=found,
        )
