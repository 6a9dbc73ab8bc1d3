"""The machine and a JAX objective, compiled together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._loops import memory, sharding
from dgjax._loops.compiling import CACHED_PROGRAMS, compiled, solver_code, x64_enabled
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.state import Progress, State
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import clip
from dgjax._result import Summary, blank_history
from dgjax._space.jax_objective import Inputs
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.tracing import Graph, abstract
from dgjax._status import Status

# An array that fits in one core's cache is done before another thread has woken.
_WORTH_THREADS_BYTES = 2 * 2**20


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that is compiled in, bar the shapes of the data."""

    graph: Graph
    method: Method
    layout: Layout
    chunk_size: int | None
    mesh: Mesh | None


class Program:
    """`start` and `advance` are pure, and compiled when called from the host."""

    def __init__(self, plan: Plan, data: Inputs) -> None:
        self.plan = plan
        self.groups: dict[Any, Any] = {}  # batched forms of this program, which live as long
        self._call = jax.jit(self._outputs_at, inline=True)
        n = plan.layout.size if data.space.fixed is None else data.space.fixed.free.shape[0]
        x = jax.ShapeDtypeStruct((n,), plan.layout.dtype)
        outputs = jax.eval_shape(self._call, x, data)
        shape = Shape(
            n, outputs.pieces.size, outputs.constraints.size, data.space.box is not None, x.dtype
        )
        self.machine = Machine(plan.method, plan.layout, shape)
        memory.require_fit(self.machine)
        self.point_bytes = memory.bytes_per_point(self._call, x, data)
        self._inputs = (data, x, jax.ShapeDtypeStruct((), np.uint32))
        self.chunk_size = plan.chunk_size or memory.default_chunk_size(self.point_bytes)

    def _outputs_at(self, x: Array, data: Inputs) -> Outputs:
        return self.plan.graph(data.captured, *data.arguments_at(self.plan.layout, x))

    def start(self, data: Inputs, x0: Array, seed: Array) -> State:
        return self.machine.init(data.space, x0, one_matrix_at_a_time(self._call)(x0, data), seed)

    def evaluate(self, data: Inputs, state: State) -> Outputs:
        """The one gate for a JAX objective: builds the probes chunk by chunk, inside the box."""

        def at(index: Array) -> Outputs:
            return self._call(clip(state.probes.point(index), data.space.box), data)

        in_chunks = functools.partial(map_in_chunks, at, chunk_size=self.chunk_size)
        return sharding.share_out(in_chunks, self.machine.tick_size, self.plan.mesh)

    def tick(self, data: Inputs, state: State, tol: Array) -> State:
        return self.machine.tell(data.space, state, self.evaluate(data, state), tol)

    def advance(
        self, data: Inputs, state: State, limits: Limits, ticks: Array, rows: int
    ) -> Progress:
        """Run up to `ticks` ticks, recording `rows` rows of history, or none."""
        machine, first = self.machine, state.nit

        def running(carry: tuple[State, Any]) -> Array:
            state, _ = carry
            return (machine.status(state, limits) == Status.RUNNING) & (state.nit - first < ticks)

        def step(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, history = carry
            row, state = state.nit - first, self.tick(data, state, limits.tol)
            if rows:
                now = machine.record(data.space, state)
                history = jax.tree.map(lambda column, v: column.at[row].set(v), history, now)
            return state, history

        blank = blank_history(rows, machine.shape.dtype) if rows else None
        state, history = jax.lax.while_loop(running, step, (state, blank))
        return Progress(state, machine.summary(data.space, state, limits), history)

    @functools.cached_property
    def blank(self) -> tuple[State, Summary]:
        """The shapes and dtypes of a state and its summary."""

        def begin(data: Inputs, x0: Array, seed: Array) -> tuple[State, Summary]:
            state = self.start(data, x0, seed)
            return state, self.machine.summary(data.space, state, Limits(0.0, 0.0, 0))

        return solver_code(jax.eval_shape)(begin, *self._inputs)

    def compile(self, fun: Callable[..., Any], **options: Any) -> Any:
        """How a function made of `start` and `advance` is run from the host."""
        return compiled(fun, **options)

    @functools.cached_property
    def compiled_start(self) -> Any:
        return self.compile(self._replicated(self.start))

    @functools.cached_property
    def compiled_advance(self) -> Any:
        def advance(data: Inputs, state: State, limits: Limits, ticks: Array, rows: int) -> Any:
            return self._replicated(functools.partial(self.advance, rows=rows))(
                data, state, limits, ticks
            )

        small = self.point_bytes * self.machine.tick_size < _WORTH_THREADS_BYTES
        return self.compile(advance, serial=small, static_argnums=4)

    def _replicated(self, fun: Any) -> Any:
        return sharding.on_each_device(
            fun, self.plan.mesh, sharding.REPLICATED, sharding.REPLICATED
        )


@functools.lru_cache(CACHED_PROGRAMS)
@solver_code
def _cached(plan: Plan, structure: Any, types: tuple[Any, ...], x64: bool) -> Program:
    return Program(plan, structure.unflatten(types))


def cached_program(plan: Plan, data: Inputs) -> Program:
    """The program for a problem, reused whenever only the data's values are new."""
    types, structure = jax.tree.flatten(abstract(data))
    return _cached(plan, structure, tuple(types), x64_enabled())
