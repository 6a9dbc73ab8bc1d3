"""One compiled call that advances a fixed number of problems, each in its own slot."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from dgjax._loops import sharding
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import compiled
from dgjax._machine.limits import Limits
from dgjax._machine.state import State, StateAndInfo
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._space.jax_objective import Inputs

SCHEDULES = ("map", "vmap")


class Slots(NamedTuple):
    """What differs between the slots, along a leading axis."""

    own: list[Any]  # the batched leaves of the inputs
    x0: Any
    seed: Any
    limits: Limits
    fresh: Any  # start from x0, not from `state`
    ticks: Any  # zero in an empty slot
    state: State


def across(schedule: str, fun: Any, stacked: Any) -> Any:
    """A vmapped loop runs until its slowest lane ends, which only a wide device can afford."""
    return jax.vmap(fun)(stacked) if schedule == "vmap" else jax.lax.map(fun, stacked)


@dataclasses.dataclass(frozen=True)
class Group:
    batched: tuple[bool, ...]  # for each leaf of the inputs
    schedule: str
    history_rows: int
    mesh: Mesh | None
    smooths: bool = False  # as in `Program.advance`

    def advance(self, program: Program, shared: Inputs, slots: Slots) -> StateAndInfo:
        """`shared` holds a placeholder for each batched leaf."""
        leaves, structure = jax.tree.flatten(shared)

        def one(slot: Slots) -> StateAndInfo:
            own = iter(slot.own)
            pairs = zip(leaves, self.batched, strict=True)
            inputs = jax.tree.unflatten(
                structure, [next(own) if batched else leaf for leaf, batched in pairs]
            )
            state = jax.lax.cond(
                slot.fresh, lambda: program.start(inputs, slot.x0, slot.seed), lambda: slot.state
            )
            return program.advance(
                inputs, state, slot.limits, slot.ticks, self.history_rows, self.smooths
            )

        if self.schedule == "vmap":  # which stacks the solver's matrices too
            return one_matrix_at_a_time(across)(self.schedule, one, slots)
        return across(self.schedule, one, slots)

    def compiled_for(self, program: Program) -> compiled:
        """Each device loops over its own slots, so the loop needs no collective."""
        if self not in program.variants:
            specs = (sharding.REPLICATED, sharding.SPLIT)
            advance = functools.partial(self.advance, program)
            program.variants[self] = program.compile(
                sharding.on_each_device(advance, self.mesh, specs, sharding.SPLIT)
            )
        return program.variants[self]
