"""The program under JAX's debugging flags: its loops run in Python, so that the flags can act."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops.compiled.program import Program, Span
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.flags import DebugFlags, without_flags
from dgjax._loops.loop import Loop
from dgjax._machine import main_loop
from dgjax._machine.main_loop import Measured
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
            tell = functools.partial(main_loop.tell, machine)
            steps: Any = machine.init, tell, machine.tell_descent, machine.tell_smoothing
            evaluations = (jax.jit(solver_code(f)) for f in (program.evaluate, program.at_points))
            program.variants["debug"] = *map(compiled, steps), *evaluations
        self._init, self._tell, self._tell_descent, *rest = program.variants["debug"]
        self._tell_smoothing, self._evaluate, self._at_points = rest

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

    def descent_tick(self, span: Span, state: State) -> State:
        assert state.descent is not None
        inputs, tol = span.inputs, span.limits.tol
        x = self.machine.descent_point(inputs.space, state)
        gradient = self._jacobian(inputs, x, state.descent.wants_gradient)[0]
        return self._tell_descent(inputs.space, state, self.at(inputs, x), gradient, tol)

    def at_points(self, inputs: Inputs, points: Array) -> Outputs:
        at = functools.partial(self._objective.called_at, inputs)
        return self._flags.evaluate(lambda: self._at_points(inputs, points), at, points)

    def smoothing_tick(self, span: Span, state: State) -> State:
        state, points = self.machine.smoothing_points(span.inputs.space, state)
        outputs = self.at_points(span.inputs, points)
        return self._tell_smoothing(span.inputs.space, state, points, outputs, span.limits.tol)

    def main_loop(self, span: Span, carry: Any) -> Any:
        return span.repeated(Loop.MAIN, self._main_tick, carry)

    def _main_tick(self, span: Span, state: State) -> State:
        inputs, (probes, skipped) = span.inputs, state.request
        wanted = self.machine.wanted(state)
        indices = np.flatnonzero(np.ones(self.machine.tick_size) if wanted is None else wanted)
        whole = state.request._replace(skipped=skipped and skipped._replace(steps=None))
        outputs = self._flags.evaluate(
            lambda: jax.tree.map(lambda rows: rows[indices], self._evaluate(inputs, whole)),
            functools.partial(self._objective.called_at, inputs),
            (clip(probes.point(jnp.int32(index)), inputs.space.box) for index in indices),
        )
        with without_flags():
            rows = jax.tree.map(lambda v: v[np.zeros(self.machine.tick_size, int)], outputs)
            outputs = jax.tree.map(
                lambda a, b: a.at[indices].set(b), Outputs.infinite(rows), outputs
            )
        jacobians = None
        if skipped is not None and skipped.gradients is not None:
            bases = clip(probes.bases, inputs.space.box)
            each = [self._jacobian(inputs, base, ~skipped.gradients) for base in bases]
            jacobians = jnp.stack(each)
        return self._tell(inputs.space, state, Measured(outputs, jacobians), span.limits.tol)
