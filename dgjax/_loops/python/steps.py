"""The compiled steps of a run on values from outside JAX. An aux is its evaluation's number."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine import loop as engine
from dgjax._engine.protocol import Problem, Values
from dgjax._engine.states import Progress, StateAndInfo
from dgjax._engine.sweeps import Sweeps, sweep_points
from dgjax._loops import code_cache
from dgjax._loops.compiling import SHORT, compiled, solver_code
from dgjax._loops.loop import Loop
from dgjax._loops.packing import Packed
from dgjax._machine import main_loop, reporting
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.main_loop import Measured
from dgjax._machine.state import State
from dgjax._methods.protocol import Exit
from dgjax._numerics.probes import clip, step_inside
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot


def in_float64() -> Any:
    """Scoped to this thread, and never around the user's code."""
    return jax.enable_x64(True)


class Slopes(NamedTuple):
    """Where the next tick wants Jacobians."""

    points: Any
    nudged: Any  # each entry moved by a step for a difference quotient, inside the box
    wanted: Any


class _Looked(NamedTuple):
    packed: Packed  # the state and its info
    codes: Array  # the status and the phase
    points: Array  # of the next tick
    wanted: Array | None  # which of those to evaluate, unless all
    slopes: Slopes | None = None


class _MachineSteps:
    """A `look` and a `tell` for each loop, which are compiled when a run first reaches it."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.start, self.restart = compiled(self.initial), compiled(self._restarted)
        self.look, self.tell = (
            compiled(f, nested=True, static_argnums=0) for f in (self._look, self._tell)
        )

    def initial(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> State:
        first = jax.tree.map(lambda rows: rows[0], outputs)._replace(aux=jnp.int32(0))
        state, evaluated = self.machine.init(space, x0, first, seed), jnp.all(jnp.isfinite(x0))
        return state._replace(shared=state.shared._replace(nfev=evaluated.astype(jnp.int32)))

    def _restarted(self, space: Space, state: State) -> State:
        return self.machine.restarted(space, state, jnp.array(True))

    def _look(self, loop: Loop, space: Space, state: State, limits: Limits) -> _Looked:
        machine, wanted, slopes = self.machine, None, None
        if loop == Loop.SMOOTHING:
            points = machine.smoothing_points(space, state)[1]
        elif loop == Loop.DESCENT:
            assert state.descent is not None
            points = machine.descent_point(space, state)[None]
            slopes = self._slopes(space, state, points, state.descent.wants_gradient)
        else:
            (probes, skipped), wanted = state.request, machine.wanted(state)
            indices = jnp.arange(machine.tick_size, dtype=jnp.int32)
            points = jax.vmap(lambda index: clip(probes.point(index), space.box))(indices)
            if skipped is not None and skipped.gradients is not None:
                slopes = self._slopes(
                    space, state, clip(probes.bases, space.box), ~skipped.gradients
                )
        info = reporting.info(machine, space, state, limits)
        packed = Packed.of(StateAndInfo(state, info, reporting.history_row(space, state)))
        return _Looked(
            packed, jnp.stack([info.status, state.phase]), space.expand(points), wanted, slopes
        )

    def _slopes(self, space: Space, state: State, points: Array, wanted: Array) -> Slopes:
        steps = self.machine.spacing(space) ** 0.5 * state.shared.extent
        nudged = step_inside(points, steps[None], space.box)
        return Slopes(space.expand(points), space.expand(nudged), jnp.tile(wanted, len(points)))

    def _tell(
        self,
        loop: Loop,
        space: Space,
        packed: Packed,
        limits: Limits,
        outputs: Outputs,
        jacobians: Any,
    ) -> _Looked:
        machine, state, tol = self.machine, packed.tree.state, limits.tol
        numbers = jnp.arange(len(outputs.pieces), dtype=jnp.int32)
        if loop == Loop.MAIN and (wanted := machine.wanted(state)) is not None:
            numbers = jnp.cumsum(wanted, dtype=jnp.int32) - 1
        outputs = outputs._replace(aux=state.shared.nfev + numbers)
        jacobians = None if jacobians is None else jax.vmap(space.pull_back)(jacobians)
        if loop == Loop.SMOOTHING:
            state = machine.tell_smoothing(
                space, *machine.smoothing_points(space, state), outputs, tol
            )
        elif loop == Loop.DESCENT:
            first = jax.tree.map(lambda rows: rows[0], outputs)
            state = machine.tell_descent(space, state, first, jacobians[0, 0], tol)
        else:
            state = main_loop.tell(machine, space, state, Measured(outputs, jacobians), tol)
        return self._look(loop, space, state, limits)


_machine_steps = code_cache.cached(_MachineSteps, 32)


class _Asking(NamedTuple):
    packed: Packed  # the state, its info and its row of the history
    request: Packed  # with the status, the exit and the count of evaluations


class _PhaseSteps:
    """Nothing here depends on the objective but its shape and its outer function."""

    phase = Sweeps()

    def __init__(self, machine: Machine) -> None:
        self.machine, short = machine, machine.shape.values <= SHORT
        self.start, self.tell = (compiled(f, short=short) for f in (self._start, self._tell))
        self.look = compiled(self._look)
        self.hand_over = compiled(functools.partial(engine.hand_over, machine))

    def initial(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> Progress:
        first = jax.tree.map(lambda rows: rows[0], outputs)._replace(aux=jnp.int32(0))
        problem = Problem(self.machine, space, jnp.zeros_like(x0[0]))
        return engine.begin(self.phase, problem, engine.first_record(space, x0, first, seed))

    def _start(self, limits: Limits, space: Space, *origin: Any) -> _Asking:
        return self._look(limits, space, self.initial(space, *origin))

    def _look(self, limits: Limits, space: Space, run: Progress) -> _Asking:
        problem = Problem(self.machine, space, limits.tol)
        reached, request = (
            engine.look(self.phase, problem, run, limits),
            self.phase.ask(problem, run.method),
        )
        codes = reached.info.status, run.method.exit, run.record.nfev
        return _Asking(Packed.of(reached), Packed.of((request, codes)))

    def _tell(self, limits: Limits, space: Space, packed: Packed, values: Values) -> _Asking:
        run = packed.tree.state
        problem = Problem(self.machine, space, limits.tol).with_form(run.record)
        return self._look(limits, space, engine.tick(self.phase, problem, run, values))


_phase_steps = code_cache.cached(_PhaseSteps, 32)


class Asked(NamedTuple):
    """Where a run stands, and what its next tick needs."""

    reached: Callable[[], StateAndInfo]
    status: int
    points: np.ndarray  # in the user's variables
    slopes: Slopes | None
    size: int  # the rows of the outputs that `answer` takes
    places: np.ndarray | None  # of the points among those, unless they come first
    answer: Callable[[Space, Outputs, Any], "Asked"]  # given the Jacobians too


class Steps:
    """All of it runs in float64, and changes nothing that it is given."""

    def __init__(self, machine: Machine, limits: Limits) -> None:
        self._machine, self._limits = _machine_steps(machine), limits
        self._rows = _phase_steps(machine) if machine.method._starts_with_rows else None

    def start(self, space: Space, x0: Any, outputs: Outputs, seed: Any) -> Asked:
        if self._rows is None or not np.all(np.isfinite(x0)):
            return self.look(space, self._machine.start(space, x0, outputs, seed))
        return self._of_rows(space, self._rows.start(self._limits, space, x0, outputs, seed))

    def blank(self, stored: Snapshot, space: Space, x0: Any, outputs: Outputs, seed: Any) -> Any:
        """The shapes of the `stored` state. A resumed run has not yet traced its outer."""
        if self._rows is None or not stored.has("rows"):
            return solver_code(jax.eval_shape)(self._machine.initial, space, x0, outputs, seed)
        like = solver_code(jax.eval_shape)(self._rows.initial, space, x0, outputs, seed)
        method = like.method
        if outputs.inner is not None:  # which, without its outer, has been taken for a maximum
            method = method._replace(
                differences=method.differences._replace(dormant=None, heights=None)
            )
        held = stored.restore("rows", like._replace(method=method)).method
        return like._replace(method=method._replace(trial=held.trial, duals=held.duals))

    def widened(self, space: Space, state: Any, lengths: np.ndarray | None) -> Any:
        if lengths is not None and isinstance(state, Progress) and self._rows is not None:
            state = jax.device_get(self._rows.hand_over(space, state.record))
        return self._machine.machine.widened(state, lengths)

    def look(self, space: Space, state: Any) -> Asked:
        if isinstance(state, Progress) and self._rows is not None:
            return self._of_rows(space, self._rows.look(self._limits, space, state))
        loop = Loop.of(state.phase)
        return self._of_machine(space, self._machine.look(loop, space, state, self._limits), loop)

    def _of_machine(self, space: Space, looked: _Looked, loop: Loop) -> Asked:
        steps, (packed, codes, points, wanted, slopes) = self._machine, looked
        status, phase = np.asarray(codes).tolist()
        if Loop.of(phase) != loop:
            state = packed.tree.state
            return self.look(space, state if loop == Loop.MAIN else steps.restart(space, state))
        places = None if wanted is None else np.flatnonzero(np.asarray(wanted))
        chosen = np.asarray(points) if places is None else np.asarray(points)[places]

        def answer(space: Space, outputs: Outputs, jacobians: Any) -> Asked:
            jacobians = None if slopes is None else jacobians
            told = steps.tell(loop, space, packed, self._limits, outputs, jacobians)
            return self._of_machine(space, told, loop)

        return Asked(lambda: packed.tree, status, chosen, slopes, len(points), places, answer)

    def _of_rows(self, space: Space, asking: _Asking) -> Asked:
        steps, packed = self._rows, asking.packed
        assert steps is not None
        (x, sweeps, ends), (status, exit, nfev) = jax.device_get(asking.request.tree)
        if exit == Exit.UNSUITED and status == Status.RUNNING:
            handed = self.look(space, steps.hand_over(space, packed.tree.state.record))
            return handed._replace(
                reached=lambda: handed.reached()._replace(history=packed.tree.history)
            )
        shape, expand, slopes = steps.machine.shape, jax.device_get(space.geometry).expand, None
        points = sweep_points(x, ends) if sweeps else x[None]
        if shape.gradients:
            slopes = Slopes(expand(x[None]), expand(ends[None]), [sweeps])
            points = points[: int(not sweeps)]
        size = 1 if shape.gradients else shape.n

        def answer(space: Space, outputs: Outputs, jacobians: Any) -> Asked:
            swept = jax.device_get(outputs)._replace(aux=nfev + np.arange(size, dtype=np.int32))
            tried = jax.tree.map(lambda rows: rows[0], swept)
            values = Values(tried, space.pull_back(jacobians[0]) if shape.gradients else swept)
            return self._of_rows(space, steps.tell(self._limits, space, packed, values))

        return Asked(lambda: packed.tree, int(status), expand(points), slopes, size, None, answer)
