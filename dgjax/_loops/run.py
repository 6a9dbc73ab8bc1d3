"""One problem's run as the host sees it, however its ticks are computed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._engine.states import StateAndInfo, named
from dgjax._loops import sharding
from dgjax._loops.monitor import Monitor
from dgjax._loops.spec import ProblemSpec
from dgjax._result import ARRAYS, History, Info, Result, blank_history
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot


class _Latest(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C finds its parts in step."""

    reached: Any
    status: int
    history: Any  # a linked list of chunks, newest first


class Run:
    """The latest state, the history so far, and the monitor that is told of each advance."""

    def __init__(self, spec: ProblemSpec, monitor: Monitor, history: bool, **extra: Any) -> None:
        self.spec, self.monitor, self._extra = spec, monitor, extra
        self._blank = blank_history(0, spec.machine.shape.dtype) if history else None
        self._latest = _Latest(None, Status.RUNNING, None)
        self._stop = Status.RUNNING

    @property
    def started(self) -> bool:
        return self._latest.reached is not None

    @property
    def state(self) -> Any:
        return self._latest.reached().state

    @property
    def info(self) -> Info:
        return self._latest.reached().info

    @property
    def status(self) -> Status:
        return Status(self._latest.status or self._stop)

    def restore(self, like: Any) -> Any:
        assert self.monitor.resumed is not None
        state = self.spec.restore(self.monitor.resumed, like, **self._extra)
        if self._blank is not None and self.monitor.resumed.has("history"):
            rows = self.monitor.resumed.restore("history", self._blank)
            self._latest = self._latest._replace(history=(None, rows))
        return state

    def advance_to(self, reached: Callable[[], StateAndInfo], status: int, ticked: bool) -> None:
        """`reached` is called only when needed, since most ticks pass unobserved."""
        history = self._latest.history
        if ticked and self._blank is not None:
            history = (history, reached().history)
        self._latest = _Latest(reached, status, history)
        self._stop = self.monitor.reason_to_stop(self.result if ticked else None)
        self.monitor.save(self.snapshot)
        if self.monitor.wants_bar():
            info = self.info
            self.monitor.show(int(info.nfev), None, " evals", f"f={float(info.fun):.8g}")

    def stop(self, status: Status) -> None:
        self._stop = status

    def close(self) -> None:
        self.monitor.close()
        if self.started:
            self.monitor.save(self.snapshot, force=True)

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
        trees = named(self.state) | {"x": self.info.floats, "history": self.history()}
        return self.spec.snapshot(trees | self.attachments(), **self._extra)

    def result(self) -> Result:
        snapshot = self.snapshot()
        info = self.present(self.info)._replace(status=self.status)
        return self.spec.result(info, snapshot.trees["history"], snapshot)

    def present(self, info: Info) -> Info:
        """Python numbers for the scalars; arrays on the default device."""
        if self.monitor.mesh is not None:
            info = sharding.fetch(info)
        return with_python_scalars(info)._replace(
            **self.on_device({name: getattr(info, name) for name in ARRAYS})
        )

    def on_device(self, arrays: Any) -> Any:
        return jax.device_put(arrays)


def with_python_scalars(info: Info) -> Info:
    scalars = {name: value for name, value in info._asdict().items() if name not in ARRAYS}
    return info._replace(**jax.tree.map(lambda leaf: np.asarray(leaf).item(), scalars))
