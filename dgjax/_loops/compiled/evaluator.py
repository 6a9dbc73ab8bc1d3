"""A JAX objective at the points that the machine asks for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._loops import memory, sharding
from dgjax._machine.machine import Machine
from dgjax._machine.main_loop import Measured
from dgjax._machine.phases.protocol import Request
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.arrays import select, when
from dgjax._numerics.autodiff import Autodiff
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import clip
from dgjax._space import derivatives
from dgjax._space.jax_objective import Graphs, Inputs
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.tracing import Graph


@dataclasses.dataclass(frozen=True)
class ProgramKey:
    """Everything that is compiled in, bar the shapes of the inputs."""

    graphs: Graphs
    method: Method
    layout: Layout
    chunk_size: int | None
    mesh: Mesh | None


class Supplied(NamedTuple):
    """If `present`, a tick takes these in place of its own objective's."""

    present: Any
    measured: Measured


def unless_supplied(supplied: Supplied | None, measure: Callable[[], Measured]) -> Measured:
    if supplied is None:
        return measure()
    return jax.lax.cond(supplied.present, lambda: supplied.measured, measure)


def _unless(skipped: Array, evaluate: Callable[[], Outputs]) -> Outputs:
    """The outputs, or infinities. Under `vmap` it is evaluated only if some lane wants it."""
    traced = jax.jit(evaluate, inline=True)
    return when(~skipped, lambda _: traced(), Outputs.infinite(jax.eval_shape(traced)))


class Evaluator:
    def __init__(self, key: ProgramKey, inputs: Inputs) -> None:
        self.key = key
        self.call = jax.jit(self._outputs_at, inline=True)
        self._sloped = jax.jit(one_matrix_at_a_time(self._with_jacobian), inline=True)
        n = key.layout.size if inputs.space.fixed is None else inputs.space.fixed.free.shape[0]
        x = jax.ShapeDtypeStruct((n,), key.layout.dtype)
        self.outputs = outputs = jax.eval_shape(self.call, x, inputs)
        sizes = outputs.pieces.size, outputs.constraints.size
        inner = outputs.inner.size if key.method._sees_inner else 0
        bounded, gradients = inputs.space.box is not None, key.graphs.jac is not None
        reading = key.graphs.reading
        read = (0, False) if reading is None else (reading.size, reading.is_exact)
        shape = Shape(n, *sizes, bounded, x.dtype, inner, gradients, *read)
        self.machine = Machine(key.method, key.layout, shape, key.graphs.outputs.is_pure)
        memory.require_fit(self.machine)
        self.point_bytes = memory.bytes_per_point(self.call, x, inputs)
        self.types = (inputs, x, jax.ShapeDtypeStruct((), np.uint32))
        self.chunk_size = key.chunk_size or memory.default_chunk_size(self.point_bytes)

    def _outputs_at(self, x: Array, inputs: Inputs) -> Outputs:
        graphs, arguments = self.key.graphs, inputs.arguments_at(self.key.layout, x)
        if graphs.reading is not None and graphs.reading.risky:
            return graphs.reading.showing((), inputs.captured, arguments)[0]
        outputs = graphs.outputs(inputs.captured, *arguments)
        return outputs if self.key.method._sees_inner else outputs._replace(inner=None)

    @property
    def autodiff(self) -> Autodiff:
        return Autodiff(self.key.graphs.outputs.primitives, self.chunk_size)

    def _with_jacobian(self, x: Array, inputs: Inputs) -> tuple[Outputs, Array]:
        jac, at = self.key.graphs.jac, functools.partial(self.call, inputs=inputs)
        if not isinstance(jac, Graph):
            return derivatives.by_autodiff(at, x, self.autodiff)
        assert inputs.captured_by_jac is not None
        rows = jac(inputs.captured_by_jac, *inputs.arguments_at(self.key.layout, x))
        return at(x), inputs.space.pull_back(rows)

    def at(self, inputs: Inputs, x: Array) -> Outputs:
        return one_matrix_at_a_time(self.call)(x, inputs)

    def jacobian_at(self, inputs: Inputs, x: Array) -> Array:
        return self._sloped(x, inputs)[1]

    def evaluate(self, inputs: Inputs, request: Request) -> Outputs:
        """The one gate for a JAX objective: builds the probes chunk by chunk, inside the box."""

        def at(index: Array) -> Outputs:
            return self.call(clip(request.probes.point(index), inputs.space.box), inputs)

        in_chunks = functools.partial(map_in_chunks, at, chunk_size=self.chunk_size)
        if request.skipped is None:
            return sharding.share_out(in_chunks, self.machine.tick_size, self.key.mesh)

        def trial(row: tuple[Array, Array]) -> Outputs:
            return _unless(row[0], lambda: one_matrix_at_a_time(at)(row[1]))

        swept, (no_sweeps, no_trials, no_steps, _) = request.probes.swept, request.skipped
        no_sweeps = no_sweeps if no_steps is None else no_sweeps | no_steps
        sweeps = _unless(no_sweeps, lambda: sharding.share_out(in_chunks, swept, self.key.mesh))
        trials = jax.lax.map(trial, (no_trials, swept + np.arange(len(no_trials), dtype=np.int32)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), sweeps, trials)

    def measure(self, inputs: Inputs, request: Request) -> Measured:
        outputs, skipped = self.evaluate(inputs, request), request.skipped
        if skipped is None or skipped.gradients is None:
            return Measured(outputs, None)

        def with_bases(_: Any) -> tuple[Outputs, Array]:
            bases, jacobians = at_bases()
            places = np.s_[: request.probes.swept : self.machine.shape.n + 1]
            whole = jax.tree.map(lambda rows, new: rows.at[places].set(new), outputs, bases)
            assert skipped.steps is not None
            return select(skipped.steps, whole, outputs), jacobians

        def at_bases() -> tuple[Outputs, Array]:
            bases = clip(request.probes.bases, inputs.space.box)
            return jax.lax.map(lambda base: self._sloped(base, inputs), bases)

        none = jnp.zeros_like(jax.eval_shape(at_bases)[1])
        return Measured(*when(~skipped.gradients, with_bases, (outputs, none)))

    def at_points(self, inputs: Inputs, points: Array) -> Outputs:
        def in_chunks(indices: Array) -> Outputs:
            return map_in_chunks(lambda i: self.call(points[i], inputs), indices, self.chunk_size)

        return sharding.share_out(in_chunks, len(points), self.key.mesh)
