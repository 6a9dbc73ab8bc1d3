"""The machine driven by values computed outside JAX, one tick per dispatch."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._driver import memory, plain_data
from dgjax._driver.compiling import compiled, full_precision
from dgjax._driver.limits import Limits, Stopping
from dgjax._driver.machine import Machine, State
from dgjax._driver.run import Frame, Run
from dgjax._driver.watch import Watch
from dgjax._methods.protocol import Method, Shape
from dgjax._numerics.probes import clip
from dgjax._result import Result, Summary
from dgjax._space.layout import Layout
from dgjax._space.objective import Outline, Outputs
from dgjax._space.space import Space
from dgjax._status import Status


def in_float64() -> Any:
    """Scoped to this thread, and never around the user's code."""
    return jax.enable_x64(True)


class _Steps:
    """The compiled halves of the loop. `Outputs.aux` holds each evaluation's number."""

    def __init__(self, machine: Machine) -> None:
        memory.require_fit(machine)
        self.machine = machine
        self.start, self.look, self.tell = map(compiled, (self.initial, self._look, self._tell))

    def initial(
        self, space: Space, x0: Array, pieces: Array, constraints: Array, seed: Array
    ) -> State:
        return self.machine.init(space, x0, Outputs(pieces, constraints, jnp.int32(0)), seed)

    def _look(self, space: Space, state: State, limits: Limits) -> tuple[Summary, Array]:
        points = jax.vmap(lambda index: space.expand(clip(state.probes.point(index), space.box)))
        return self.machine.summary(space, state, limits), points(self._indices())

    @full_precision
    def _tell(
        self, space: Space, state: State, limits: Limits, pieces: Array, constraints: Array
    ) -> Any:
        outputs = Outputs(pieces, constraints, state.nfev + self._indices())
        state = self.machine.tell(space, state, outputs, limits.tol)
        return state, *self._look(space, state, limits), self.machine.record(space, state)

    def _indices(self) -> Array:
        return jnp.arange(self.machine.tick_size, dtype=jnp.int32)


_steps_for = functools.lru_cache(32)(_Steps)


class _NumPyRun(Run):
    """Keeps the leading points' aux, which may be any Python object, on the host."""

    aux: dict[int, Any]

    def present(self, summary: Summary) -> Summary:
        summary = super().present(jax.tree.map(np.array, summary))
        return summary._replace(aux=self.aux.get(int(summary.aux)))

    def snapshot(self) -> Any:
        self.attachments["aux"] = plain_data.encode(self.aux)
        return super().snapshot()


@dataclasses.dataclass
class Exchange:
    """Hands out points and takes in their outputs. The first batch is x0 alone."""

    method: Method
    layout: Layout
    space: Space
    x0: Any
    seed: Any
    stopping: Stopping
    watch: Watch
    history: bool
    pieces: Outline | None = None

    def __post_init__(self) -> None:
        self.run: _NumPyRun | None = None
        self._numbers = self.space._replace(rest=[])
        with in_float64():
            self.points = np.asarray(self._numbers.expand(self.x0))[None]
            # Refuses an oversized problem before its first, perhaps costly, evaluation.
            self._open(1, 0)
            if self.watch.resumed is not None:
                self._resume(self.watch.resumed)

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.run is None else self.run.status

    def each_point(self) -> list[Any]:
        """The points as the user's pytrees, in memory of their own."""
        rows = zip(*self.layout.floats(self.points), strict=True)
        return [self.layout.assemble(floats, self.space.rest) for floats in rows]

    def tell(self, pieces: np.ndarray, constraints: np.ndarray, aux: Sequence[Any] | None) -> None:
        if self.run is None:
            with in_float64():
                run = self._open(pieces.shape[1], constraints.shape[1])
                state = self._steps.start(
                    self._numbers, self.x0, pieces[0], constraints[0], self.seed
                )
            run.aux = {} if aux is None else {0: aux[0]}
            return self._begin(run, state)
        state, summary, points, row = self._step(self.run, pieces, constraints, aux)
        self.points = np.asarray(points)
        self.run.advance_to(state, summary, row if self.history else None)

    def cut_short(
        self, pieces: np.ndarray, constraints: np.ndarray, aux: Sequence[Any] | None
    ) -> Result:
        """The result, counting a batch of which only the first points were evaluated.

        The state is left as it was, so a resumed run evaluates that batch again in full.
        """
        assert self.run is not None
        result, missing = self.run.result(), ((0, len(self.points) - len(pieces)), (0, 0))
        padded = (
            np.pad(values, missing, constant_values=np.inf) for values in (pieces, constraints)
        )
        seen = self.run.present(self._step(self.run, *padded, aux)[1])
        return dataclasses.replace(
            result,
            x=self.layout.assemble(seen.floats, self.space.rest),
            fun=seen.fun,
            aux=seen.aux,
            violation=seen.violation,
            radius=result.radius
            + float(
                np.linalg.norm(
                    self.layout.flatten(seen.floats) - self.layout.flatten(self.run.summary.floats)
                )
            ),
            nfev=result.nfev + len(pieces),
        )

    def _step(self, run: _NumPyRun, pieces: Any, constraints: Any, aux: Any) -> Any:
        shape = run.frame.machine.shape
        if (pieces.shape[1], constraints.shape[1]) != (shape.pieces, shape.constraints):
            raise ValueError(
                f"Every point needs {shape.pieces} value(s) and {shape.constraints} constraint(s), "
                f"as at x0; got {pieces.shape[1]} and {constraints.shape[1]}."
            )
        if aux is not None:
            leaders = {int(point.outputs.aux) for point in (run.state.centre, run.state.best)}
            kept = {number: run.aux.get(number) for number in leaders}
            run.aux = kept | dict(enumerate(aux, int(run.summary.nfev)))
        with in_float64():
            return self._steps.tell(self._numbers, run.state, run.frame.limits, pieces, constraints)

    def _open(self, pieces: int, constraints: int) -> _NumPyRun:
        shape = Shape(
            len(self.x0), pieces, constraints, self.space.box is not None, self.layout.dtype
        )
        self._steps = _steps_for(Machine(self.method, self.layout, shape))
        machine = self._steps.machine
        limits = self.stopping.limits(shape.n, machine.tick_size, shape.dtype)
        return _NumPyRun(
            Frame(machine, self.space, limits, self.pieces), self.watch, self.history, jit=False
        )

    def _resume(self, snapshot: Any) -> None:
        run = self._open(snapshot.described("pieces"), snapshot.described("constraints"))
        shape = run.frame.machine.shape
        outputs = (np.zeros(size, shape.dtype) for size in (shape.pieces, shape.constraints))
        state = run.restore(
            jax.eval_shape(self._steps.initial, self._numbers, self.x0, *outputs, self.seed)
        )
        run.aux = plain_data.decode(snapshot.restore("aux", np.zeros(0, np.uint8)))
        self._begin(run, state)

    def _begin(self, run: _NumPyRun, state: State) -> None:
        with in_float64():
            summary, points = self._steps.look(self._numbers, state, run.frame.limits)
        self.points = np.asarray(points)
        run.advance_to(state, summary, None, ticked=False)
        self.run = run
