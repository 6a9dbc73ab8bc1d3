"""The machine driven by values computed outside JAX, one tick per dispatch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dgjax._loops import memory
from dgjax._loops.compiling import solver_code
from dgjax._loops.monitor import Monitor
from dgjax._loops.python.steps import Asked, Steps, in_float64
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.limits import Stopping
from dgjax._machine.machine import Machine
from dgjax._machine.state import State
from dgjax._methods.protocol import Method, Shape
from dgjax._result import Info, Result
from dgjax._space.layout import Layout
from dgjax._space.objective import Description, Outputs
from dgjax._space.outer import TracedOuter
from dgjax._space.space import Space
from dgjax._status import Status
from dgjax._storage import plain_data
from dgjax._storage.snapshot import INNER, PARTS, Snapshot

_apply_outer = jax.jit(solver_code(TracedOuter.applied))


class _NumPyRun(Run):
    """Keeps the leading points' aux, which may be any Python object, on the host."""

    aux: dict[int, Any]

    def present(self, info: Info) -> Info:
        info = super().present(jax.tree.map(np.array, info))
        return info._replace(aux=self.aux.get(int(info.aux)))

    def on_device(self, arrays: Any) -> Any:
        return arrays

    def attachments(self) -> dict[str, Any]:
        aux = plain_data.encode({n: self.aux[n] for n in self.leaders() if n in self.aux})
        return {"aux": aux, "equalities": np.int32(self.spec.description.equalities)}

    def leaders(self) -> set[int]:
        state = self.state
        centre = state.shared.centre if isinstance(state, State) else state.best
        return {int(point.outputs.aux) for point in (centre, state.best)}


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
    checksum: np.ndarray | None = None  # of the args

    def __post_init__(self) -> None:
        self.run: _NumPyRun | None = None
        self.description = Description(None)
        self._traced_outer: TracedOuter | None = None
        self._asked: Asked | None = None
        self._jacobians: np.ndarray | None = None
        self._numbers = self.space._replace(rest=[])
        self.points = self.space.expand(self.x0)[None]
        with in_float64():
            # Refuses an oversized problem before its first, perhaps costly, evaluation.
            self._open(self._blank_outputs(1, 0, 1))
            if self.monitor.resumed is not None:
                self._resume(self.monitor.resumed)
        if self.run is None and not (np.all(np.isfinite(self.x0)) and self.space.is_valid()):
            self._start(self._blank_outputs(1, 0, 1))

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.run is None else self.run.status

    @property
    def machine(self) -> Machine:
        return self._machine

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
        if self._asked is None or self._asked.slopes is None:
            return
        machine, (points, nudged, wanted) = self._machine, map(np.asarray, self._asked.slopes)
        found = np.zeros((len(points), machine.jacobian_rows, points.shape[1]), points.dtype)
        for index in np.flatnonzero(wanted):
            found[index] = jacobian(points[index].copy(), nudged[index], machine.shape)
        self._jacobians = found

    def tell(self, outputs: Outputs | None) -> None:
        """None, if the tick asks for a Jacobian alone."""
        if outputs is None:
            shape = self._machine.shape
            empty = np.zeros((0, shape.inner or shape.pieces), shape.dtype)
            outputs = Outputs(empty, np.zeros((0, shape.constraints), shape.dtype), None)
        if self.run is not None:
            return self._advance(self.run, self._step(self.run, outputs), ticked=True)
        self._start(self.through_outer(outputs._replace(aux=None))._replace(aux=outputs.aux))

    def _start(self, outputs: Outputs) -> None:
        with in_float64():
            run = self._open(outputs)
            steps = self._steps(run)
            asked = steps.start(self._numbers, self.x0, outputs._replace(aux=None), self.seed)
        run.aux = {} if outputs.aux is None else {0: outputs.aux[0]}
        self._advance(run, asked, ticked=False)

    def carry_on(self, stopping: Stopping, monitor: Monitor, lengths: np.ndarray | None) -> None:
        """Under new limits; with `lengths`, as `Machine.widened`."""
        run, shape = self.run, self.machine.shape
        assert run is not None
        limits = stopping.limits(shape.n, self.machine.tick_size, shape.dtype)
        run.spec = dataclasses.replace(run.spec, limits=limits)
        self.stopping, self.monitor, run.monitor = stopping, monitor, monitor
        self._begin(run, run.state, lengths)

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
        seen = self.run.present(self._step(self.run, outputs).reached().info)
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

    def _step(self, run: _NumPyRun, outputs: Outputs) -> Asked:
        assert self._asked is not None
        self._check_widths(run.spec.machine.shape, outputs)
        if outputs.aux is not None:
            kept = {number: run.aux.get(number) for number in run.leaders()}
            run.aux = kept | dict(enumerate(outputs.aux, int(run.info.nfev)))
        outputs = outputs._replace(aux=None)
        if len(outputs.pieces) < self._asked.size:
            outputs = jax.tree.map(self._among_infinities, outputs)
        outputs = self.through_outer(outputs)
        with in_float64():
            return self._asked.answer(self._numbers, outputs, self._jacobians)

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

    def _among_infinities(self, rows: np.ndarray) -> np.ndarray:
        """A row for every point of the tick, evaluated or not."""
        assert self._asked is not None
        whole, places = (
            np.full((self._asked.size, rows.shape[1]), np.inf, rows.dtype),
            self._asked.places,
        )
        whole[np.s_[: len(rows)] if places is None else places[: len(rows)]] = rows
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
        self._machine = machine = Machine(self.method, self.layout, shape)
        memory.require_fit(machine)
        limits = self.stopping.limits(shape.n, machine.tick_size, shape.dtype)
        spec = ProblemSpec(
            machine, self.layout, self.space, limits, self.description, self.checksum
        )
        return _NumPyRun(spec, self.monitor, self.history, jit=False)

    def _resume(self, snapshot: Snapshot) -> None:
        if snapshot.described(PARTS) != 0:
            raise ValueError("resume: the checkpoint is from another problem; it holds many runs.")
        blank = self._blank_outputs(*map(snapshot.described, ("pieces", "constraints", INNER)))
        self.description = Description(None, int(snapshot.arrays.get("equalities", 0)))
        run = self._open(blank)
        run.spec.require_match(snapshot, jit=False)
        state = run.restore(
            self._steps(run).blank(snapshot, self._numbers, self.x0, blank, self.seed)
        )
        run.aux = plain_data.decode(snapshot.restore("aux", np.zeros(0, np.uint8)))
        self._begin(run, state)

    def _steps(self, run: _NumPyRun) -> Steps:
        limits, self._numbers = jax.device_put((run.spec.limits, self._numbers))
        return Steps(self._machine, limits)

    def _begin(self, run: _NumPyRun, state: Any, lengths: np.ndarray | None = None) -> None:
        with in_float64():
            steps = self._steps(run)
            asked = steps.look(self._numbers, steps.widened(self._numbers, state, lengths))
        self._advance(run, asked, ticked=False)

    def _advance(self, run: _NumPyRun, asked: Asked, ticked: bool) -> None:
        self.run, self._asked, self.points = run, asked, asked.points
        run.advance_to(asked.reached, asked.status, ticked)
