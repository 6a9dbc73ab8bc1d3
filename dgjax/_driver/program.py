"""The machine and a JAX objective, compiled together."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from dgjax._driver import memory, sharding
from dgjax._driver.compiling import compiled, full_precision, x64_enabled
from dgjax._driver.limits import Limits
from dgjax._driver.machine import Machine
from dgjax._driver.state import State
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.probes import clip, map_in_chunks
from dgjax._result import History, Summary
from dgjax._space.layout import Layout, Skeleton
from dgjax._space.objective import Objective, Outline, Outputs, split_args
from dgjax._space.space import Space
from dgjax._status import Status

# Programs hold their objective's closure, so only the latest few are kept.
_CACHED_PROGRAMS = 16
# An array that fits in one core's cache is done before another thread has woken.
_WORTH_THREADS_BYTES = 2 * 2**20
_NEEDS_CONCRETE_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Data(NamedTuple):
    """The traced inputs of a problem."""

    space: Space
    args: list[Any]


class Progress(NamedTuple):
    """What running some ticks gives."""

    state: State
    summary: Summary
    history: History | None  # a row for each of those ticks, then padding


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that is compiled in, bar the shapes of the data."""

    objective: Objective
    method: Method
    layout: Layout
    chunk_size: int | None = None
    mesh: Mesh | None = None


class Program:
    """`start` and `advance` are pure, and compiled when called from the host."""

    def __init__(self, plan: Plan, args: Skeleton, data: Data) -> None:
        self.plan, self.args = plan, args
        self.pieces: Outline | None = None
        self.groups: dict[Any, Any] = {}  # batched forms of this program, which live as long
        self._call = jax.jit(self._outputs_at, inline=True)
        n = plan.layout.size if data.space.fixed is None else data.space.fixed.free.shape[0]
        x = jax.ShapeDtypeStruct((n,), plan.layout.dtype)
        outputs = full_precision(jax.eval_shape)(self._call, x, data)
        shape = Shape(
            n, outputs.pieces.size, outputs.constraints.size, data.space.box is not None, x.dtype
        )
        self.machine = Machine(plan.method, plan.layout, shape)
        memory.require_fit(self.machine)
        self.point_bytes = full_precision(memory.bytes_per_point)(self._call, x, data)
        self._inputs = (data, x, jax.ShapeDtypeStruct((), np.uint32))
        self.chunk_size = plan.chunk_size or memory.default_chunk_size(self.point_bytes)

    def _outputs_at(self, x: Array, data: Data) -> Outputs:
        objective, layout = self.plan.objective, self.plan.layout
        point = layout.unflatten(data.space.expand(x), data.space.rest)
        args = self.args.fill(data.args)
        returned = objective.fun.value(point, *args)
        constraints = objective.constraints.value and objective.constraints.value(point, *args)
        outputs = objective.read(
            returned, constraints, self.plan.method._sees_pieces, jnp, layout.dtype
        )
        self.pieces = Outline.of(objective.split_aux(returned)[0])
        return outputs._replace(aux=jax.tree.map(_as_strong_array, outputs.aux))

    @full_precision
    def start(self, data: Data, x0: Array, seed: Array) -> State:
        return self.machine.init(data.space, x0, self._call(x0, data), seed)

    @full_precision
    def evaluate(self, data: Data, state: State) -> Outputs:
        """The one gate for a JAX objective: builds the probes chunk by chunk, inside the box."""

        def at(index: Array) -> Outputs:
            return self._call(clip(state.probes.point(index), data.space.box), data)

        in_chunks = functools.partial(map_in_chunks, at, chunk_size=self.chunk_size)
        return sharding.share_out(in_chunks, self.machine.tick_size, self.plan.mesh)

    @full_precision
    def tick(self, data: Data, state: State, tol: Array) -> State:
        return self.machine.tell(data.space, state, self.evaluate(data, state), tol)

    @full_precision
    def advance(
        self, data: Data, state: State, limits: Limits, ticks: Array, rows: int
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

        def begin(data: Data, x0: Array, seed: Array) -> tuple[State, Summary]:
            state = self.start(data, x0, seed)
            return state, self.machine.summary(data.space, state, Limits(0.0, 0.0, 0))

        return jax.eval_shape(begin, *self._inputs)

    @functools.cached_property
    def compiled_start(self) -> Any:
        return compiled(self._replicated(self.start))

    @functools.cached_property
    def compiled_advance(self) -> Any:
        def advance(data: Data, state: State, limits: Limits, ticks: Array, rows: int) -> Any:
            return self._replicated(functools.partial(self.advance, rows=rows))(
                data, state, limits, ticks
            )

        small = self.point_bytes * self.machine.tick_size < _WORTH_THREADS_BYTES
        return compiled(advance, serial=small, static_argnums=4)

    def _replicated(self, fun: Any) -> Any:
        return sharding.on_each_device(
            fun, self.plan.mesh, sharding.REPLICATED, sharding.REPLICATED
        )


def blank_history(shape: int | tuple[int, ...], dtype: Any) -> History:
    reals, integers = np.full(shape, np.nan, dtype), np.full(shape, -1, np.int32)
    return History(reals, integers, integers.copy(), reals.copy(), reals.copy())


def _as_strong_array(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


@functools.lru_cache(_CACHED_PROGRAMS)
def _cached(
    plan: Plan, args: Skeleton, structure: Any, types: tuple[Any, ...], x64: bool
) -> Program:
    leaves = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    return Program(plan, args, structure.unflatten(leaves))


def _lookup(plan: Plan, space: Space, args: Any, trace_integers: bool) -> tuple[Program, Data]:
    skeleton, leaves = split_args(args, trace_integers)
    data = Data(space, leaves)
    flat, structure = jax.tree.flatten(data)
    types = tuple(map(jax.typeof, flat))
    return _cached(plan, skeleton, structure, types, x64_enabled()), data


def program_for(plan: Plan, space: Space, args: Any) -> tuple[Program, Data]:
    """The program for a problem, reused whenever only the data's values are new."""
    try:
        try:
            return _lookup(plan, space, args, trace_integers=True)
        except (TypeError, IndexError, OverflowError):
            if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
                raise
            # An integer among the arguments may be a size or a loop count.
            return _lookup(plan, space, args, trace_integers=False)
    except (TypeError, IndexError, ValueError) as error:
        if (
            not isinstance(error, _NEEDS_CONCRETE_VALUES)
            and not isinstance(error.__cause__, _NEEDS_CONCRETE_VALUES)
            and "item assignment" not in str(error)
        ):
            raise
        raise TypeError(
            "JAX cannot trace fun or constraints: it uses NumPy, a Python branch or an assignment "
            "on x. Write it with jax.numpy, or pass jit=False to run it as plain Python."
        ) from error
