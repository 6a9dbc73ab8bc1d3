"""One problem or a batch under the host loop: its result so far, checkpoint and progress.

The `Session` knows only a table of runs. A `Job` fills that from a start or a checkpoint, and turns
it back into what users see.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from dgjax._numerics.arrays import indexed
from dgjax._result import Result
from dgjax._run import resuming
from dgjax._run.monitor import Monitor
from dgjax._run.python_runner import PythonRunner
from dgjax._run.runner import Group, Runner
from dgjax._run.session import Session, Table
from dgjax._run.spec import Spec
from dgjax._status import Status, as_statuses
from dgjax._storage import plain_data
from dgjax._storage.snapshot import Snapshot

# The fields of a single `Result` that are Python numbers, and those that stay on the device.
_SCALARS = (
    *("fun", "violation", "nfev", "njev", "nit", "gap", "stationarity", "radius"),
    *("_jac_failed", "_roughness"),
)
_ARRAYS = ("x", "weights", "multipliers", "aux")


class Job:
    def __init__(self, spec: Spec, runner: Runner, monitor: Monitor, history: bool) -> None:
        self.spec, self.monitor, self.runner = spec, monitor, runner
        self.session = Session(runner, monitor, spec.limits, history)
        self.outstanding: np.ndarray | None = None  # the points that a `Solver` has handed out
        self._is_batch = spec.kind["problems"] is not None
        self._python = runner if isinstance(runner, PythonRunner) else None

    def begin(self, x0: np.ndarray, seeds: ArrayLike, checked: Any = np.s_[:]) -> None:
        """Queue the problems. On resuming, those that are `checked` must have kept their values."""
        session = self.session
        resumed = self.monitor.resumed
        held = list[Group]()
        session.add(x0, seeds)
        if resumed is not None:
            best, held = self.spec.restored(resumed, session.best)
            jax.tree.map(np.copyto, session.best, best)
            if session.history is not None:
                session.history = jax.tree.map(
                    np.array, resumed.restore("history", session.history)
                )
            if self._python is not None and "aux" in resumed.arrays:
                self._python.aux = plain_data.decode(resumed.arrays["aux"])
            self.require_unchanged(np.arange(len(x0))[checked])
        session.queue(held)

    def require_unchanged(self, problems: np.ndarray) -> None:
        best, box = self.session.best, self.spec.space.box
        if len(problems := problems[best.nfev[problems] > 0]):
            box = jax.tree.map(lambda side: side[problems] if side.ndim > 1 else side, box)
            changed = np.zeros(len(best.nfev), bool)
            at = functools.partial(self.runner.outputs_at, problems)
            changed[problems] = resuming.has_changed(indexed(best, problems), box, at)
            resuming.require_unchanged(changed)

    def work(self) -> None:
        def attend(ticked: bool) -> None:
            # A round of a Python batch is one tick of one problem, too little to report on.
            is_news = not (self._python and self.session.is_busy) if self._is_batch else ticked
            self.monitor.attend(self, is_news)

        self.session.run(attend)

    @property
    def has_begun(self) -> bool:
        best = self.session.best
        return bool(self._is_batch or best.nfev.any() or best.status.any())

    def progress(self) -> tuple[int, int | None, str, str]:
        best = self.session.best
        if self._is_batch:
            return int(np.count_nonzero(best.status)), len(best.status), " problems", ""
        return int(best.nfev[0]), None, " evals", f"f={best.point.fun[0]:.8g}"

    def snapshot(self, copy: bool = False, **others: Any) -> Snapshot:
        """Unless it is a `copy`, it shares the arrays that later rounds write into."""
        session, spec = self.session, self.spec
        best, history = session.best, session.history
        history = history and indexed(history, np.s_[:, : best.nit.max()])
        best, history = jax.tree.map(np.copy, (best, history)) if copy else (best, history)
        x = spec.space.expand(best.point.x)
        others = {
            "x": spec.layout.floats(x if self._is_batch else x[0]),
            "history": history,
        } | others
        if self._python is not None:
            others["aux"] = plain_data.encode(self._python.aux)
            others["outstanding"] = self.outstanding
            others["equalities"] = np.int32(self._python.description.equalities)
        return spec.snapshot(best, session.held, **others)

    @property
    def shown(self) -> Table:
        """The table, with any tick that was cut short. Its state is as it was before that."""
        if self._python is None or self._python.cut_short is None:
            return self.session.best
        best = jax.tree.map(np.copy, self.session.best)
        self._python.take_in(best, *self._python.cut_short)
        return best

    def result(
        self, final: bool = True, problem: int = 0, snapshot: Snapshot | None = None
    ) -> Result:
        """Of a whole batch, or else of one `problem`. Unless it is `final`, the run may go on."""
        snapshot = snapshot or self.snapshot(copy=not final)
        best = self.shown
        status = np.where(best.status == Status.RUNNING, np.int32(self.monitor.stop), best.status)
        history = snapshot.trees["history"]
        rows = np.s_[:] if self._is_batch else problem
        best = jax.tree.map(lambda column: np.array(column[rows]), best._replace(status=status))
        result = self.spec.result(best, self.runner.description, history, snapshot)
        changed: dict[str, Any] = {"status": as_statuses(status)}
        if self._python is not None:
            numbers = np.ravel(result.aux).tolist()
            aux = self._python.aux
            each = [aux.get(own, {}).get(number) for own, number in enumerate(numbers, problem)]
            has_any = self._is_batch and any(own is not None for own in each)
            result = dataclasses.replace(result, aux=each if has_any else each[0])
        if not self._is_batch:
            scalars = {name: getattr(result, name) for name in _SCALARS}
            changed = jax.tree.map(lambda scalar: scalar.item(), scalars)
            changed["status"] = Status(status[problem])
            changed["history"] = history and indexed(history, (0, history.nfev[0] >= 0))
            if self.spec.kind["jit"]:
                changed |= jax.device_put({name: getattr(result, name) for name in _ARRAYS})
        elif self._python is not None and self.spec.kind["jit"] and result.aux is not None:
            changed["aux"] = jax.tree.map(lambda *leaves: np.stack(leaves), *result.aux)
        return self.spec.assembled(dataclasses.replace(result, **changed))
