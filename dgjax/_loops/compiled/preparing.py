"""From the functions of one call to the program that runs them."""

from typing import Any

from jax.sharding import Mesh

from dgjax._loops.compiled.debug_program import DebugProgram
from dgjax._loops.compiled.program import Program, ProgramKey, cached_program
from dgjax._loops.flags import DebugFlags
from dgjax._methods.protocol import Method
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import is_traced, under_jit
from dgjax._space.space import Space


def prepare(
    objective: JaxObjective,
    method: Method,
    space: Space,
    x0: Any,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    in_trace: bool = False,
) -> tuple[Program, Inputs]:
    """Under a debugging flag the run takes one device, unless it is `in_trace`."""
    flags = DebugFlags.current()
    debugging = flags.active and not in_trace and not under_jit()
    stand_in = objective.stand_in(space, x0) if debugging and flags.disable_jit else None
    graphs, inputs = stand_in or objective.traced(space)
    debugging = debugging and not is_traced(inputs)
    mesh = None if debugging else mesh
    key = ProgramKey(graphs, method, objective.layout, chunk_size, mesh)
    program = cached_program(key, inputs)
    return DebugProgram(program, objective, flags) if debugging else program, inputs
