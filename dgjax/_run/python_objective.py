"""A plain Python objective as a source of values: in turn, vectorised, or on workers."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dgjax._problem.derivatives import Differentiable, read_jacobian
from dgjax._problem.layout import Layout
from dgjax._problem.objective import Objective
from dgjax._problem.outputs import Constraints, Description, Outputs, copied
from dgjax._run.monitor import Monitor
from dgjax._run.workers import Call, Mapper
from dgjax._status import Status
from dgjax._types import PyTree

Returned = tuple[Any, Any]  # by fun and by constraints, at one point


def _split_rows(name: str, tree: PyTree, count: int) -> list[Any]:
    """A pytree of arrays with a leading axis, as one pytree for each of `count` points."""
    if isinstance(tree, list) and tree and np.isscalar(tree[0]):
        tree = np.asarray(tree)
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.asanyarray(leaf) for leaf in leaves]
    if any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise ValueError(
            f"With vectorized=True, {name} gets {count} points along the first axis and must "
            f"return one entry for each, but returned shape {[leaf.shape for leaf in leaves]}."
        )
    return [jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in range(count)]


def _kept(returned: PyTree) -> Any:
    """A copy, in case the function fills the same array at every call."""
    return returned if returned is None or isinstance(returned, float) else copied(returned)


@dataclasses.dataclass
class PythonObjective:
    """The one gate through which a run calls a Python objective."""

    objective: Objective
    layout: Layout
    inputs_of: Callable[[int], tuple[list[Any], tuple[Any, ...]]]  # x0's other leaves, and the args
    mapper: Callable[[Call], Mapper] | None  # None for one vectorised call on each chunk
    chunk_size: int | None
    monitor: Monitor
    description: Description = Description()

    def __post_init__(self) -> None:
        self._bound = functools.lru_cache(1)(self._bind)

    def _bind(self, problem: int) -> tuple[list[Any], Call, Mapper | None]:
        rest, args = self.inputs_of(problem)
        call = Call(self.objective.fun, self.objective.constraints, args)
        return rest, call, self.mapper and self.mapper(call)

    def _each(self, problem: int, points: np.ndarray) -> Iterator[list[Returned]]:
        """What the functions return, as many points at a time as they take."""
        rest, call, mapper = self._bound(problem)
        step = self.chunk_size or len(points)
        if mapper is not None:
            for returned, constraints in mapper(self.layout.each(points, rest)):
                yield [(_kept(returned), _kept(constraints))]
            return
        for chunk in np.split(points, range(step, len(points), step)):
            returned, constraints = _kept(call(self.layout.unflatten(chunk, rest)))
            values, aux = self.objective.split_aux(returned)
            rows = _split_rows("fun", values, len(chunk))
            limits = list[Any]([None] * len(chunk))
            if self.objective.has_aux:
                rows = list(zip(rows, _split_rows("aux", aux, len(chunk)), strict=True))
            if constraints is not None:
                split = map(_split_rows, Constraints._fields, constraints, [len(chunk)] * 2)
                limits = list(zip(*split, strict=True))
            yield list(zip(rows, limits, strict=True))

    def outputs(self, problem: int, points: np.ndarray) -> Outputs:
        arrived = list[Returned]()
        monitor = self.monitor
        try:
            for some in self._each(problem, points):
                arrived += some
                if monitor.out_of_time and len(arrived) < len(points):
                    monitor.stop = Status.MAX_TIME
                    return self._read(arrived)
        except KeyboardInterrupt:
            if not arrived:
                raise
            monitor.stop = Status.INTERRUPTED
            return self._read(arrived)
        if len(arrived) != len(points):
            raise RuntimeError(
                f"{len(points)} points gave {len(arrived)} values: workers must behave like map, "
                "and fun must not raise StopIteration."
            )
        return self._read(arrived)

    def _read(self, arrived: list[Returned]) -> Outputs:
        objective, dtype = self.objective, self.layout.dtype
        if self.description == Description():
            self.description = objective.describe(*arrived[0], np)
        values = [value for value, _ in arrived if isinstance(value, float | np.floating)]
        with np.errstate(over="ignore"):
            # The common case has nothing to check.
            if (
                objective.constraints is None
                and not objective.has_aux
                and len(values) == len(arrived)
            ):
                return Outputs(np.array(values, dtype)[:, None], np.zeros((len(values), 0)), None)
            rows = [objective.read(*returned, np, dtype) for returned in arrived]
        pieces, constraints, aux, _ = zip(*rows, strict=True)
        if len({(len(row.pieces), len(row.constraints)) for row in rows}) > 1:
            raise ValueError("The number of pieces and of constraints must not depend on x.")
        return Outputs(np.array(pieces), np.array(constraints), aux if objective.has_aux else None)

    def jacobian(self, problem: int, x: np.ndarray, nudged: np.ndarray, rows: int) -> np.ndarray:
        """The user's `jac`, and under it that of the constraints."""
        layout = self.layout
        rest, (_, constraints, args), mapper = self._bound(problem)
        own = read_jacobian(self.objective.jac(layout.unflatten(x, rest), *args), rows, layout, np)
        if constraints is None:
            return own
        if isinstance(constraints.constraints, Differentiable):
            return np.concatenate([own, constraints.constraints.jacobian(x)])

        def values(point: np.ndarray) -> np.ndarray:
            returned = constraints.at(
                layout.unflatten(point if mapper else point[None], rest), *args
            )
            inequalities, equalities = Constraints.flattened(returned, np, layout.dtype)
            return Constraints.rows(inequalities, equalities, np)

        base = values(x)
        quotients = np.zeros((len(base), len(x)))
        for j in np.flatnonzero(nudged != x):
            moved = values(np.where(np.arange(len(x)) == j, nudged, x))
            with np.errstate(all="ignore"):
                quotients[:, j] = (moved - base) / (nudged[j] - x[j])
        return np.concatenate([own, quotients])
