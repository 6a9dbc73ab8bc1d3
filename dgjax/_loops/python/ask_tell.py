"""The machine driven by values computed outside JAX, one tick per dispatch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._loops import memory
from dgjax._loops.compiling import compiled, solver_code
from dgjax._loops.monitor import Monitor
from dgjax._loops.python.packing import Packed
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.limits import Limits, Stopping
from dgjax._machine.machine import Machine
from dgjax._machine.state import State, StateAndInfo
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.probes import clip
from dgjax._result import Info, Result
from dgjax._space.layout import Layout
from dgjax._space.objective import Description, Outputs
from dgjax._space.outer import TracedOuter
from dgjax._space.space import Space
from dgjax._status import Status
from dgjax._storage import plain_data
from dgjax._storage.snapshot import INNER, Snapshot


def in_float64() -> Any:
    """Scoped to this thread, and never around the user's code."""
    return jax.enable_x64(True)


class _Looked(NamedTuple):
    packed: Packed  # the state and its info
    status: Array
    points: Array  # of the next tick
    wanted: Array | None  # which of those to evaluate, unless all


class _Steps:
    """The compiled parts of the loop. In the state, an aux is the number of its evaluation."""

    def __init__(self, machine: Machine) -> None:
        memory.require_fit(machine)
        self.machine = machine
        self.start, self.look = compiled(self.initial), compiled(self._look)
        self.tell = compiled(self._tell)

    def initial(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> State:
        first = jax.tree.map(lambda rows: rows[0], outputs)._replace(aux=jnp.int32(0))
        evaluated = jnp.all(jnp.isfinite(x0)).astype(jnp.int32)
        return self.machine.init(space, x0, first, seed)._replace(nfev=evaluated)

    def _look(self, space: Space, state: State, limits: Limits) -> _Looked:
        points = jax.vmap(lambda index: space.expand(clip(state.probes.point(index), space.box)))
        info, row = self.machine.info(space, state, limits), self.machine.record(space, state)
        packed = Packed.of(StateAndInfo(state, info, row))
        return _Looked(packed, info.status, points(self._indices()), self.machine.wanted(state))

    def _tell(self, space: Space, packed: Packed, limits: Limits, outputs: Outputs) -> Any:
        state = packed.tree.state
        wanted, numbers = self.machine.wanted(state), self._indices()
        numbers = numbers if wanted is None else jnp.cumsum(wanted, dtype=jnp.int32) - 1
        outputs = outputs._replace(aux=state.nfev + numbers)
        return self._look(space, self.machine.tell(space, state, outputs, limits.tol), limits)

    def _indices(self) -> Array:
        return jnp.arange(self.machine.tick_size, dtype=jnp.int32)


_steps_for = functools.lru_cache(32)(_Steps)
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

    def __post_init__(self) -> None:
        self.run: _NumPyRun | None = None
        self.description = Description(None)
        self._traced_outer: TracedOuter | None = None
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

    def tell(self, outputs: Outputs) -> None:
        if self.run is not None:
            return self._advance(self.run, self._step(self.run, outputs), ticked=True)
        self._start(self._through_outer(outputs._replace(aux=None))._replace(aux=outputs.aux))

    def _start(self, outputs: Outputs) -> None:
        with in_float64():
            run = self._open(outputs)
            state = self._steps.start(self._numbers, self.x0, outputs._replace(aux=None), self.seed)
        run.aux = {} if outputs.aux is None else {0: outputs.aux[0]}
        self._begin(run, state)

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
        if len(outputs.pieces) < run.spec.machine.tick_size:
            outputs = jax.tree.map(self._among_infinities, outputs)
        outputs = self._through_outer(outputs)
        with in_float64():
            return self._steps.tell(self._numbers, self._packed, self._limits, outputs)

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

    def _through_outer(self, outputs: Outputs) -> Outputs:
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
        whole = np.full((self._steps.machine.tick_size, rows.shape[1]), np.inf, rows.dtype)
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
        shape = Shape(len(self.x0), *sizes, self.space.box is not None, self.layout.dtype, inner)
        self._steps = _steps_for(Machine(self.method, self.layout, shape))
        machine = self._steps.machine
        limits = self.stopping.limits(shape.n, machine.tick_size, shape.dtype)
        spec = ProblemSpec(machine, self.layout, self.space, limits, self.description)
        return _NumPyRun(spec, self.monitor, self.history, jit=False)

    def _resume(self, snapshot: Snapshot) -> None:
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
            looked = self._steps.look(self._numbers, state, self._limits)
        self._advance(run, looked, ticked=False)

    def _advance(self, run: _NumPyRun, looked: _Looked, ticked: bool) -> None:
        packed, status, points, wanted = looked
        places = None if wanted is None else np.flatnonzero(np.asarray(wanted))
        chosen = np.asarray(points) if places is None else np.asarray(points)[places]
        self.run, self._packed, self._wanted, self.points = run, packed, places, chosen
        run.advance_to(lambda: packed.tree, np.asarray(status).item(), ticked)
