"""Which of the waiting problems make the next wave, and in which slots they sit."""

from typing import Any

import jax
import numpy as np

from dgjax._engine.protocol import Record
from dgjax._engine.states import Careful, Doubted, Progress
from dgjax._loops import memory, sharding
from dgjax._loops.batch.group import Given, Group, Standing
from dgjax._loops.batch.job import Held, Job, as_slice, joined, take
from dgjax._loops.batch.wave import Wave
from dgjax._loops.batch.widths import Room
from dgjax._loops.compiled.phase_program import phases_of
from dgjax._loops.devices import on_cpu
from dgjax._loops.loop import Loop
from dgjax._loops.packing import Packed
from dgjax._machine.state import State

# Of the states that problems wait in. Those that have begun come first, to free their memory.
_ORDER = (Progress, Careful, State, Doubted, Record, type(None))
# Of one problem in a round. A vmap's finished lanes idle until that ends, so its rounds are short.
_MOST_TICKS = {"map": 128, "tiles": 128, "vmap": 16}


class Seating:
    def __init__(self, job: Job, room: Room) -> None:
        self._job, self._room, self._phases = job, room, phases_of(job.program)
        self._black_box = Loop.first(job.program.machine)
        self._first = Loop.ROWS if self._phases else self._black_box
        self._own_bytes = memory.size_in_bytes(job.own) // len(job.seeds)
        self._groups: dict[tuple[Loop, bool], Group] = {}
        self._widths: dict[Group, list[int]] = {}

    def _group(self, loop: Loop, has_states: bool) -> Group:
        if (loop, has_states) in self._groups:
            return self._groups[loop, has_states]
        job, program = self._job, self._job.program
        phase = self._phases[loop - Loop.ROWS] if loop.is_phase else None
        is_light = phase is not None and phase.is_light
        schedule = job.schedule or ("vmap" if not on_cpu() else "tiles" if is_light else "map")
        tile = None if schedule == "vmap" else 1
        if phase is not None and schedule == "tiles" and loop == self._first:
            tile = self._room.tile(program.machine.shape.values, phase.read_bytes, self._own_bytes)
        resumes, ticks = True, _MOST_TICKS[schedule]
        # A history would need a row for every tick that the slowest could take.
        if (
            phase
            and is_light
            and not (
                has_states
                or job.tick_by_tick
                or (job.history and phase.most_ticks > _MOST_TICKS["map"])
            )
        ):
            resumes, ticks = False, phase.most_ticks
        group = Group(job.batched, job.history, job.mesh, loop, tile, ticks, resumes)
        each = self._own_bytes + memory.WORKING_COPIES * memory.size_in_bytes(
            group.blank(program) if resumes else ()
        )
        if schedule == "vmap" and phase is not None:
            each += phase.working_bytes
        if schedule == "vmap" and (phase is None or not phase.is_exact):
            each += program.point_bytes * min(program.chunk_size, program.machine.tick_size)
        self._widths[group] = self._room.widths(
            schedule, tile or 1, max(each, 1), loop != self._first, resumes
        )
        return self._groups.setdefault((loop, has_states), group)

    def widths(self, group: Group) -> list[int]:
        return self._widths[group]

    def _kind(self, held: Held) -> tuple[Loop, int]:
        """Problems of one kind share a wave. Those for a later loop wait for company."""
        states = held.states
        loop = {Doubted: Loop.CAREFUL, Careful: Loop.CAREFUL, Record: self._black_box}.get(
            type(states), self._first
        )
        if isinstance(states, State):
            loop = min(map(Loop.of, np.unique(states.phase)))
        return loop, _ORDER.index(type(states))

    def next_wave(self, waiting: list[Held]) -> tuple[Wave | None, list[Held]]:
        """Also returns those that still wait."""
        kind, devices = min(map(self._kind, waiting), default=None), self._room.devices or 1
        if kind is None or kind[0] > self._job.last:
            return None, waiting
        alike = [held for held in waiting if self._kind(held) == kind]
        group = self._group(kind[0], isinstance(alike[0].states, Progress | State))
        widths, count = self.widths(group), sum(len(held.problems) for held in alike)
        if (
            group.tile == 1 and group.resumes
        ):  # ever smaller shares, so that the threads end together
            count = -(-count // self._room.threads)
        else:
            count = min(count, -(-len(self._job.seeds) // self._room.threads))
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
        rows = as_slice(chosen)
        limits = jax.tree.map(
            lambda v: v[rows] if v.ndim else np.full(len(seats), v), job.spec.limits
        )
        origin = take((job.x0, job.seeds), rows)
        if isinstance(states, Record):
            origin, states = Record._make(states), None
        elif group.loop > self._black_box:
            origin = None
        elif group.loop != self._first and self._phases:
            like = self._phases[0].blank_record
            origin = jax.tree.map(lambda v: np.zeros((len(seats), *v.shape), v.dtype), like)
        given = Given([_own_rows(leaf, rows) for leaf in job.own], origin, limits, used)
        nothing = np.zeros(len(seats), np.int32)
        standing = Standing(used & (states is None), nothing, nothing, nothing)
        if group.resumes or not on_cpu() or job.mesh is not None:  # so that they cross only once
            given = sharding.spread(given, job.mesh)
        if states is not None:
            states = sharding.spread(
                Packed.of(states, 1) if group.loop.is_phase else states, job.mesh
            )
        elif group.resumes:
            states = group.empty_states(job.program, given.used)
        return Wave(group, np.where(used, chosen, -1), given, states, standing)


def _split(parts: list[Held], count: int) -> tuple[Held, list[Held]]:
    """The first `count` problems, and the others."""
    needed = np.searchsorted(np.cumsum([len(part.problems) for part in parts]), count) + 1
    whole = joined(parts[:needed])
    over = [take(whole, np.s_[count:])] if len(whole.problems) > count else []
    return take(whole, np.s_[:count]), over + parts[needed:]


def _own_rows(leaf: Any, rows: slice | np.ndarray) -> Any:
    """They are taken where the array is."""
    if isinstance(leaf, np.ndarray):
        return leaf[rows]
    if isinstance(rows, slice) and rows.stop - rows.start == len(leaf):
        return leaf
    return _gathered(leaf, np.r_[rows].astype(np.int32))


_gathered = jax.jit(take)
