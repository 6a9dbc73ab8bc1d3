"""The row method and a JAX objective: as one loop for a batch or a trace, or tick by tick."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops import row_steps, sharding
from dgjax._loops.compiled.program import NO_TICK_LIMIT, Program
from dgjax._loops.compiling import SHORT, solver_code
from dgjax._loops.row_steps import Due, Looked
from dgjax._machine import row_reporting
from dgjax._machine.any_state import StateAndInfo
from dgjax._machine.limits import Limits
from dgjax._machine.row_state import Record, RowState
from dgjax._machine.rows import RowMachine, sweep_points
from dgjax._machine.state import State
from dgjax._methods.rows.state import Stage
from dgjax._numerics.arrays import select, when
from dgjax._result import Info, blank_history
from dgjax._space.jax_objective import Inputs
from dgjax._space.layout import is_traced
from dgjax._space.objective import Outputs
from dgjax._space.reading.loss import ReadOuter
from dgjax._space.space import Space
from dgjax._status import Status

# Traced once for all objectives of one shape.
_init = jax.jit(RowMachine.init, static_argnums=0, inline=True)


class _ReadProgram(Program):
    """Its outputs have the operands that were read as their inner values."""

    def __init__(self, program: Program) -> None:
        super().__init__(program.key, program.types[0])
        self.outer_at = jax.jit(self._outer_at, inline=True)
        jax.eval_shape(self.outer_at, *self.types[:2])  # so that any failure to read shows now

    def _outputs_at(self, x: Array, inputs: Inputs) -> Outputs:
        reading: Any = self.key.graphs.reading
        return reading.outputs(inputs.captured, *inputs.arguments_at(self.key.layout, x))

    def _outer_at(self, inputs: Inputs, x: Array) -> ReadOuter:
        reading: Any = self.key.graphs.reading
        return reading.outer(inputs.captured, *inputs.arguments_at(self.key.layout, x))


class RowProgram:
    """`start` and `advance` are pure, like those of the `Program` that evaluates for it."""

    def __init__(self, program: Program) -> None:
        self.program, self.machine = program, RowMachine(program.machine)
        self.steps = row_steps.steps_for(self.machine)
        reads = program.key.graphs.reading is not None
        self.evaluator = solver_code(_ReadProgram)(program) if reads else program

    @staticmethod
    def of(program: Program) -> "RowProgram | None":
        if not program.machine.method._starts_with_rows:
            return None
        if RowProgram not in program.variants:
            program.variants[RowProgram] = RowProgram(program)
        return program.variants[RowProgram]

    def space_at(self, inputs: Inputs, x0: Array) -> Space:
        """With the terms of a loss that was read, as they are for a run from x0."""
        if not isinstance(self.evaluator, _ReadProgram):
            return inputs.space
        return inputs.space._replace(outer=self.evaluator.outer_at(inputs, x0))

    def start(self, inputs: Inputs, x0: Array, seed: Array) -> RowState:
        space, outputs = self.space_at(inputs, x0), self.evaluator.at(inputs, x0)
        return _init(self.machine, space, x0, outputs, seed)

    @functools.cached_property
    def blank(self) -> tuple[RowState, Info]:
        """The shapes and dtypes of a state and its info."""

        def begin(inputs: Inputs, x0: Array, seed: Array) -> tuple[RowState, Info]:
            state = self.start(inputs, x0, seed)
            return state, row_reporting.info(self.machine, inputs.space, state, Limits(0.0, 0.0, 0))

        return solver_code(jax.eval_shape)(begin, *self.program.types)

    def _swept(self, inputs: Inputs, centre: Array, ends: Array) -> Any:
        if self.machine.shape.gradients:
            return self.evaluator.jacobian_at(inputs, centre)
        return self.evaluator.at_points(inputs, sweep_points(centre, ends))

    def advance(
        self, inputs: Inputs, state: RowState, limits: Limits, ticks: Array, rows: int
    ) -> StateAndInfo:
        """Run up to `ticks` ticks, recording `rows` rows of history, or none.

        A trip of the loop takes a trial and then a sweep, each where it is due, so that the lanes
        of a `vmap` all come to the subproblem together.
        """
        machine, space, first = self.machine, self.space_at(inputs, state.record.x0), state.nit
        setting = machine.setting(space, state.record, limits.tol)

        def goes_on(state: RowState) -> Array:
            running = (
                row_reporting.status(machine, state, limits) == Status.RUNNING
            ) & ~state.unsuited
            return running & (state.nit - first < ticks)

        def noted(state: RowState, history: Any) -> Any:
            row = jnp.where(state.nit > first, state.nit - first - 1, rows)
            write = lambda column, value: column.at[row].set(value, mode="drop")  # noqa: E731
            return history and jax.tree.map(write, history, row_reporting.history_row(space, state))

        def trial(state: RowState) -> RowState:
            outputs = self.evaluator.at(inputs, machine.trial_point(space, state))
            return machine.tell_trial(space, setting, state, outputs)

        def sweep(state: RowState) -> RowState:
            swept = self._swept(inputs, state.method.centre.x, machine.ends(space, state))
            return machine.tell_jacobian(space, setting, state, swept)

        def one_round(carry: tuple[RowState, Any]) -> tuple[RowState, Any]:
            state, history = carry
            state = when(goes_on(state) & ~state.at(Stage.JACOBIAN), trial, state)
            history = noted(state, history)
            state = when(goes_on(state) & state.at(Stage.JACOBIAN), sweep, state)
            state = machine.plan(setting, state)
            return state, noted(state, history)

        def one_tick(carry: tuple[RowState, Any]) -> tuple[RowState, Any]:
            looked = self.tick(inputs, space, self.steps.look(space, carry[0], limits), limits)
            state = looked.held.reached().state
            return state, noted(state, carry[1])

        history = blank_history(rows, machine.shape.dtype) if rows else None
        trip = one_tick if self.program.runs_in_python else one_round
        carry = state, jax.tree.map(jnp.asarray, history)
        state, history = jax.lax.while_loop(lambda carry: goes_on(carry[0]), trip, carry)
        return StateAndInfo(state, row_reporting.info(machine, space, state, limits), history)

    def whole_run(
        self,
        rows: int,
        smooths: bool,
        inputs: Inputs,
        state: RowState,
        later: State | None,
        limits: Limits,
    ) -> StateAndInfo:
        """Both phases in turn, and the state of each. The `later` one is zeros until it begins."""
        state, info, history = self.advance(inputs, state, limits, NO_TICK_LIMIT, rows)
        later = later or jax.tree.map(jnp.zeros_like, self.program.blank[0])

        def carry_on(reached: StateAndInfo) -> StateAndInfo:
            handed = self.machine.hand_over(inputs.space, state.record)
            start = select(reached.state.shared.nfev > 0, reached.state, handed)
            # Under `vmap` the other lanes come along, and should ask for no work.
            status = jnp.where(due, start.shared.status, np.int32(Status.CONVERGED))
            start = start._replace(shared=start.shared._replace(status=status))
            ended = self.program.finish(inputs, start, limits, rows, smooths)
            if history is None:
                return ended
            early = history.nfev >= 0
            join = lambda own, more: jnp.where(early, own, jnp.roll(more, early.sum()))  # noqa: E731
            return ended._replace(history=jax.tree.map(join, history, ended.history))

        due = state.unsuited & ((info.status == Status.RUNNING) | (later.shared.nfev > 0))
        later, info, history = when(due, carry_on, StateAndInfo(later, info, history))
        return StateAndInfo((state, later), info, history)

    @functools.cached_property
    def compiled_whole_run(self) -> Callable[..., StateAndInfo]:
        def run(rows: int, smooths: bool, *arguments: Any) -> StateAndInfo:
            bound = functools.partial(self.whole_run, rows, smooths)
            return self.program.replicated(bound)(*arguments)

        return jax.jit(solver_code(run), static_argnums=(0, 1))

    @functools.cached_property
    def _compiled_swept(self) -> Any:
        return self.program.compile(self.program.replicated(self._swept), **self.program.options)

    def _on_devices(self, fun: Any, inputs: Inputs, *points: Any) -> Any:
        """Every process of a mesh then takes the solver's own steps for itself."""
        if (mesh := self.program.key.mesh) is None:
            return fun(inputs, *points)
        return sharding.fetch(fun(inputs, *sharding.place(points, mesh)))

    @functools.cached_property
    def _compiled_outer(self) -> Any:
        outer_at = self.program.replicated(lambda *given: self.space_at(*given).outer)
        return self.program.compile(outer_at, short=self.machine.values <= SHORT)

    def own_space(self, inputs: Inputs, x0: Any) -> Space:
        """`space_at`, from the host."""
        space = inputs.space if self.program.key.mesh is None else sharding.fetch(inputs.space)
        if self.evaluator is self.program:
            return space
        return space._replace(outer=self._on_devices(self._compiled_outer, inputs, x0))

    def is_refuted(self, inputs: Inputs, x0: Any) -> bool:
        """Whether the terms that were read are known to be no rows, with these data."""
        valid = self.own_space(inputs, x0).outer.valid
        return not is_traced(valid) and not np.asarray(valid)

    def begin(self, inputs: Inputs, space: Space, x0: Any, seed: Any, limits: Limits) -> Looked:
        outputs = self._on_devices(self.evaluator.compiled_at, inputs, x0)
        return self.steps.start(space, x0, outputs, seed, limits)

    @functools.cached_property
    def _nothing_swept(self) -> Any:
        shape, outputs = self.machine.shape, self.evaluator.outputs
        if shape.gradients:
            return jnp.asarray(np.zeros((self.machine.values, shape.n), shape.dtype))
        return jax.tree.map(
            lambda v: jax.device_put(np.zeros((shape.n, *v.shape), v.dtype)), outputs
        )

    def tick(self, inputs: Inputs, space: Space, looked: Looked, limits: Limits) -> Looked:
        """From the host."""
        if Due(*np.asarray(looked.codes).tolist()).wants_jacobian:
            swept = self._on_devices(self._compiled_swept, inputs, looked.centre, looked.ends)
            tried = looked.held.record.best.outputs
        else:
            swept = self._nothing_swept
            tried = self._on_devices(self.evaluator.compiled_at, inputs, looked.trial)
        return self.steps.tell(space, looked.held, limits, tried, swept)


def blank_states(program: Program) -> Mapping[type, Any]:
    """The shapes and dtypes of each kind of state that its runs may be in."""
    rows = RowProgram.of(program)
    early = {} if rows is None else {RowState: rows.blank[0], Record: rows.blank[0].record}
    return early | {State: program.blank[0]}
