"""What a search asks of the loops that run its runs, which it knows by number."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgjax._loops.monitor import Monitor
from dgjax._loops.multistart.runs import Standing
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.machine import Machine
from dgjax._machine.shared import STANDARD_ERRORS
from dgjax._result import Info, Result
from dgjax._space.objective import Outputs
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

Count = Callable[[int], None]  # of evaluations


class Task(NamedTuple):
    run: int
    x0: np.ndarray  # unless it has begun
    seed: np.uint32
    max_evals: int
    lengths: np.ndarray | None  # for a run that is to be `widened` first


class Driver(abc.ABC):
    machine: Machine  # its batch is right even before the outputs' sizes are known

    @abc.abstractmethod
    def evaluate(self, points: np.ndarray, monitor: Monitor, count: Count) -> Outputs:
        """At as many of the points as there is time for. `count` is told, even if that fails."""

    @abc.abstractmethod
    def advance(self, tasks: list[Task], monitor: Monitor) -> Status:
        """Returns what cut it short, or RUNNING."""

    @abc.abstractmethod
    def standings(self) -> dict[int, Standing]:
        """Of the runs that the latest `advance` has touched, even while it is under way."""

    @abc.abstractmethod
    def keep_only(self, runs: set[int]) -> None: ...

    @abc.abstractmethod
    def snapshots(self) -> dict[int, Snapshot]: ...

    @abc.abstractmethod
    def restore(self, snapshots: dict[int, Snapshot]) -> None: ...

    @abc.abstractmethod
    def result(self, run: int) -> Result: ...


def standing_of(spec: ProblemSpec, info: Info) -> Standing:
    roughness: Any = info.roughness
    gap, noise, x = float(info.gap), float(roughness.noise), spec.layout.flatten(info.floats)
    return Standing(
        x=spec.space.enter(x),
        fun=float(info.fun),
        violation=float(info.violation),
        feasible=bool(info.feasible),
        gap=gap if info.status == Status.CONVERGED and gap < np.inf else 0.0,
        noise=noise,
        error=STANDARD_ERRORS * noise / max(roughness.samples, 1) ** 0.5
        if roughness.random
        else 0.0,
        status=int(info.status),
        nfev=int(info.nfev),
        nit=int(info.nit),
        njev=int(info.gradients[0]) if info.gradients else 0,
    )
