"""The compiled steps of a run on values from outside JAX. An aux is its evaluation's number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops import code_cache, row_steps
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.packing import Packed
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.phases import StateAndInfo, rows_before
from dgjax._machine.rows import RowState, sweep_points
from dgjax._machine.state import State
from dgjax._numerics.arrays import when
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
    status: Array  # and whether the next tick is a smoothing episode's
    points: Array  # of the next tick
    wanted: Array | None  # which of those to evaluate, unless all
    slopes: Slopes | None = None


class _MachineSteps:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.start, self.look = compiled(self.initial), compiled(self._look)
        self.tell = compiled(self._tell)
        # Compiled only for a rough f.
        self.look_smoothing = compiled(self._look_smoothing)
        self.tell_smoothing = compiled(self._tell_smoothing)

    def initial(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> State:
        first = jax.tree.map(lambda rows: rows[0], outputs)._replace(aux=jnp.int32(0))
        evaluated = jnp.all(jnp.isfinite(x0)).astype(jnp.int32)
        return self.machine.init(space, x0, first, seed)._replace(nfev=evaluated)

    def _look(self, space: Space, state: State, limits: Limits) -> _Looked:
        machine, indices = self.machine, self._indices()
        points = jax.vmap(lambda index: clip(state.probes.point(index), space.box))(indices)
        (packed, status), wanted = self._packed(space, state, limits), machine.wanted(state)
        if not machine.shape.gradients:
            return _Looked(packed, status, space.expand(points), wanted)

        sweeps, skipped = max(machine.batch[0], 1), state.skipped
        sloped = jnp.broadcast_to(skipped is not None and skipped.gradients == 0, sweeps)
        if machine.prelude is not None and state.prelude is not None:
            first, alone = machine.prelude.point(space, state), indices == 0
            points = points.at[0].set(jnp.where(state.in_prelude, first, points[0]))
            wanted = jnp.where(state.in_prelude, alone, True if wanted is None else wanted)
            own = alone[:sweeps] & state.prelude.wants_gradient
            sloped = jnp.where(state.in_prelude, own, sloped)
        bases = points[:: machine.shape.n + 1][:sweeps]
        steps = (machine.opener.spacing(space) ** 0.5 * state.extent)[None]
        nudged = step_inside(bases, steps, space.box)
        slopes = Slopes(space.expand(bases), space.expand(nudged), sloped)
        return _Looked(packed, status, space.expand(points), wanted, slopes)

    def _tell(
        self, space: Space, packed: Packed, limits: Limits, outputs: Outputs, jacobians: Any
    ) -> _Looked:
        machine, state, tol = self.machine, packed.tree.state, limits.tol
        wanted, numbers = machine.wanted(state), self._indices()
        numbers = numbers if wanted is None else jnp.cumsum(wanted, dtype=jnp.int32) - 1
        outputs = outputs._replace(aux=state.nfev + numbers)
        jacobians = None if jacobians is None else jax.vmap(space.pull_back)(jacobians)

        def tell(state: State) -> State:
            taken = jacobians if machine.takes_jacobians else None
            return machine.tell(space, state, outputs, tol, taken)

        if (prelude := machine.prelude) is None:
            return self._look(space, tell(state), limits)
        first, began = jax.tree.map(lambda rows: rows[0], outputs), state.in_prelude
        state = when(began, lambda s: prelude.tell(space, s, first, jacobians[0, 0], tol), state)
        state = when(~began, tell, machine.after_prelude(space, state, began))
        return self._look(space, state, limits)

    def _look_smoothing(self, space: Space, state: State, limits: Limits) -> _Looked:
        assert self.machine.smoothing is not None
        points = self.machine.smoothing.points(space, state)
        return _Looked(*self._packed(space, state, limits), space.expand(points), None)

    def _tell_smoothing(
        self, space: Space, packed: Packed, limits: Limits, outputs: Outputs, jacobians: Any
    ) -> _Looked:
        state = packed.tree.state
        numbers = state.nfev + jnp.arange(len(outputs.pieces), dtype=jnp.int32)
        state = self.machine.tell_smoothing(space, state, outputs._replace(aux=numbers), limits.tol)
        return self._look_smoothing(space, state, limits)

    def _packed(self, space: Space, state: State, limits: Limits) -> tuple[Packed, Array]:
        info, row = self.machine.info(space, state, limits), self.machine.record(space, state)
        status = jnp.stack([info.status, state.episode.smoothing.astype(jnp.int32)])
        return Packed.of(StateAndInfo(state, info, row)), status

    def _indices(self) -> Array:
        return jnp.arange(self.machine.tick_size, dtype=jnp.int32)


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
        return self._of_machine(space, self._machine.look(space, state, self._limits), False)

    def _of_machine(self, space: Space, looked: _Looked, smoothed: bool) -> Asked:
        steps, limits = self._machine, self._limits
        status, smooths = np.asarray(looked.status).tolist()
        if smooths != smoothed:
            look = steps.look_smoothing if smooths else steps.look
            looked = look(space, looked.packed.tree.state, limits)
        packed, _, points, wanted, slopes = looked
        places = None if wanted is None else np.flatnonzero(np.asarray(wanted))
        chosen = np.asarray(points) if places is None else np.asarray(points)[places]

        def answer(space: Space, outputs: Outputs, jacobians: Any) -> Asked:
            tell = steps.tell_smoothing if smooths else steps.tell
            return self._of_machine(space, tell(space, packed, limits, outputs, jacobians), smooths)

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
