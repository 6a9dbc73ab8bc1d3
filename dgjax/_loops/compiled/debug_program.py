"""The program under JAX's debugging flags: its loops run in Python, so that the flags can act."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.flags import DebugFlags, without_flags
from dgjax._machine.state import State
from dgjax._numerics.probes import clip
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.objective import Outputs


class DebugProgram(Program):
    """Takes over a cached program for one call. The machine's steps stay compiled."""

    def __init__(self, program: Program, objective: JaxObjective, flags: DebugFlags) -> None:
        self.key, self.machine, self.variants = program.key, program.machine, {}
        self.point_bytes, self.chunk_size = program.point_bytes, program.chunk_size
        self.blank, self._call = program.blank, program._call
        self._objective, self._flags = objective, flags
        if "debug" not in program.variants:
            steps = compiled(program.machine.init), compiled(program.machine.tell)
            program.variants["debug"] = *steps, jax.jit(solver_code(program.evaluate))
        self._init, self._tell, self._evaluate = program.variants["debug"]

    def compile(self, fun: Callable[..., Any], **options: Any) -> Any:
        def in_python(*arguments: Any) -> Any:
            with DebugFlags(disable_jit=True).applied():
                return fun(*arguments)

        return in_python

    def start(self, inputs: Inputs, x0: Array, seed: Array) -> State:
        def compiled() -> Any:
            return jax.tree.map(lambda leaf: leaf[None], self._call(x0, inputs))

        outputs = self._flags.evaluate(
            compiled, functools.partial(self._objective.called_at, inputs), [x0]
        )
        return self._init(inputs.space, x0, jax.tree.map(lambda leaf: leaf[0], outputs), seed)

    def tick(self, inputs: Inputs, state: State, tol: Array) -> State:
        wanted = self.machine.wanted(state)
        indices = np.flatnonzero(np.ones(self.machine.tick_size) if wanted is None else wanted)
        outputs = self._flags.evaluate(
            lambda: jax.tree.map(lambda rows: rows[indices], self._evaluate(inputs, state)),
            functools.partial(self._objective.called_at, inputs),
            (clip(state.probes.point(jnp.int32(index)), inputs.space.box) for index in indices),
        )
        with without_flags():
            rows = jax.tree.map(lambda v: v[np.zeros(self.machine.tick_size, int)], outputs)
            outputs = jax.tree.map(
                lambda a, b: a.at[indices].set(b), Outputs.infinite(rows), outputs
            )
        return self._tell(inputs.space, state, outputs, tol)
