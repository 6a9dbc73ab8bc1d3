"""One compiled call that advances a fixed number of problems in one loop, each in its own slot."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from dgjax._loops import sharding
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiled.row_program import RowProgram
from dgjax._loops.compiling import SHORT
from dgjax._loops.loop import Loop
from dgjax._machine.limits import Limits
from dgjax._machine.row_state import Record
from dgjax._numerics.arrays import when
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._result import History, Info
from dgjax._space.jax_objective import Inputs

SCHEDULES = ("map", "vmap")


class Given(NamedTuple):
    """What differs between the slots and never changes, along a leading axis."""

    own: list[Any]  # the batched leaves of the inputs
    origin: Any  # x0 and the seed, or the `Record` of the row method; None in a later loop
    limits: Limits
    used: Any


class Standing(NamedTuple):
    """All that the host reads after every round."""

    fresh: Any  # the problem has yet to start from its origin
    status: Any
    ticks: Any  # in this round
    waits: Any  # for another loop


class Reached(NamedTuple):
    state: Any
    info: Info
    history: History | None
    standing: Standing


def across(schedule: str, fun: Any, stacked: Any) -> Any:
    """A vmapped loop runs until its slowest lane ends, which only a wide device can afford."""
    return jax.vmap(fun)(stacked) if schedule == "vmap" else jax.lax.map(fun, stacked)


@dataclasses.dataclass(frozen=True)
class Group:
    batched: tuple[bool, ...]  # for each leaf of the inputs
    schedule: str
    most_ticks: int  # for a problem in one round
    history: bool
    mesh: Mesh | None
    loop: Loop

    @property
    def rows(self) -> bool:
        return self.loop == Loop.ROWS

    def blank(self, program: Program) -> Any:
        """The shapes and dtypes of one slot's state."""
        return (RowProgram.of(program) if self.rows else program).blank[0]  # type: ignore[union-attr]

    def _one(self, program: Program, shared: Inputs, slot: Any, ticks: Array) -> Reached:
        (own, origin, limits, used), fresh, state = slot
        given, batched = iter(own), iter(self.batched)
        inputs = jax.tree.map(lambda leaf: next(given) if next(batched) else leaf, shared)
        rows: Any = RowProgram.of(program)

        def start(_: Any) -> Any:
            if isinstance(origin, Record):
                return rows.machine.hand_over(inputs.space, origin)
            return (rows or program).start(inputs, *origin)

        ticks, length = jnp.where(used, ticks, 0), self.most_ticks * self.history
        before = state if origin is None else when(fresh & (ticks > 0), start, state)
        advance = rows.advance if self.rows else functools.partial(program.advance, self.loop)
        state, info, history = advance(inputs, before, limits, ticks, length)
        waits = state.unsuited if self.rows else ~self.loop.runs(state.phase)
        standing = Standing(fresh & (ticks == 0), info.status, state.nit - before.nit, waits)
        return Reached(state, info, history, standing)

    def advance(self, program: Program, shared: Inputs, ticks: Array, *slots: Any) -> Reached:
        """`shared` holds a placeholder for each batched leaf.

        Side by side, every problem gets the `ticks`. In turn, they are for all together.
        """
        one = functools.partial(self._one, program, shared)
        if self.schedule == "vmap":  # which stacks the solver's matrices too
            return one_matrix_at_a_time(jax.vmap(one, (0, None)))(slots, ticks)

        def in_turn(left: Array, slot: Any) -> tuple[Array, Reached]:
            reached = one(slot, jnp.minimum(left, self.most_ticks))
            return left - reached.standing.ticks, reached

        return jax.lax.scan(in_turn, ticks, slots)[1]

    def _compiled(self, program: Program, name: Any, fun: Any, specs: Any) -> Any:
        """Each device works on its own slots, so none of this needs a collective."""
        if (self, name) not in program.variants:
            on_each = sharding.on_each_device(fun, self.mesh, specs, sharding.SPLIT)
            short = self.rows and program.point_bytes <= SHORT * program.key.layout.dtype.itemsize
            program.variants[self, name] = program.compile(
                on_each, short=short, nested=not self.rows
            )
        return program.variants[self, name]

    def compiled_advance(self, program: Program) -> Any:
        specs = (sharding.REPLICATED,) * 2 + (sharding.SPLIT,) * 3
        return self._compiled(program, "advance", functools.partial(self.advance, program), specs)

    def empty_states(self, program: Program, used: Any) -> Any:
        """Zeros for as many slots, made on the device."""

        def zeros(used: Array) -> Any:
            like = self.blank(program)
            return jax.tree.map(lambda v: jnp.zeros((len(used), *v.shape), v.dtype), like)

        return self._compiled(program, "zeros", zeros, (sharding.SPLIT,))(used)

    def gathered(self, program: Program, slots: Any, places: Any) -> Any:
        """Each device's slots at its own `places`."""

        def gather(slots: Any, places: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf[places], slots)

        return self._compiled(program, "gather", gather, (sharding.SPLIT,) * 2)(slots, places)
