"""A search's runs on a Python objective: they take turns, and share the workers."""

import dataclasses
from typing import Any

import numpy as np

from dgjax._loops.monitor import Monitor
from dgjax._loops.multistart.driver import Count, Driver, Task, standing_of
from dgjax._loops.multistart.runs import Standing
from dgjax._loops.python import python_loop
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.python_loop import Evaluator, Returned
from dgjax._result import Result
from dgjax._space.objective import Outputs
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

_ENDS_ALL = (Status.MAX_TIME, Status.INTERRUPTED, Status.TARGET_REACHED)


class PythonDriver(Driver):
    def __init__(self, unstarted: AskTell, evaluator: Evaluator) -> None:
        """Each run is a copy of the `unstarted` one, which also screens points."""
        self.machine, self._unstarted, self._evaluator = unstarted.machine, unstarted, evaluator
        self._runs: dict[int, AskTell] = {}
        # These count a batch that was cut short, which the states do not.
        self._results: dict[int, Result] = {}
        self._touched: list[int] = []

    def evaluate(self, points: np.ndarray, monitor: Monitor, count: Count) -> Outputs:
        self._unstarted.monitor, arrived = monitor, list[Returned]()
        try:
            return self._evaluator.at(self._unstarted, points, arrived)
        finally:
            count(len(arrived))

    def advance(self, tasks: list[Task], monitor: Monitor) -> Status:
        for run, x0, seed, max_evals, lengths in tasks:
            stopping = self._unstarted.stopping._replace(max_evals=max_evals)
            if run in self._runs:
                self._runs[run].carry_on(stopping, monitor, lengths)
            else:
                changed: dict[str, Any] = {
                    "x0": x0,
                    "seed": seed,
                    "stopping": stopping,
                    "monitor": monitor,
                }
                self._runs[run] = dataclasses.replace(self._unstarted, **changed)
            self._touched.append(run)
            self._results.pop(run, None)
            self._results[run] = python_loop.solve(self._runs[run], self._evaluator)
            if self._results[run].status in _ENDS_ALL:
                return self._results[run].status
        return Status.RUNNING

    def standings(self) -> dict[int, Standing]:
        found = {}
        for number in self._touched:
            if (run := self._runs[number].run) is not None:
                found[number] = standing_of(run.spec, run.info)
                if number in self._results:
                    found[number] = found[number]._replace(nfev=self._results[number].nfev)
        return found

    def keep_only(self, runs: set[int]) -> None:
        self._runs = {run: held for run, held in self._runs.items() if run in runs}
        self._results = {run: result for run, result in self._results.items() if run in runs}
        self._touched = []

    def snapshots(self) -> dict[int, Snapshot]:
        return {number: held.run.snapshot() for number, held in self._runs.items() if held.run}

    def restore(self, snapshots: dict[int, Snapshot]) -> None:
        for run, snapshot in snapshots.items():
            self._runs[run] = dataclasses.replace(self._unstarted, monitor=Monitor.quiet(snapshot))

    def result(self, run: int) -> Result:
        return self._results.get(run) or self._runs[run].result()
