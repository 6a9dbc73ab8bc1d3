"""Some problems of a batch, in slots on the device from their first round to their last."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dgjax._loops import sharding
from dgjax._loops.batch.group import Given, Group, Reached, Standing
from dgjax._loops.batch.ledger import Held, take
from dgjax._loops.compiled.program import Program
from dgjax._result import History, Info
from dgjax._space.jax_objective import Inputs
from dgjax._status import Status


@dataclasses.dataclass(frozen=True)
class Wave:
    group: Group
    problems: np.ndarray  # -1 in an empty slot
    given: Given
    state: Any
    standing: Standing  # on the host
    reached: Reached | None = None  # in its latest round

    @property
    def started(self) -> np.ndarray:
        return (self.problems >= 0) & ~self.standing.fresh

    @property
    def running(self) -> np.ndarray:
        return (self.problems >= 0) & (
            self.standing.fresh | (self.standing.status == Status.RUNNING)
        )

    @property
    def handed_over(self) -> np.ndarray:
        return self.running & self.started & self.standing.waits

    @property
    def busy(self) -> np.ndarray:
        return self.running & ~self.handed_over

    def advanced(self, program: Program, shared: Inputs, ticks: int) -> "Wave":
        mesh, group = self.group.mesh, self.group
        fresh = sharding.place(self.standing.fresh, mesh, sharding.SPLIT)
        count = sharding.place(np.int32(ticks), mesh)
        reached = group.compiled_advance(program)(shared, count, self.given, fresh, self.state)
        standing = sharding.fetch(reached.standing)
        return Wave(group, self.problems, self.given, reached.state, standing, reached)

    @functools.cached_property
    def results(self) -> tuple[np.ndarray, Info, History | None]:
        """Of the problems that have started. They cross to the host only when asked for."""
        assert self.reached is not None
        chosen = np.s_[:] if self.started.all() else self.started
        info, history = take(sharding.fetch((self.reached.info, self.reached.history)), chosen)
        return self.problems[chosen], info, history

    def held(self, chosen: np.ndarray) -> list[Held]:
        """The states in these slots. Of a run that leaves the rows, only its record is needed."""
        leaving = self.state.record if self.group.rows else self.state
        parts = [(chosen & ~self.handed_over, self.state), (chosen & self.handed_over, leaving)]
        return [
            Held(self.problems[slots], take(sharding.fetch(states), slots))
            for slots, states in parts
            if slots.any()
        ]

    def narrowed(self, program: Program, widths: list[int], devices: int) -> "Wave | None":
        """The busy problems in fewer slots, if they fit. Each stays on its device."""
        busy = self.busy.reshape(devices, -1)
        width = min(width for width in widths if width >= busy.sum(axis=1).max())
        if width >= busy.shape[1]:
            return None
        places = np.argsort(~busy, axis=1, kind="stable")[:, :width].astype(np.int32)
        slots = (places + busy.shape[1] * np.arange(devices)[:, None]).ravel()
        split = functools.partial(sharding.place, mesh=self.group.mesh, spec=sharding.SPLIT)
        given, state = self.group.gathered(program, (self.given, self.state), split(places.ravel()))
        problems = np.where(self.busy, self.problems, -1)[slots]
        given = given._replace(used=split(problems >= 0))
        return Wave(self.group, problems, given, state, take(self.standing, slots))
