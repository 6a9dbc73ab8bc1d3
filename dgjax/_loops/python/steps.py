"""The compiled steps of a run on values from outside JAX. An aux is its evaluation's number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops import code_cache, row_steps
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.loop import Loop
from dgjax._loops.packing import Packed
from dgjax._machine import main_loop, reporting
from dgjax._machine.any_state import StateAndInfo, rows_before
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.main_loop import Measured
from dgjax._machine.row_state import RowState
from dgjax._machine.rows import sweep_points
from dgjax._machine.state import State
from dgjax._numerics.probes import clip, step_inside
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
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
        self._machine, self._limits, rows = _machine_steps(machine), limits, rows_before(machine)
        self._rows = None if rows is None else row_steps.steps_for(rows)

    def start(self, space: Space, x0: Any, outputs: Outputs, seed: Any) -> Asked:
        if self._rows is None or not np.all(np.isfinite(x0)):
            return self.look(space, self._machine.start(space, x0, outputs, seed))
        first = jax.tree.map(lambda rows: np.asarray(rows)[0], outputs)._replace(aux=np.int32(0))
        return self._of_rows(space, self._rows.start(space, x0, first, seed, self._limits))

    def blank(self, stored: Snapshot, space: Space, x0: Any, outputs: Outputs, seed: Any) -> Any:
        """The shapes of the `stored` state. A resumed run has not yet traced its outer."""
        if self._rows is None or not stored.has("rows"):
            return solver_code(jax.eval_shape)(self._machine.initial, space, x0, outputs, seed)
        first = jax.tree.map(lambda rows: rows[0], outputs)._replace(aux=np.int32(0))
        like = solver_code(jax.eval_shape)(self._rows.machine.init, space, x0, first, seed)
        method = like.method
        if outputs.inner is not None:  # which, without its outer, has been taken for a maximum
            method = method._replace(
                differences=method.differences._replace(dormant=None, heights=None)
            )
        held = stored.restore("rows", like._replace(method=method)).method
        return like._replace(method=method._replace(trial=held.trial, duals=held.duals))

    def widened(self, space: Space, state: Any, lengths: np.ndarray | None) -> Any:
        if lengths is not None and isinstance(state, RowState) and self._rows is not None:
            state = jax.device_get(self._rows.hand_over(space, state.record))
        return self._machine.machine.widened(state, lengths)

    def look(self, space: Space, state: Any) -> Asked:
        if isinstance(state, RowState) and self._rows is not None:
            return self._of_rows(space, self._rows.look(space, state, self._limits))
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

    def _of_rows(self, space: Space, looked: row_steps.Looked) -> Asked:
        steps = self._rows
        assert steps is not None
        due, held = row_steps.Due(*np.asarray(looked.codes).tolist()), looked.held
        if due.hands_over:
            handed = self.look(space, steps.hand_over(space, held.record))
            return handed._replace(
                reached=lambda: handed.reached()._replace(history=held.reached().history)
            )
        centre, ends, trial = map(np.asarray, looked[2:])
        shape, expand, slopes = steps.machine.shape, jax.device_get(space.geometry).expand, None
        points = sweep_points(centre, ends) if due.wants_jacobian else trial[None]
        if shape.gradients:
            slopes = Slopes(expand(centre[None]), expand(ends[None]), [due.wants_jacobian])
            points = points[: not due.wants_jacobian]
        size = 1 if shape.gradients else shape.n

        def answer(space: Space, outputs: Outputs, jacobians: Any) -> Asked:
            numbers = int(held.record.nfev) + np.arange(size, dtype=np.int32)
            swept = jax.device_get(outputs)._replace(aux=numbers)
            tried = jax.tree.map(lambda rows: rows[0], swept)
            swept = space.pull_back(jacobians[0]) if shape.gradients else swept
            return self._of_rows(space, steps.tell(space, held, self._limits, tried, swept))

        return Asked(held.reached, due.status, expand(points), slopes, size, None, answer)
