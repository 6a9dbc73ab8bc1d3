"""Some problems of a batch, in slots on the device from their first round to their last."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dgjax._engine.protocol import Record
from dgjax._engine.states import Doubted
from dgjax._loops import sharding
from dgjax._loops.batch.group import Given, Group, Reached, Standing
from dgjax._loops.batch.job import Held, take
from dgjax._loops.compiled.program import Program
from dgjax._loops.loop import Loop
from dgjax._methods.protocol import Exit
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

    @functools.cached_property
    def started(self) -> np.ndarray:
        return (self.problems >= 0) & ~self.standing.fresh

    @functools.cached_property
    def running(self) -> np.ndarray:
        return (self.problems >= 0) & (
            self.standing.fresh | (self.standing.status == Status.RUNNING)
        )

    @functools.cached_property
    def handed_over(self) -> np.ndarray:
        return self.running & self.started & (self.standing.exit != Exit.STAY)

    @functools.cached_property
    def busy(self) -> np.ndarray:
        return self.running & ~self.handed_over

    def advanced(self, program: Program, shared: Inputs, ticks: int) -> "Wave":
        mesh, group = self.group.mesh, self.group
        fresh = sharding.place(self.standing.fresh, mesh, sharding.SPLIT)
        count = sharding.place(np.int32(ticks), mesh)
        reached = group.compiled_advance(program)(shared, count, self.given, fresh, self.state)
        fresh, *others = sharding.fetch(reached.standing).T
        standing = Standing(fresh > 0, *others)
        return Wave(group, self.problems, self.given, reached.state, standing, reached)

    @functools.cached_property
    def results(self) -> tuple[np.ndarray, Info, History | None]:
        """Of the problems that have started. They cross to the host only when asked for."""
        assert self.reached is not None
        chosen = np.s_[:] if self.started.all() else self.started
        info, history = sharding.fetch((self.reached.info, self.reached.history))
        info, history = take((info.tree, history), chosen)
        return self.problems[chosen], info, history

    def held(self, chosen: np.ndarray) -> list[Held]:
        """The states in these slots. Of a run that leaves a phase, only its record is needed."""
        if not chosen.any():
            return []
        states = take(sharding.fetch(self.state), chosen)
        if not self.group.loop.is_phase:
            return [Held(self.problems[chosen], states)]
        states, exit = (
            states.tree,
            np.where(self.handed_over, self.standing.exit, Exit.STAY)[chosen],
        )
        parts = {
            Exit.STAY: states,
            Exit.DOUBT: Doubted._make(states.record),
            Exit.UNSUITED: states.record,
        }
        held = (Held(self.problems[chosen], own) for own in parts.values())
        return [
            take(own, exit == code) for code, own in zip(parts, held, strict=True) if code in exit
        ]

    def not_begun(self) -> list[Held]:
        """Those that have come from an earlier phase, and still have only its record."""
        origin, fresh = self.given.origin, self.standing.fresh
        if not isinstance(origin, Record) or not fresh.any():
            return []
        kind = Doubted if self.group.loop == Loop.CAREFUL else Record
        return [Held(self.problems[fresh], kind._make(take(sharding.fetch(origin), fresh)))]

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
