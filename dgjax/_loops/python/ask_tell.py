"""The machine driven by values computed outside JAX, one tick per dispatch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops import code_cache, memory
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.monitor import Monitor
from dgjax._loops.python.packing import Packed
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.limits import Limits, Stopping
from dgjax._machine.machine import Machine
from dgjax._machine.state import State, StateAndInfo
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.arrays import when
from dgjax._numerics.probes import clip, step_inside
from dgjax._result import Info, Result
from dgjax._space.layout import Layout
from dgjax._space.objective import Description, Outputs
from dgjax._space.outer import TracedOuter
from dgjax._space.space import Space
from dgjax._status import Status
from dgjax._storage import plain_data
from dgjax._storage.snapshot import INNER, PARTS, Snapshot


def in_float64() -> Any:
    """Scoped to this thread, and never around the user's code."""
    return jax.enable_x64(True)


class _Slopes(NamedTuple):
    """Where the next tick wants Jacobians."""

    points: Any
    nudged: Any  # each entry moved by a step for a difference quotient, inside the box
    wanted: Any


class _Looked(NamedTuple):
    packed: Packed  # the state and its info
    status: Array  # and whether the next tick is a smoothing episode's
    points: Array  # of the next tick
    wanted: Array | None  # which of those to evaluate, unless all
    slopes: _Slopes | None = None


class _Steps:
    """The compiled parts of the loop. In the state, an aux is the number of its evaluation."""

    def __init__(self, machine: Machine) -> None:
        memory.require_fit(machine)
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
        slopes = _Slopes(space.expand(bases), space.expand(nudged), sloped)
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


_steps_for = code_cache.cached(_Steps, 32)
_apply_outer = jax.jit(solver_code(TracedOuter.applied))


class _NumPyRun(Run):
    """Keeps the leading points' aux, which may be any Python object, on the host."""

    aux: dict[int, Any]

    def present(self, info: Info) -> Info:
        info = super().present(jax.tree.map(np.array, info))
        return info._replace(aux=self.aux.get(int(info.aux)))

    def attachments(self) -> dict[str, Any]:
        aux = plain_data.encode({n: self.aux[n] for n in self.leaders() if n in self.aux})
        return {"aux": aux, "equalities": np.int32(self.spec.description.equalities)}

    def leaders(self) -> set[int]:
        return {int(point.outputs.aux) for point in (self.state.centre, self.state.best)}


@dataclasses.dataclass
class AskTell:
    """Hands out points and takes in their outputs. The first batch is x0 alone."""

    method: Method
    layout: Layout
    space: Space
    x0: Any
    seed: Any
    stopping: Stopping
    monitor: Monitor
    history: bool
    outer: Callable[[Any], Any] | None = None  # then it is told the inner values, as the pieces
    gradients: bool = False  # then it wants them by `take_jacobians`

    def __post_init__(self) -> None:
        self.run: _NumPyRun | None = None
        self.description = Description(None)
        self._traced_outer: TracedOuter | None = None
        self._slopes: _Slopes | None = None
        self._jacobians: np.ndarray | None = None
        self._smooths = False
        self._numbers = self.space._replace(rest=[])
        self.points = self.space.expand(self.x0)[None]
        with in_float64():
            # Refuses an oversized problem before its first, perhaps costly, evaluation.
            self._open(self._blank_outputs(1, 0, 1))
            if self.monitor.resumed is not None:
                self._resume(self.monitor.resumed)
        if self.run is None and not np.all(np.isfinite(self.x0)):
            self._start(self._blank_outputs(1, 0, 1))

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.run is None else self.run.status

    @property
    def machine(self) -> Machine:
        return self._steps.machine

    @property
    def lacks_description(self) -> bool:
        """Set `description` before the next `tell`. A checkpoint does not hold all of it."""
        return self.run is None or (self.outer is not None and self._traced_outer is None)

    def each_point(self) -> list[Any]:
        """The points as the user's pytrees, in memory of their own."""
        floats = self.layout.floats(self.points)
        is_array = jax.tree_util.treedef_is_leaf(self.layout.skeleton.structure)
        if is_array and not self.layout.labels[0]:
            return list(floats[0])
        return [self.layout.assemble(row, self.space.rest) for row in zip(*floats, strict=True)]

    def take_jacobians(self, jacobian: Callable[[np.ndarray, np.ndarray, Shape], Any]) -> None:
        """Call `jacobian(point, nudged, shape)` wherever the next `tell` needs one."""
        if self._slopes is None:
            return
        machine, (points, nudged, wanted) = self._steps.machine, map(np.asarray, self._slopes)
        found = np.zeros((len(points), machine.jacobian_rows, points.shape[1]), points.dtype)
        for index in np.flatnonzero(wanted):
            found[index] = jacobian(points[index].copy(), nudged[index], machine.shape)
        self._jacobians = found

    def tell(self, outputs: Outputs) -> None:
        if self.run is not None:
            return self._advance(self.run, self._step(self.run, outputs), ticked=True)
        self._start(self.through_outer(outputs._replace(aux=None))._replace(aux=outputs.aux))

    def _start(self, outputs: Outputs) -> None:
        with in_float64():
            run = self._open(outputs)
            state = self._steps.start(self._numbers, self.x0, outputs._replace(aux=None), self.seed)
        run.aux = {} if outputs.aux is None else {0: outputs.aux[0]}
        self._begin(run, state)

    def carry_on(self, stopping: Stopping, monitor: Monitor, lengths: np.ndarray | None) -> None:
        """Under new limits; with `lengths`, as `Machine.widened`."""
        run, shape = self.run, self.machine.shape
        assert run is not None
        limits = stopping.limits(shape.n, self.machine.tick_size, shape.dtype)
        run.spec = dataclasses.replace(run.spec, limits=limits)
        self.stopping, self.monitor, run.monitor = stopping, monitor, monitor
        self._begin(run, self.machine.widened(run.state, lengths))

    def stop(self, status: Status) -> None:
        assert self.run is not None
        self.run.stop(status)

    def result(self) -> Result:
        if self.run is None:
            raise RuntimeError("There is no result before the first tell().")
        return self.run.result()

    def cut_short(self, outputs: Outputs) -> Result:
        """The result, counting a batch of which only the first points were evaluated.

        The state is left as it was, so a resumed run evaluates that batch again in full.
        """
        assert self.run is not None
        result, count = self.run.result(), len(outputs.pieces)
        seen = self.run.present(self._step(self.run, outputs).packed.tree.info)
        moved = self.layout.flatten(seen.floats) - self.layout.flatten(self.run.info.floats)
        return dataclasses.replace(
            result,
            x=self.layout.assemble(seen.floats, self.space.rest),
            fun=seen.fun,
            aux=seen.aux,
            violation=seen.violation,
            radius=result.radius + float(np.linalg.norm(moved)),
            nfev=result.nfev + count,
        )

    def _step(self, run: _NumPyRun, outputs: Outputs) -> _Looked:
        self._check_widths(run.spec.machine.shape, outputs)
        if outputs.aux is not None:
            kept = {number: run.aux.get(number) for number in run.leaders()}
            run.aux = kept | dict(enumerate(outputs.aux, int(run.info.nfev)))
        outputs = outputs._replace(aux=None)
        if len(outputs.pieces) < self._tick_size:
            outputs = jax.tree.map(self._among_infinities, outputs)
        outputs = self.through_outer(outputs)
        with in_float64():
            return (self._steps.tell_smoothing if self._smooths else self._steps.tell)(
                self._numbers, self._packed, self._limits, outputs, self._jacobians
            )

    def _check_widths(self, shape: Shape, outputs: Outputs) -> None:
        values = shape.inner or shape.pieces
        if self.outer is not None and not shape.inner:  # the machine sees only their total
            assert self.description.pieces is not None
            values = sum(self.description.pieces.sizes)
        given = outputs.pieces.shape[1], outputs.constraints.shape[1]
        if given != (values, shape.constraints):
            raise ValueError(
                f"Every point needs {values} value(s) and {shape.constraints} constraint(s), "
                f"as at x0; got {given[0]} and {given[1]}."
            )

    def through_outer(self, outputs: Outputs) -> Outputs:
        if self.outer is None:
            return outputs
        with in_float64():
            if self._traced_outer is None:
                assert self.description.pieces is not None
                seen, dtype = self.method._sees_inner, self.layout.dtype
                traced = TracedOuter.of(self.outer, self.description.pieces, dtype, seen)
                self._traced_outer = jax.device_put(traced)
                self._numbers = self._numbers._replace(outer=self._traced_outer if seen else None)
            return _apply_outer(self._traced_outer, outputs)

    @property
    def _tick_size(self) -> int:
        return len(self.points) if self._smooths else self._steps.machine.tick_size

    def _among_infinities(self, rows: np.ndarray) -> np.ndarray:
        """A row for every point of the tick, evaluated or not."""
        whole = np.full((self._tick_size, rows.shape[1]), np.inf, rows.dtype)
        places = np.s_[: len(rows)] if self._wanted is None else self._wanted[: len(rows)]
        whole[places] = rows
        return whole

    def _blank_outputs(self, pieces: int, constraints: int, inner: int) -> Outputs:
        zeros = functools.partial(np.zeros, dtype=self.layout.dtype)
        seen = zeros((1, inner)) if self.method._sees_inner else None
        return Outputs(np.nan + zeros((1, pieces)), zeros((1, constraints)), None, seen)

    def _open(self, outputs: Outputs) -> _NumPyRun:
        sizes = outputs.pieces.shape[1], outputs.constraints.shape[1]
        inner = 0 if outputs.inner is None else outputs.inner.shape[1]
        bounded, dtype = self.space.box is not None, self.layout.dtype
        shape = Shape(len(self.x0), *sizes, bounded, dtype, inner, self.gradients)
        self._steps = _steps_for(Machine(self.method, self.layout, shape))
        machine = self._steps.machine
        limits = self.stopping.limits(shape.n, machine.tick_size, shape.dtype)
        spec = ProblemSpec(machine, self.layout, self.space, limits, self.description)
        return _NumPyRun(spec, self.monitor, self.history, jit=False)

    def _resume(self, snapshot: Snapshot) -> None:
        if snapshot.described(PARTS) != 0:
            raise ValueError("resume: the checkpoint is from another problem; it holds many runs.")
        blank = self._blank_outputs(*map(snapshot.described, ("pieces", "constraints", INNER)))
        self.description = Description(None, int(snapshot.arrays.get("equalities", 0)))
        run = self._open(blank)
        inputs = (self._numbers, self.x0, blank, self.seed)
        state = run.restore(solver_code(jax.eval_shape)(self._steps.initial, *inputs))
        run.aux = plain_data.decode(snapshot.restore("aux", np.zeros(0, np.uint8)))
        self._begin(run, state)

    def _begin(self, run: _NumPyRun, state: State) -> None:
        with in_float64():
            self._limits, self._numbers = jax.device_put((run.spec.limits, self._numbers))
        self._advance(run, self._look(self._smooths, state), ticked=False)

    def _look(self, smooths: bool, state: State) -> _Looked:
        look = self._steps.look_smoothing if smooths else self._steps.look
        with in_float64():
            return look(self._numbers, state, self._limits)

    def _advance(self, run: _NumPyRun, looked: _Looked, ticked: bool) -> None:
        status, smooths = np.asarray(looked.status).tolist()
        if smooths != self._smooths:
            looked = self._look(smooths, looked.packed.tree.state)
        packed, _, points, wanted, self._slopes = looked
        places = None if wanted is None else np.flatnonzero(np.asarray(wanted))
        chosen = np.asarray(points) if places is None else np.asarray(points)[places]
        self.run, self._packed, self._wanted, self.points = run, packed, places, chosen
        self._smooths = bool(smooths)
        run.advance_to(lambda: packed.tree, status, ticked)
