"""The machine and a JAX objective, as loops that are compiled together."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine.states import StateAndInfo
from dgjax._loops import code_cache, memory, sharding
from dgjax._loops.compiled.evaluator import Evaluator, ProgramKey, Supplied, unless_supplied
from dgjax._loops.compiling import compiled, solver_code, x64_enabled
from dgjax._loops.loop import Loop
from dgjax._machine import reporting
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.main_loop import MainLoop, Measured
from dgjax._machine.phases.protocol import Request
from dgjax._machine.state import State
from dgjax._machine.transitions import Phase
from dgjax._numerics.arrays import repeat, select
from dgjax._result import History, Info, blank_history
from dgjax._space.jax_objective import Inputs
from dgjax._space.objective import Outputs
from dgjax._space.reading.dependence import is_continuous
from dgjax._space.tracing import abstract
from dgjax._status import Status

# An array that fits in one core's cache is done before another thread has woken.
_WORTH_THREADS_BYTES = 2 * 2**20

NO_TICK_LIMIT: Any = np.int32(np.iinfo(np.int32).max)

# Traced once for all objectives of one shape.
_init = jax.jit(Machine.init, static_argnums=0, inline=True)

_Carry = tuple[State, Any]  # with the history


class Span(NamedTuple):
    """What one call may run: so many `ticks`, from the `first`."""

    machine: Machine
    inputs: Inputs
    limits: Limits
    first: Array
    ticks: Array
    supplied: Supplied | None = None

    def goes_on(self, state: State) -> Array:
        running = reporting.status(self.machine, state, self.limits) == Status.RUNNING
        return running & (state.nit - self.first < self.ticks)

    def note(self, history: History | None, state: State, due: Array) -> History | None:
        if history is None:
            return None
        row = jnp.where(due, state.nit - self.first - 1, len(history.fun))
        now = reporting.history_row(self.inputs.space, state)
        return jax.tree.map(lambda column, v: column.at[row].set(v, mode="drop"), history, now)

    def repeated(self, loop: Loop, tick: Callable[["Span", State], State], carry: _Carry) -> _Carry:
        def step(carry: _Carry, due: Array) -> _Carry:
            state = select(due, tick(self, carry[0]), carry[0])
            return state, self.note(carry[1], state, due)

        return repeat(lambda carry: self.goes_on(carry[0]) & loop.runs(carry[0].phase), step, carry)


@code_cache.cached
def _compiled_init(machine: Machine) -> compiled:
    return compiled(functools.partial(_init, machine))


class Program(Evaluator):
    """`start`, `advance` and `finish` are pure, and compiled when called from the host."""

    seconds_per_tick: float | None = None  # in the latest run, if the next can rely on that
    runs_in_python = False

    def __init__(self, key: ProgramKey, inputs: Inputs) -> None:
        super().__init__(key, inputs)
        self.variants: dict[Any, Any] = {}  # batched and debugging forms, which live as long

    def start(self, inputs: Inputs, x0: Array, seed: Array) -> State:
        return _init(self.machine, inputs.space, x0, self.at(inputs, x0), seed)

    def main_loop(self, span: Span, carry: _Carry) -> _Carry:
        inputs, supplied, request = span.inputs, span.supplied, carry[0].request
        values_only = supplied and supplied._replace(measured=Measured(supplied.measured[0], None))

        def evaluate(request: Request) -> Outputs:
            own = lambda: Measured(self.evaluate(inputs, request), None)  # noqa: E731
            return unless_supplied(values_only, own).outputs

        def measure(request: Request) -> Measured:
            return unless_supplied(supplied, lambda: self.measure(inputs, request))

        blank = jax.eval_shape(self.measure, inputs, request)
        functions = evaluate, measure, span.goes_on, span.note
        return MainLoop(span.machine, inputs.space, span.limits.tol, blank, *functions).run(*carry)

    def descent_tick(self, span: Span, state: State) -> State:
        assert state.descent is not None
        inputs, space = span.inputs, span.inputs.space
        x = self.machine.descent_point(space, state)
        outputs, jacobian = jax.lax.cond(
            state.descent.wants_gradient,
            lambda: self._sloped(x, inputs),
            lambda: (self.at(inputs, x), jnp.zeros_like(x[None])),
        )
        return self.machine.tell_descent(space, state, outputs, jacobian[0], span.limits.tol)

    def smoothing_tick(self, span: Span, state: State) -> State:
        machine, space = self.machine, span.inputs.space
        begun, points = machine.smoothing_points(space, state)
        outputs = self.at_points(span.inputs, points)
        return machine.tell_smoothing(space, begun, points, outputs, span.limits.tol)

    def _run(self, loop: Loop, span: Span, carry: _Carry) -> _Carry:
        """Until the run leaves this loop, or the span ends."""
        # The loop carries only the states of its own phases.
        aside = [p for p in (Phase.DESCENT, Phase.METHOD, Phase.SMOOTHING) if p != loop]
        before, history = carry
        carry = functools.reduce(lambda held, p: held.with_own(p, None), aside, before), history
        if loop == Loop.MAIN:
            state, history = self.main_loop(span, carry)
        else:
            tick = self.descent_tick if loop == Loop.DESCENT else self.smoothing_tick
            state, history = span.repeated(loop, tick, carry)
            state = self.machine.restarted(span.inputs.space, state, state.phase != before.phase)
        return functools.reduce(
            lambda held, p: held.with_own(p, before.own(p)), aside, state
        ), history

    def advance(
        self,
        loop: Loop,
        inputs: Inputs,
        state: State,
        limits: Limits,
        ticks: Array,
        rows: int,
        supplied: Supplied | None = None,
    ) -> StateAndInfo:
        """Run up to `ticks` ticks of one loop, recording `rows` rows of history, or none."""
        span = Span(self.machine, inputs, limits, state.nit, ticks, supplied)
        state, history = self._run(loop, span, (state, self._blank_history(rows)))
        return StateAndInfo(
            state, reporting.info(self.machine, inputs.space, state, limits), history
        )

    def finish(
        self, inputs: Inputs, state: State, limits: Limits, rows: int, smooths: bool
    ) -> StateAndInfo:
        """Every loop in turn, to the end of the run."""
        machine = dataclasses.replace(self.machine, continuous=not smooths)
        span = Span(machine, inputs, limits, state.nit, NO_TICK_LIMIT)
        carry = state, self._blank_history(rows)
        if machine.has(Phase.DESCENT):
            carry = self._run(Loop.DESCENT, span, carry)
        if smooths and machine.has(Phase.SMOOTHING):
            state, history = repeat(
                lambda carry: span.goes_on(carry[0]),
                lambda carry, _: self._run(Loop.SMOOTHING, span, self._run(Loop.MAIN, span, carry)),
                carry,
            )
        else:
            state, history = self._run(Loop.MAIN, span, carry)
        return StateAndInfo(state, reporting.info(machine, inputs.space, state, limits), history)

    def _blank_history(self, rows: int) -> Any:
        blank = blank_history(rows, self.machine.shape.dtype)
        return jax.tree.map(jnp.asarray, blank) if rows else None

    @functools.cached_property
    def may_be_rough(self) -> bool:
        return not is_continuous(self.key.graphs.outputs)

    @functools.cached_property
    def blank(self) -> tuple[State, Info]:
        """The shapes and dtypes of a state and its info."""

        def begin(inputs: Inputs, x0: Array, seed: Array) -> tuple[State, Info]:
            state = self.start(inputs, x0, seed)
            return state, reporting.info(self.machine, inputs.space, state, Limits(0.0, 0.0, 0))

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
        def advance(loop: Loop, rows: int, supplied: Supplied | None, *arguments: Any) -> Any:
            bound = functools.partial(self.advance, loop, rows=rows, supplied=supplied)
            return self.replicated(bound)(*arguments)

        return self.compile(advance, static_argnums=(0, 1), nested=True, **self.options)

    @functools.cached_property
    def traced_finish(self) -> Any:
        def finish(rows: int, smooths: bool, *arguments: Any) -> Any:
            bound = functools.partial(self.finish, rows=rows, smooths=smooths)
            return self.replicated(bound)(*arguments)

        return compiled(finish, static_argnums=(0, 1)).plain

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
