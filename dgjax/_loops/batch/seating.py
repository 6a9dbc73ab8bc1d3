"""Which of the waiting problems make the next wave, and in which slots they sit."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax._loops import memory, sharding
from dgjax._loops.batch.group import Given, Group, Standing
from dgjax._loops.batch.job import Job
from dgjax._loops.batch.ledger import Held, joined, take
from dgjax._loops.batch.wave import Wave
from dgjax._loops.batch.widths import Room
from dgjax._loops.compiled.row_program import blank_states
from dgjax._loops.loop import Loop
from dgjax._machine.row_state import Record, RowState
from dgjax._machine.state import State

# Of the states that problems wait in. Those that have begun come first, to free their memory.
_ORDER = (RowState, State, Record, type(None))


class Seating:
    def __init__(self, job: Job, first: Group, room: Room, x0: np.ndarray) -> None:
        """Every problem begins in the `first` group, from its `x0` in the solver's variables."""
        self._job, self._first, self._room, self._x0 = job, first, room, x0

    def widths(self, group: Group) -> list[int]:
        program, own = (
            self._job.program,
            memory.size_in_bytes(self._job.own) // len(self._job.seeds),
        )
        each = memory.WORKING_COPIES * memory.size_in_bytes(group.blank(program)) + own
        if group.schedule == "vmap":
            each += program.point_bytes * min(program.chunk_size, program.machine.tick_size)
        return self._room.widths(each, rare=group != self._first)

    def _kind(self, held: Held) -> tuple[Loop, int]:
        """Problems of one kind share a wave. Those for a later loop wait for company."""
        states, loop = held.states, self._first.loop
        if isinstance(states, Record):
            loop = Loop.first(self._job.program.machine)
        elif isinstance(states, State):
            loop = min(map(Loop.of, np.unique(states.phase)))
        return loop, _ORDER.index(type(states))

    def next_wave(self, waiting: list[Held]) -> tuple[Wave | None, list[Held]]:
        """Also returns those that still wait."""
        if not waiting:
            return None, []
        kind, devices = min(map(self._kind, waiting)), self._room.devices or 1
        group = dataclasses.replace(self._first, loop=kind[0])
        alike = [held for held in waiting if self._kind(held) == kind]
        widths, count = self.widths(group), sum(len(held.problems) for held in alike)
        if group.schedule == "vmap":
            count = min(count, -(-len(self._job.seeds) // self._room.threads))
        else:  # ever smaller shares, so that the threads end together
            count = -(-count // self._room.threads)
        count = min(count, widths[0] * devices)
        taken, left = _split(alike, count)
        wave = self._seated(group, taken, min(w for w in widths if w * devices >= count))
        return wave, left + [held for held in waiting if self._kind(held) != kind]

    def _seated(self, group: Group, held: Held, width: int) -> Wave:
        """Dealt evenly over the devices. An empty slot holds a copy of the first problem."""
        job, devices, count = self._job, self._room.devices or 1, len(held.problems)
        seats = np.arange(width * devices).reshape(width, devices).T.ravel()
        used, seats = seats < count, np.where(seats < count, seats, 0)
        chosen, states = held.problems[seats], take(held.states, seats)
        limits = jax.tree.map(lambda v: np.broadcast_to(v, len(self._job.seeds)), job.spec.limits)
        origin = take((self._x0, job.seeds), chosen)
        if isinstance(states, Record):
            origin, states = states, None
        elif group.loop > Loop.first(job.program.machine):
            origin = None
        elif group != self._first and self._first.rows:
            like = blank_states(job.program)[Record]
            origin = jax.tree.map(lambda v: np.zeros((len(seats), *v.shape), v.dtype), like)
        given = Given(_own_rows(job.own, chosen), origin, take(limits, chosen), used)
        nothing = np.zeros(len(seats), np.int32)
        standing = Standing(used & (states is None), nothing, nothing, nothing > 0)
        given = sharding.spread(given, self._first.mesh)
        states = sharding.place(states, self._first.mesh, sharding.SPLIT)  # they are sent only once
        states = states or group.empty_states(job.program, given.used)
        return Wave(group, np.where(used, chosen, -1), given, states, standing)


def _split(parts: list[Held], count: int) -> tuple[Held, list[Held]]:
    """The first `count` problems, and the others."""
    needed = np.searchsorted(np.cumsum([len(part.problems) for part in parts]), count) + 1
    whole = joined(parts[:needed])
    over = [take(whole, np.s_[count:])] if len(whole.problems) > count else []
    return take(whole, np.s_[:count]), over + parts[needed:]


def _own_rows(own: list[Any], chosen: np.ndarray) -> list[Any]:
    """Those of these problems, taken where the arrays are, and with no copy if they are a range."""
    first, count = int(chosen[0]), len(chosen)
    in_a_row = np.array_equal(chosen, np.arange(first, first + count))

    def rows(leaf: Any) -> Any:
        if in_a_row and count == len(leaf):
            return leaf
        if isinstance(leaf, np.ndarray):
            return leaf[first : first + count] if in_a_row else leaf[chosen]
        return _gathered(leaf, chosen.astype(np.int32))

    return list(map(rows, own))


_gathered = jax.jit(take)
