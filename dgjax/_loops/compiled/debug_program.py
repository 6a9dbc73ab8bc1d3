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

    runs_in_python = True

    def __init__(self, program: Program, objective: JaxObjective, flags: DebugFlags) -> None:
        self.key, self.machine, self.variants = program.key, program.machine, {}
        self.point_bytes, self.chunk_size = program.point_bytes, program.chunk_size
        self.blank, self.call = program.blank, program.call
        self.types, self.outputs = program.types, program.outputs
        self._objective, self._flags = objective, flags
        if "debug" not in program.variants:
            machine = program.machine
            steps = compiled(machine.init), compiled(machine.tell)
            prelude = machine.prelude and compiled(machine.prelude.tell)
            program.variants["debug"] = *steps, prelude, jax.jit(solver_code(program.evaluate))
            program.variants["debug smoothing"] = (
                compiled(machine.tell_smoothing),
                jax.jit(solver_code(program.at_points)),
            )
        self._init, self._tell, self._tell_prelude, self._evaluate = program.variants["debug"]
        self._tell_smoothing, self._at_points = program.variants["debug smoothing"]

    def compile(self, fun: Callable[..., Any], **options: Any) -> Any:
        def in_python(*arguments: Any) -> Any:
            with DebugFlags(disable_jit=True).applied():
                return fun(*arguments)

        return in_python

    @property
    def compiled_start(self) -> Any:
        return self.compile(self.start)

    def at(self, inputs: Inputs, x: Array) -> Outputs:
        def compiled() -> Any:
            return jax.tree.map(lambda leaf: leaf[None], self.call(x, inputs))

        outputs = self._flags.evaluate(
            compiled, functools.partial(self._objective.called_at, inputs), [x]
        )
        return jax.tree.map(lambda leaf: leaf[0], outputs)

    def _jacobian(self, inputs: Inputs, x: Array, wanted: Array) -> Array:
        if not wanted:
            return jnp.zeros((self.machine.jacobian_rows, len(x)), x.dtype)
        return self.jacobian_at(inputs, x)

    def jacobian_at(self, inputs: Inputs, x: Array) -> Array:
        with self._flags.applied():
            return self._objective.jacobian_at(inputs, x)

    def start(self, inputs: Inputs, x0: Array, seed: Array) -> State:
        return self._init(inputs.space, x0, self.at(inputs, x0), seed)

    def prelude_tick(self, inputs: Inputs, state: State, tol: Array) -> State:
        assert self.machine.prelude is not None and state.prelude is not None
        x = self.machine.prelude.point(inputs.space, state)
        gradient = self._jacobian(inputs, x, state.prelude.wants_gradient)[0]
        return self._tell_prelude(inputs.space, state, self.at(inputs, x), gradient, tol)

    def at_points(self, inputs: Inputs, points: Array) -> Outputs:
        at = functools.partial(self._objective.called_at, inputs)
        return self._flags.evaluate(lambda: self._at_points(inputs, points), at, points)

    def smoothing_tick(self, inputs: Inputs, state: State, tol: Array) -> State:
        assert self.machine.smoothing is not None
        outputs = self.at_points(inputs, self.machine.smoothing.points(inputs.space, state))
        return self._tell_smoothing(inputs.space, state, outputs, tol)

    def tick(self, inputs: Inputs, state: State, tol: Array, supplied: Any = None) -> State:
        wanted = self.machine.wanted(state)
        indices = np.flatnonzero(np.ones(self.machine.tick_size) if wanted is None else wanted)
        skipped = state.skipped
        whole = state._replace(skipped=skipped and skipped._replace(steps=None))
        outputs = self._flags.evaluate(
            lambda: jax.tree.map(lambda rows: rows[indices], self._evaluate(inputs, whole)),
            functools.partial(self._objective.called_at, inputs),
            (clip(state.probes.point(jnp.int32(index)), inputs.space.box) for index in indices),
        )
        with without_flags():
            rows = jax.tree.map(lambda v: v[np.zeros(self.machine.tick_size, int)], outputs)
            outputs = jax.tree.map(
                lambda a, b: a.at[indices].set(b), Outputs.infinite(rows), outputs
            )
        jacobians = None
        if skipped is not None and skipped.gradients is not None:
            bases = clip(state.probes.bases, inputs.space.box)
            each = [self._jacobian(inputs, base, ~skipped.gradients) for base in bases]
            jacobians = jnp.stack(each)
        return self._tell(inputs.space, state, outputs, tol, jacobians)
