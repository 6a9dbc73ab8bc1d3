"""What the host does between rounds: clock, callback, progress bar and checkpoint.

With several processes, each must take the same decision at the same round, or their collective
calls would not match. So whatever depends on a clock goes through `sharding.agree`.
"""

import dataclasses
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from jax.sharding import Mesh

from dgjax._problem.limits import read_max_time
from dgjax._result import Result
from dgjax._run import sharding
from dgjax._status import Status
from dgjax._storage import checkpoint
from dgjax._storage.snapshot import Snapshot

# Long enough to hide a dispatch's cost, short enough to answer Ctrl-C at once.
_SECONDS_PER_DISPATCH = 0.05
_SECONDS_PER_BYTE = 1e-8
_SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_SHARE_OF_TIME_FOR_CHECKPOINTS = 0.05


class Watched(Protocol):
    """One run, a batch, or a search."""

    @property
    def has_begun(self) -> bool: ...

    def result(self, final: bool = True) -> Result: ...

    def snapshot(self) -> Snapshot: ...

    def progress(self) -> tuple[int, int | None, str, str]:
        """What is done, of how much, in which unit, and a note."""


@dataclasses.dataclass
class Monitor:
    """One run's host-side options. The clock starts when it is made."""

    max_time: float
    callback: Callable[[Result], Any] | None
    progress: bool | None
    path: Path | None
    resumed: Snapshot | None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        self._started = time.perf_counter()
        self._next_checkpoint = 0.0
        self._bar: Any = None
        self.stop = Status.RUNNING  # or the reason why the host is to stop

    @staticmethod
    def of(
        max_time: float | None,
        callback: Any,
        progress: Any,
        path: Any,
        resume: object,
        mesh: Mesh | None = None,
    ) -> "Monitor":
        if callback is not None and not callable(callback):
            raise TypeError(
                f"callback must be a function of the result so far, got {callback!r:.80}."
            )
        return Monitor(
            read_max_time(max_time), callback, progress, *checkpoint.read_paths(path, resume), mesh
        )

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def out_of_time(self) -> bool:
        return self.elapsed >= self.max_time

    def require_traceable(self) -> None:
        used = {
            "max_time": self.max_time < float("inf"),
            "callback": self.callback is not None,
            "progress": self.progress,
            "checkpoint": self.path is not None,
        }
        if names := [name for name, given in used.items() if given]:
            raise ValueError(
                f"{', '.join(names)} cannot be used under jit, vmap or scan, where no Python runs "
                "between ticks. Call the solver outside the transformation."
            )

    def ticks_to_fuse(self, seconds_per_tick: float | None, most: int, copied: int = 0) -> int:
        """How many ticks the next dispatch should run. The result does not depend on it.

        A dispatch copies the state, whose bytes are `copied`.
        """
        seconds = max(_SECONDS_PER_DISPATCH, min(copied * _SECONDS_PER_BYTE, 1.0))
        seconds = min(seconds, self.max_time - self.elapsed)
        ticks = 1 if seconds_per_tick is None else int(seconds / seconds_per_tick)
        return sharding.agree(min(max(ticks, 1), most), self.mesh)

    def attend(self, watched: Watched, notify: bool) -> None:
        """Read the clock, run the callback if it is to `notify`, save, and show the progress."""
        stop = self.stop or (Status.MAX_TIME if self.out_of_time else Status.RUNNING)
        if self.callback is not None and notify and self.stop == Status.RUNNING:
            try:
                self.callback(watched.result(final=False))
            except StopIteration:
                stop = Status.CALLBACK_STOP
        self.stop = Status(sharding.agree(stop, self.mesh))
        self.save(watched.snapshot)
        if self._wants_bar():
            self._show(*watched.progress())

    def watch(self, watched: Watched, work: Callable[[], Any]) -> Result:
        """Do the work, and save what it has reached however it ends."""
        try:
            work()
        except KeyboardInterrupt:
            if not watched.has_begun:
                raise
            self.stop = Status.INTERRUPTED
        finally:
            self.close()
            if watched.has_begun:
                self.save(watched.snapshot, force=True)
        return watched.result()

    def save(self, snapshot: Callable[[], Snapshot], force: bool = False) -> None:
        before = self.elapsed
        if self.path is None or not sharding.agree(
            force or before >= self._next_checkpoint, self.mesh
        ):
            return
        taken = sharding.fetch(snapshot())  # every process takes part in gathering it
        if sharding.is_leader(self.mesh):
            try:
                checkpoint.save(self.path, taken)
            except OSError as error:  # a full disk must not cost the run its result
                warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=2)
        pause = (self.elapsed - before) / _SHARE_OF_TIME_FOR_CHECKPOINTS
        self._next_checkpoint = self.elapsed + max(_SECONDS_BETWEEN_CHECKPOINTS, pause)

    def _show(self, done: int, total: int | None, unit: str, note: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # imports the notebook widgets, so only when needed

            self._bar = tqdm(total=total, initial=done, unit=unit, desc="dgjax")
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _wants_bar(self) -> bool:
        if self.progress is not None:
            return self.progress and sharding.is_leader(self.mesh)
        if self.elapsed < _SECONDS_BEFORE_BAR or not sharding.is_leader(self.mesh):
            return False
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
