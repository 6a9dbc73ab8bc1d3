"""The machine and a JAX objective, compiled together."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._loops import code_cache, memory, sharding
from dgjax._loops.compiling import compiled, solver_code, x64_enabled
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.phases import StateAndInfo
from dgjax._machine.state import State
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.arrays import select, when
from dgjax._numerics.autodiff import Autodiff
from dgjax._numerics.chunks import map_in_chunks
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import clip
from dgjax._result import Info, blank_history
from dgjax._space import derivatives
from dgjax._space.jax_objective import Graphs, Inputs
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.tracing import Graph, abstract
from dgjax._status import Status

# An array that fits in one core's cache is done before another thread has woken.
_WORTH_THREADS_BYTES = 2 * 2**20

NO_TICK_LIMIT: Any = np.int32(np.iinfo(np.int32).max)

# Traced once for all objectives of one shape.
_init = jax.jit(Machine.init, static_argnums=0, inline=True)
_tell = jax.jit(Machine.tell, static_argnums=0)
_tell_smoothing = jax.jit(Machine.tell_smoothing, static_argnums=0)

_Carry = tuple[State, Any]  # with the history


class _Span(NamedTuple):
    """What one call may run: so many `ticks`, from the `first`."""

    inputs: Inputs
    limits: Limits
    first: Array
    ticks: Array


@dataclasses.dataclass(frozen=True)
class ProgramKey:
    """Everything that is compiled in, bar the shapes of the inputs."""

    graphs: Graphs
    method: Method
    layout: Layout
    chunk_size: int | None
    mesh: Mesh | None


class Measured(NamedTuple):
    """What the objective gives for one tick."""

    outputs: Outputs
    jacobians: Array | None


class Supplied(NamedTuple):
    """If `present`, a tick takes these in place of its own objective's."""

    present: Any
    measured: Measured


@code_cache.cached
def _compiled_init(machine: Machine) -> compiled:
    return compiled(functools.partial(_init, machine))


def _unless(skipped: Array, evaluate: Callable[[], Outputs]) -> Outputs:
    """The outputs, or infinities. Under `vmap` it is evaluated only if some lane wants it."""
    traced = jax.jit(evaluate, inline=True)
    return when(~skipped, lambda _: traced(), Outputs.infinite(jax.eval_shape(traced)))


class Program:
    """`start` and `advance` are pure, and compiled when called from the host."""

    seconds_per_tick: float | None = None  # in the latest run, if the next can rely on that
    runs_in_python = False

    def __init__(self, key: ProgramKey, inputs: Inputs) -> None:
        self.key = key
        self.variants: dict[Any, Any] = {}  # batched and debugging forms, which live as long
        self.call = jax.jit(self._outputs_at, inline=True)
        self._sloped = jax.jit(one_matrix_at_a_time(self._with_jacobian), inline=True)
        n = key.layout.size if inputs.space.fixed is None else inputs.space.fixed.free.shape[0]
        x = jax.ShapeDtypeStruct((n,), key.layout.dtype)
        self.outputs = outputs = jax.eval_shape(self.call, x, inputs)
        sizes = outputs.pieces.size, outputs.constraints.size
        inner = outputs.inner.size if key.method._sees_inner else 0
        bounded, gradients = inputs.space.box is not None, key.graphs.jac is not None
        read = 0 if key.graphs.reading is None else key.graphs.reading.size
        shape = Shape(n, *sizes, bounded, x.dtype, inner, gradients, read)
        self.machine = Machine(key.method, key.layout, shape, key.graphs.outputs.is_pure)
        memory.require_fit(self.machine)
        self.point_bytes = memory.bytes_per_point(self.call, x, inputs)
        self.types = (inputs, x, jax.ShapeDtypeStruct((), np.uint32))
        self.chunk_size = key.chunk_size or memory.default_chunk_size(self.point_bytes)

    def _outputs_at(self, x: Array, inputs: Inputs) -> Outputs:
        outputs = self.key.graphs.outputs(inputs.captured, *inputs.arguments_at(self.key.layout, x))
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

    def start(self, inputs: Inputs, x0: Array, seed: Array) -> State:
        return _init(self.machine, inputs.space, x0, self.at(inputs, x0), seed)

    def at(self, inputs: Inputs, x: Array) -> Outputs:
        return one_matrix_at_a_time(self.call)(x, inputs)

    def jacobian_at(self, inputs: Inputs, x: Array) -> Array:
        return self._sloped(x, inputs)[1]

    def evaluate(self, inputs: Inputs, state: State) -> Outputs:
        """The one gate for a JAX objective: builds the probes chunk by chunk, inside the box."""

        def at(index: Array) -> Outputs:
            return self.call(clip(state.probes.point(index), inputs.space.box), inputs)

        in_chunks = functools.partial(map_in_chunks, at, chunk_size=self.chunk_size)
        if state.skipped is None:
            return sharding.share_out(in_chunks, self.machine.tick_size, self.key.mesh)

        def trial(row: tuple[Array, Array]) -> Outputs:
            return _unless(row[0], lambda: one_matrix_at_a_time(at)(row[1]))

        swept, (no_sweeps, no_trials, no_steps, _) = state.probes.swept, state.skipped
        no_sweeps = no_sweeps if no_steps is None else no_sweeps | no_steps
        sweeps = _unless(no_sweeps, lambda: sharding.share_out(in_chunks, swept, self.key.mesh))
        trials = jax.lax.map(trial, (no_trials, swept + np.arange(len(no_trials), dtype=np.int32)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), sweeps, trials)

    def measure(self, inputs: Inputs, state: State) -> Measured:
        outputs, skipped = self.evaluate(inputs, state), state.skipped
        if skipped is None or skipped.gradients is None:
            return Measured(outputs, None)

        def with_bases(_: Any) -> tuple[Outputs, Array]:
            bases, jacobians = at_bases()
            places = np.s_[: state.probes.swept : self.machine.shape.n + 1]
            whole = jax.tree.map(lambda rows, new: rows.at[places].set(new), outputs, bases)
            assert skipped.steps is not None
            return select(skipped.steps, whole, outputs), jacobians

        def at_bases() -> tuple[Outputs, Array]:
            bases = clip(state.probes.bases, inputs.space.box)
            return jax.lax.map(lambda base: self._sloped(base, inputs), bases)

        none = jnp.zeros_like(jax.eval_shape(at_bases)[1])
        return Measured(*when(~skipped.gradients, with_bases, (outputs, none)))

    def measure_unless(self, supplied: Supplied | None, inputs: Inputs, state: State) -> Measured:
        if supplied is None:
            return self.measure(inputs, state)
        return jax.lax.cond(
            supplied.present, lambda: supplied.measured, lambda: self.measure(inputs, state)
        )

    def tick(
        self, inputs: Inputs, state: State, tol: Array, supplied: Supplied | None = None
    ) -> State:
        outputs, jacobians = self.measure_unless(supplied, inputs, state)
        return _tell(self.machine, inputs.space, state, outputs, tol, jacobians)

    def prelude_tick(self, inputs: Inputs, state: State, tol: Array) -> State:
        assert self.machine.prelude is not None and state.prelude is not None
        x = self.machine.prelude.point(inputs.space, state)
        outputs, jacobian = jax.lax.cond(
            state.prelude.wants_gradient,
            lambda: self._sloped(x, inputs),
            lambda: (self.at(inputs, x), jnp.zeros_like(x[None])),
        )
        return self.machine.prelude.tell(inputs.space, state, outputs, jacobian[0], tol)

    def at_points(self, inputs: Inputs, points: Array) -> Outputs:
        def in_chunks(indices: Array) -> Outputs:
            return map_in_chunks(lambda i: self.call(points[i], inputs), indices, self.chunk_size)

        return sharding.share_out(in_chunks, len(points), self.key.mesh)

    def smoothing_tick(self, inputs: Inputs, state: State, tol: Array) -> State:
        assert self.machine.smoothing is not None
        outputs = self.at_points(inputs, self.machine.smoothing.points(inputs.space, state))
        return _tell_smoothing(self.machine, inputs.space, state, outputs, tol)

    def _while(
        self, tick: Any, applies: Callable[[State], Array], span: _Span, carry: _Carry
    ) -> _Carry:
        def step(carry: _Carry) -> _Carry:
            state, history = carry
            row, state = state.nit - span.first, tick(span.inputs, state, span.limits.tol)
            if history is not None:
                now = self.machine.record(span.inputs.space, state)
                history = jax.tree.map(lambda column, v: column.at[row].set(v), history, now)
            return state, history

        return jax.lax.while_loop(lambda c: self._goes_on(span, c[0]) & applies(c[0]), step, carry)

    def _goes_on(self, span: _Span, state: State) -> Array:
        running = self.machine.status(state, span.limits) == Status.RUNNING
        return running & (state.nit - span.first < span.ticks)

    def _while_smoothing(self, span: _Span, carry: _Carry) -> _Carry:
        return self._while(self.smoothing_tick, lambda s: s.episode.smoothing, span, carry)

    def smooth(
        self, inputs: Inputs, state: State, limits: Limits, ticks: Array, rows: int
    ) -> StateAndInfo:
        """As `advance`, but only to the end of a smoothing episode."""
        history = blank_history(rows, self.machine.shape.dtype) if rows else None
        span = _Span(inputs, limits, state.nit, ticks)
        state, history = self._while_smoothing(span, (state, history))
        return StateAndInfo(state, self.machine.info(inputs.space, state, limits), history)

    def advance(
        self,
        inputs: Inputs,
        state: State,
        limits: Limits,
        ticks: Array,
        rows: int,
        smooths: bool = False,
        supplied: Supplied | None = None,
    ) -> StateAndInfo:
        """Run up to `ticks` ticks, recording `rows` rows of history, or none.

        Unless it `smooths`, it stops at a smoothing episode, which most runs never need compiled.
        """
        machine, span = self.machine, _Span(inputs, limits, state.nit, ticks)
        history = blank_history(rows, machine.shape.dtype) if rows else None
        if machine.prelude is not None:
            began, carry = state.in_prelude, (state, history)
            state, history = self._while(self.prelude_tick, lambda s: s.in_prelude, span, carry)
            state = machine.after_prelude(inputs.space, state, began)
            # Ticks now cost far more than the host has timed, so it gets to time a few first.
            assert state.prelude is not None
            few = state.nit - span.first + 1 + 4 * (state.nit - state.prelude.ticks)
            ticks = jnp.where(ticks == NO_TICK_LIMIT, ticks, jnp.minimum(ticks, few))
            span = span._replace(ticks=ticks)

        def episodes(carry: _Carry) -> _Carry:
            aside, carry = carry[0].smoothing, (carry[0]._replace(smoothing=None), carry[1])
            tick = functools.partial(self.tick, supplied=supplied)
            carry = self._while(tick, lambda s: ~s.in_prelude & ~s.episode.smoothing, span, carry)
            return carry[0]._replace(smoothing=aside), carry[1]

        if smooths and machine.smoothing is not None:
            state, history = jax.lax.while_loop(
                lambda carry: self._goes_on(span, carry[0]),
                lambda carry: self._while_smoothing(span, episodes(carry)),
                (state, history),
            )
        else:
            state, history = episodes((state, history))
        return StateAndInfo(state, machine.info(inputs.space, state, limits), history)

    @functools.cached_property
    def blank(self) -> tuple[State, Info]:
        """The shapes and dtypes of a state and its info."""

        def begin(inputs: Inputs, x0: Array, seed: Array) -> tuple[State, Info]:
            state = self.start(inputs, x0, seed)
            return state, self.machine.info(inputs.space, state, Limits(0.0, 0.0, 0))

        return solver_code(jax.eval_shape)(begin, *self.types)

    @functools.cached_property
    def state_bytes(self) -> int:
        return memory.size_in_bytes(self.blank[0])

    def note_timing(self, seconds_per_tick: float) -> None:
        """An objective that loops or calls out may take any time on other inputs."""
        graph = self.key.graphs.outputs
        steady = graph.is_pure and not graph.primitives & {"while", "cond"}
        if steady and not self.machine.shape.gradients:
            self.seconds_per_tick = seconds_per_tick

    def compile(self, fun: Callable[..., Any], **options: Any) -> Any:
        """How a function made of `start` and `advance` is run from the host."""
        return compiled(fun, **options)

    @functools.cached_property
    def compiled_at(self) -> Any:
        return self.compile(self.replicated(self.at))

    @functools.cached_property
    def compiled_start(self) -> Any:
        if self.key.mesh is not None:
            return self.compile(self.replicated(self.start))
        at, init = self.compiled_at, _compiled_init(self.machine)
        return lambda inputs, x0, seed: init(inputs.space, x0, at(inputs, x0), seed)

    @functools.cached_property
    def compiled_at_points(self) -> Any:
        return self.compile(self.replicated(self.at_points))

    @functools.cached_property
    def compiled_advance(self) -> Any:
        def advance(rows: int, smooths: bool, supplied: Supplied | None, *arguments: Any) -> Any:
            bound = functools.partial(self.advance, rows=rows, smooths=smooths, supplied=supplied)
            return self.replicated(bound)(*arguments)

        return self.compile(advance, static_argnums=(0, 1), **self.options)

    @property
    def options(self) -> dict[str, bool]:
        """For compiling the objective's ticks."""
        small = self.point_bytes * self.machine.tick_size < _WORTH_THREADS_BYTES
        # The gradient of a sparse objective is a scatter.
        sparse = any(
            re.match("gather|scatter|bc(oo|sr)", name) for name in self.autodiff.primitives
        )
        return {"serial": small, "quick": small or not (sparse and self.machine.shape.gradients)}

    def replicated(self, fun: Any) -> Any:
        return sharding.on_each_device(fun, self.key.mesh, sharding.REPLICATED, sharding.REPLICATED)


@code_cache.cached
@solver_code
def _cached(key: ProgramKey, structure: Any, types: tuple[Any, ...], x64: bool) -> Program:
    return Program(key, structure.unflatten(types))


def cached_program(key: ProgramKey, inputs: Inputs) -> Program:
    """The program for a problem, reused whenever only the inputs' values are new."""
    types, structure = jax.tree.flatten(abstract(inputs))
    return _cached(key, structure, tuple(types), x64_enabled())
