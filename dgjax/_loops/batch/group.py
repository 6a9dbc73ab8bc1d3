"""One compiled call that advances a fixed number of problems in one loop, tile after tile.

The problems of a tile run side by side under `vmap`, until the slowest has ended. On a CPU a tile
is small enough to stay in the cache. An accelerator takes the whole group as one.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._engine import loop as engine
from dgjax._engine.protocol import Record
from dgjax._engine.states import StateAndInfo
from dgjax._loops import sharding
from dgjax._loops.batch.job import with_own
from dgjax._loops.compiled.phase_program import PhaseProgram, phases_of
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import SHORT
from dgjax._loops.devices import on_cpu
from dgjax._loops.loop import Loop
from dgjax._loops.packing import Packed
from dgjax._machine.limits import Limits
from dgjax._methods.protocol import Exit, first_of
from dgjax._numerics.arrays import when
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._result import History
from dgjax._space.jax_objective import Inputs

SCHEDULES = ("map", "vmap")


class Given(NamedTuple):
    """What differs between the slots and never changes, along a leading axis."""

    own: list[Any]  # the batched leaves of the inputs
    origin: Any  # x0 and the seed, or the `Record` of an earlier phase; None in a later loop
    limits: Limits
    used: Any


class Standing(NamedTuple):
    """All that the host reads after every round."""

    fresh: Any  # the problem has yet to start from its origin
    status: Any
    ticks: Any  # in this round
    exit: Any  # from this loop


class Reached(NamedTuple):
    """Each array costs a kernel for every tile and time at every call, so small ones are packed."""

    state: Any  # packed, if it is that of one of the engine's phases
    info: Packed
    history: History | None
    standing: Any  # its four fields along the last axis


@dataclasses.dataclass(frozen=True)
class Group:
    batched: tuple[bool, ...]  # for each leaf of the inputs
    history: bool
    mesh: Mesh | None  # over which the problems are shared
    loop: Loop
    tile: int | None  # None for all the slots
    most_ticks: int  # for a problem in one round
    resumes: bool  # or else each problem runs from its origin to the end of this loop

    def phase(self, program: Program) -> PhaseProgram | None:
        return phases_of(program)[self.loop - Loop.ROWS] if self.loop.is_phase else None

    def _ticks(
        self, program: Program, inputs: Inputs, slot: Any, ticks: Array
    ) -> tuple[StateAndInfo, Any, Any]:
        """Also the count of ticks before them, and the exit."""
        (_, origin, limits, _), fresh, state = slot
        rows, starts = self.most_ticks * self.history, fresh & (ticks > 0)
        if (phase := self.phase(program)) is not None:
            held = state and state.tree
            reached = phase.run(inputs, origin, limits, ticks, rows, held, starts)
            before = origin.nit if isinstance(origin, Record) else 0
            before = before if held is None else jnp.where(starts, before, held.nit)
            return (
                reached._replace(state=Packed.of(reached.state)),
                before,
                reached.state.method.exit,
            )

        def start(_: Any) -> Any:
            if isinstance(origin, Record):
                return engine.hand_over(program.machine, inputs.space, origin)
            return program.start(inputs, *origin)

        state = state if origin is None else when(starts, start, state)
        reached = program.advance(self.loop, inputs, state, limits, ticks, rows)
        stays = self.loop.runs(reached.state.phase)
        return reached, state.nit, first_of((stays, Exit.STAY), otherwise=Exit.UNSUITED)

    def _one(self, program: Program, shared: Inputs, slot: Any, ticks: Array) -> Reached:
        (own, _, _, used), fresh, _ = slot
        inputs = with_own(shared, self.batched, own)
        ticks = jnp.where(used, ticks, 0)
        (state, info, history), before, exit = self._ticks(program, inputs, slot, ticks)
        standing = Standing(fresh & (ticks == 0), info.status, info.nit - before, exit)
        return Reached(state, Packed.of(info), history, jnp.stack(standing).astype(jnp.int32))

    def advance(self, program: Program, shared: Inputs, ticks: Array, *slots: Any) -> Reached:
        """`shared` holds a placeholder for each batched leaf.

        If it `resumes`, the `ticks` are for all the tiles together.
        """
        one, count = functools.partial(self._one, program, shared), len(slots[1])
        tile = min(self.tile or count, count)

        def side_by_side(slots: Any, ticks: Array) -> Reached:
            if tile == 1:
                return jax.tree.map(
                    lambda v: v[None], one(jax.tree.map(lambda v: v[0], slots), ticks)
                )
            lanes = jax.vmap(one, (0, None))
            return (lanes if is_plain else one_matrix_at_a_time(lanes))(slots, ticks)

        is_plain = (phase := self.phase(program)) is not None and phase.avoids_lapack
        if tile == count:
            return side_by_side(slots, jnp.minimum(ticks, self.most_ticks))

        def in_turn(left: Array, slots: Any) -> tuple[Array, Reached]:
            if self.resumes:
                reached = side_by_side(slots, jnp.minimum(left, self.most_ticks))
                return left - Standing(*reached.standing.T).ticks.max(), reached
            traced = jax.jit(lambda: side_by_side(slots, left), inline=True)
            blank = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(traced))
            return left, jax.lax.cond(slots[0].used[0], traced, blank)

        tiles = jax.tree.map(lambda v: v.reshape(count // tile, tile, *v.shape[1:]), slots)
        reached = jax.lax.scan(in_turn, ticks, tiles)[1]
        return jax.tree.map(lambda v: v.reshape(count, *v.shape[2:]), reached)

    def _compiled(self, program: Program, name: Any, fun: Any, specs: Any) -> Any:
        """Each device works on its own slots, so none of this needs a collective."""
        if (self, name) not in program.variants:
            on_each = sharding.on_each_device(
                program.replicated(fun), self.mesh, specs, sharding.SPLIT
            )
            short = (
                self.loop.is_phase
                and program.point_bytes <= SHORT * program.key.layout.dtype.itemsize
            )
            program.variants[self, name] = program.compile(
                on_each, short=short, nested=not self.loop.is_phase
            )
        return program.variants[self, name]

    def compiled_advance(self, program: Program) -> Any:
        specs = (sharding.REPLICATED,) * 2 + (sharding.SPLIT,) * 3
        return self._compiled(program, "advance", functools.partial(self.advance, program), specs)

    def blank(self, program: Program) -> Any:
        """The shapes and dtypes of one slot's state."""
        if (phase := self.phase(program)) is None:
            return program.blank[0]
        if (self.loop, Packed) not in program.variants:
            program.variants[self.loop, Packed] = jax.eval_shape(Packed.of, phase.blank)
        return program.variants[self.loop, Packed]

    def empty_states(self, program: Program, used: Any) -> Any:
        """Zeros for as many slots. Unless that is the host, they are made on the device."""

        def zeros(xp: Any, used: Array) -> Any:
            return jax.tree.map(
                lambda v: xp.zeros((len(used), *v.shape), v.dtype), self.blank(program)
            )

        if self.loop.is_phase and self.mesh is None and on_cpu():
            return sharding.spread(zeros(np, used), None)
        return self._compiled(program, "zeros", functools.partial(zeros, jnp), (sharding.SPLIT,))(
            used
        )

    def gathered(self, program: Program, slots: Any, places: Any) -> Any:
        """Each device's slots at its own `places`."""

        def gather(slots: Any, places: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf[places], slots)

        return self._compiled(program, "gather", gather, (sharding.SPLIT,) * 2)(slots, places)
