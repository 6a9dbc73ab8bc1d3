"""One problem's run as the host sees it, however its ticks are computed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._loops import sharding
from dgjax._loops.spec import Frame
from dgjax._loops.watch import Watch
from dgjax._machine.state import Progress, State
from dgjax._result import History, Result, Summary, blank_history
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot


class _Latest(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C finds its parts in step."""

    progress: Any
    status: int
    history: Any  # a linked list of chunks, newest first


class Run:
    """The latest progress, the history so far, and the watch that is told of each advance."""

    def __init__(self, frame: Frame, watch: Watch, history: bool, **extra: Any) -> None:
        self.frame, self.watch, self._extra = frame, watch, extra
        self._blank = blank_history(0, frame.machine.shape.dtype) if history else None
        self._latest = _Latest(None, Status.RUNNING, None)
        self._stop = Status.RUNNING

    @property
    def started(self) -> bool:
        return self._latest.progress is not None

    @property
    def state(self) -> State:
        return self._latest.progress().state

    @property
    def summary(self) -> Summary:
        return self._latest.progress().summary

    @property
    def status(self) -> Status:
        return Status(self._latest.status or self._stop)

    def restore(self, like: State) -> State:
        assert self.watch.resumed is not None
        state = self.frame.restore(self.watch.resumed, like, **self._extra)
        if self._blank is not None and self.watch.resumed.has("history"):
            rows = self.watch.resumed.restore("history", self._blank)
            self._latest = self._latest._replace(history=(None, rows))
        return state

    def advance_to(self, progress: Callable[[], Progress], status: int, ticked: bool) -> None:
        """`progress` is called only when needed, since most ticks pass unobserved."""
        history = self._latest.history
        if ticked and self._blank is not None:
            history = (history, progress().history)
        self._latest = _Latest(progress, status, history)
        self._stop = self.watch.reason_to_stop(self.result if ticked else None)
        self.watch.save(self.snapshot)
        if self.watch.wants_bar():
            summary = self.summary
            self.watch.show(int(summary.nfev), None, " evals", f"f={float(summary.fun):.8g}")

    def stop(self, status: Status) -> None:
        self._stop = status

    def close(self) -> None:
        self.watch.close()
        if self.started:
            self.watch.save(self.snapshot, force=True)

    def history(self) -> History | None:
        if self._blank is None:
            return None
        chunks, link = [], self._latest.history
        while link is not None:
            link, rows = link
            chunks.append(jax.tree.map(np.atleast_1d, rows))
        whole = History(*map(np.concatenate, zip(self._blank, *reversed(chunks), strict=True)))
        whole = History(*(column[whole.nfev >= 0] for column in whole))
        self._latest = self._latest._replace(history=(None, whole))
        return whole

    def attachments(self) -> dict[str, Any]:
        """What else to store with the state."""
        return {}

    def snapshot(self) -> Snapshot:
        trees = {"state": self.state, "x": self.summary.floats, "history": self.history()}
        return self.frame.snapshot(trees | self.attachments(), **self._extra)

    def result(self) -> Result:
        snapshot = self.snapshot()
        summary = self.present(self.summary)._replace(status=self.status)
        return self.frame.result(summary, snapshot.trees["history"], snapshot)

    def present(self, summary: Summary) -> Summary:
        """Python numbers for the scalars; arrays on the default device."""
        if self.watch.mesh is not None:
            summary = jax.tree.map(jnp.asarray, sharding.fetch(summary))
        return summary._replace(
            fun=float(summary.fun),
            stationarity=float(summary.stationarity),
            radius=float(summary.radius),
            violation=float(summary.violation),
            nfev=int(summary.nfev),
            nit=int(summary.nit),
        )
