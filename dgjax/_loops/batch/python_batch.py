"""A batch of Python objectives: the problems run in turn, under one clock and one checkpoint."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dgjax._loops import resuming
from dgjax._loops.batch.job import take
from dgjax._loops.batch.ledger import widen
from dgjax._loops.monitor import Monitor
from dgjax._messages import NoiseReport
from dgjax._result import Result
from dgjax._space.labels import Labels
from dgjax._space.layout import is_array
from dgjax._status import Status, as_statuses
from dgjax._storage.snapshot import PARTS, Snapshot, nested, unnested


class PythonBatch:
    def __init__(
        self,
        size: int,
        monitor: Monitor,
        start: Callable[[int], Any],
        solve: Callable[[int, Monitor], Result],
        has_changed: Callable[[int, Monitor], bool],
    ) -> None:
        self._size, self._monitor, self._solve, self._start = size, monitor, solve, start
        self._results: list[Result] = []
        self._parts: dict[int, Callable[[], Snapshot]] = {}
        self._stop = Status.RUNNING
        self._stored = {} if monitor.resumed is None else self._split(monitor.resumed)
        changed = np.zeros(size, bool)
        for index, stored in self._stored.items():
            changed[index] = has_changed(index, Monitor.quiet(stored))
        resuming.require_unchanged(changed)

    def run(self) -> Result:
        try:
            for index in range(self._size):
                self._results.append(self._solve(index, self._part(index)))
                self._monitor.show(index + 1, self._size, " problems")
                interrupted = self._results[-1].status == Status.INTERRUPTED
                self._stop = (
                    Status.INTERRUPTED
                    if interrupted
                    else self._monitor.reason_to_stop(self._result)
                )
                if self._stop != Status.RUNNING:
                    break
        except KeyboardInterrupt:
            if not self._results:
                raise
            self._stop = Status.INTERRUPTED
        finally:
            self._monitor.close()
            self._monitor.save(self._snapshot, force=True)
        return self._result()

    def _part(self, index: int) -> Monitor:
        def store(snapshot: Callable[[], Snapshot]) -> None:
            self._parts[index] = snapshot
            self._monitor.save(self._snapshot)

        return self._monitor.for_a_part(store, self._stored.get(index))

    def _snapshot(self) -> Snapshot:
        parts = self._stored | {index: taken() for index, taken in self._parts.items()}
        return nested(parts, {"problems": self._size}, {})

    def _split(self, snapshot: Snapshot) -> dict[int, Snapshot]:
        if snapshot.described("problems") != self._size or snapshot.described(PARTS) == 0:
            raise ValueError(
                f"resume: the checkpoint is not from a batch of {self._size} with jit=False."
            )
        return unnested(snapshot)

    def _result(self) -> Result:
        first = self._results[0]
        waiting = [
            dataclasses.replace(
                first,
                x=self._start(index),
                fun=np.nan,
                status=self._stop,
                nfev=0,
                njev=0,
                _jac_failed=False,
                _roughness=NoiseReport(),
                nit=0,
                gap=np.inf,
                stationarity=np.inf,
                radius=np.inf,
                violation=np.nan,
                aux=None,
                weights=jax.tree.map(np.zeros_like, first.weights),
                multipliers=jax.tree.map(lambda like: np.nan * like, first.multipliers),
                history=jax.tree.map(lambda column: column[:0], first.history),
            )
            for index in range(len(self._results), self._size)
        ]
        results = self._results + waiting
        columns = max(result.nit for result in results)
        arrays = [
            dataclasses.replace(
                result,
                aux=None,
                _snapshot=None,
                history=result.history and take(widen(take(result.history, None), columns), 0),
            )
            for result in results
        ]
        stacked = jax.tree.map(_stack, *arrays)
        aux = [result.aux for result in results]
        return dataclasses.replace(
            stacked,
            status=as_statuses(stacked.status),
            aux=aux if any(a is not None for a in aux) else None,
            _snapshot=self._snapshot(),
        )


def _stack(*leaves: Any) -> Any:
    if labels := Labels.of(leaves[0]):
        return labels.attach(np.array(leaves))
    return (
        np.array(leaves) if is_array(leaves[0]) or isinstance(leaves[0], int | float) else leaves[0]
    )
