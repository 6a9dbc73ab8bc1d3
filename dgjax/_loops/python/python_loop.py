"""The loop for a plain Python objective: in turn, vectorised, or on workers."""

import copy
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from dgjax._loops import resuming
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.workers import Call, Mapper
from dgjax._methods.protocol import Shape
from dgjax._result import Result
from dgjax._space.derivatives import Differentiable, read_jacobian
from dgjax._space.objective import Constraints, Objective, Outputs, copied
from dgjax._status import Status

Returned = tuple[Any, Any]  # by fun and by constraints, at one point


def _split_rows(name: str, tree: Any, count: int) -> list[Any]:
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
    if not leaves:
        return [tree] * count
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _kept(returned: Any) -> Any:
    """A copy, in case the function fills the same array at every call."""
    if returned is None or isinstance(returned, float):
        return returned
    return copied(returned)


@dataclasses.dataclass
class Evaluator:
    """The one gate for a Python objective."""

    objective: Objective
    call: Call
    mapper: Mapper | None  # None: one vectorised call for each chunk
    chunk_size: int | None

    def collect(self, ask_tell: AskTell, arrived: list[Returned]) -> None:
        """Evaluate what `ask_tell` asks for into `arrived`, or as much as there is time for."""
        monitor, points = ask_tell.monitor, ask_tell.points
        # First, since SciPy's jac=True keeps only its latest value, which is the next one needed.
        ask_tell.take_jacobians(functools.partial(self._jacobian, ask_tell))
        if self.mapper is not None:
            for returned, constraints in self.mapper(ask_tell.each_point()):
                arrived.append((_kept(returned), _kept(constraints)))
                if monitor.out_of_time:
                    return
        else:
            step = self.chunk_size or len(points)
            for first in range(0, len(points), step):
                arrived += self._vectorized(ask_tell, points[first : first + step])
                if monitor.out_of_time:
                    return
        if len(arrived) != len(points):
            raise RuntimeError(
                f"{len(points)} points gave {len(arrived)} values: workers must behave like map, "
                "and fun must not raise StopIteration."
            )

    def at(self, ask_tell: AskTell, points: np.ndarray, arrived: list[Returned]) -> Outputs:
        """At other points than an `ask_tell` wants, which is left as it is."""
        aside = copy.copy(ask_tell)
        aside.points, aside._asked = ask_tell.space.expand(points), None
        self.collect(aside, arrived)
        return aside.through_outer(self.read(aside, arrived)._replace(aux=None))

    def _jacobian(
        self, ask_tell: AskTell, x: np.ndarray, nudged: np.ndarray, shape: Shape
    ) -> np.ndarray:
        """The user's `jac`, and under it that of the constraints."""
        layout, rest, (_, constraints, args) = ask_tell.layout, ask_tell.space.rest, self.call
        returned = self.objective.jac(layout.unflatten(x.copy(), rest), *args)
        rows = read_jacobian(returned, shape.inner or shape.pieces, layout, np)
        if constraints is None:
            return rows
        if isinstance(constraints.constraints, Differentiable):
            return np.concatenate([rows, constraints.constraints.jacobian(x)])

        def values(point: np.ndarray) -> np.ndarray:
            point = point[None] if self.mapper is None else point
            returned = constraints.at(layout.unflatten(point, rest), *args)
            inequalities, equalities = Constraints.flattened(returned, np, layout.dtype)
            return Constraints.rows(inequalities, equalities, np)

        quotients, base = np.zeros((shape.constraints, len(x))), values(x)
        for j in np.flatnonzero(nudged != x):
            moved = values(np.where(np.arange(len(x)) == j, nudged, x))
            with np.errstate(all="ignore"):
                quotients[:, j] = (moved - base) / (nudged[j] - x[j])
        return np.concatenate([rows, quotients])

    def _vectorized(self, ask_tell: AskTell, chunk: np.ndarray) -> list[Returned]:
        returned, constraints = self.call(ask_tell.layout.unflatten(chunk, ask_tell.space.rest))
        values, aux = self.objective.split_aux(_kept(returned))
        rows = _split_rows("fun", values, len(chunk))
        if self.objective.has_aux:
            rows = list(zip(rows, _split_rows("aux", aux, len(chunk)), strict=True))
        if constraints is None:
            return [(row, None) for row in rows]
        pairs = zip(Constraints._fields, _kept(constraints), strict=True)
        limits = zip(*(_split_rows(name, tree, len(chunk)) for name, tree in pairs), strict=True)
        return list(zip(rows, limits, strict=True))

    def read(self, ask_tell: AskTell, arrived: list[Returned]) -> Outputs:
        objective, dtype, sees_pieces = (
            self.objective,
            ask_tell.layout.dtype,
            ask_tell.method._sees_pieces,
        )
        if ask_tell.lacks_description:
            ask_tell.description = objective.describe(*arrived[0], np)
        values = [value for value, _ in arrived if isinstance(value, float | np.floating)]
        plain = objective.constraints is None and not objective.has_aux
        with np.errstate(over="ignore"):
            if plain and len(values) == len(arrived):  # the common case, with nothing to check
                return Outputs(
                    np.array(values, dtype)[:, None], np.zeros((len(values), 0), dtype), None
                )
            rows = [objective.read(*returned, sees_pieces, np, dtype) for returned in arrived]
        pieces, constraints, aux, _ = zip(*rows, strict=True)
        if len({(len(row.pieces), len(row.constraints)) for row in rows}) > 1:
            raise ValueError("The number of pieces and of constraints must not depend on x.")
        return Outputs(np.array(pieces), np.array(constraints), aux if objective.has_aux else None)


def has_changed(stored: AskTell, evaluator: Evaluator) -> bool:
    """Whether f differs from what a resumed run has seen. A start that was refused saw nothing."""
    assert stored.run is not None
    best, info, box = stored.run.state.best, stored.run.info, stored.space.box
    if int(info.status) in (Status.NONFINITE_START, Status.INVALID_INPUT):
        return False

    def values_at(x: np.ndarray) -> np.ndarray:
        outputs = evaluator.at(stored, x if box is None else np.clip(x, *box), [])
        return resuming.shown(jax.tree.map(np.asarray, outputs))

    x, outputs, roughness = jax.tree.map(np.asarray, (*best, info.roughness))
    seen, noise = resuming.shown(outputs)[None], roughness.noise if roughness else 0.0
    return bool(resuming.has_changed(seen, x[None], values_at, noise)[0])


def solve(ask_tell: AskTell, evaluator: Evaluator) -> Result:
    arrived: list[Returned] = []
    try:
        while ask_tell.status == Status.RUNNING:
            evaluator.collect(ask_tell, arrived)
            if len(arrived) < len(ask_tell.points):
                ask_tell.stop(Status.MAX_TIME)
            else:
                outputs, arrived = evaluator.read(ask_tell, arrived) if arrived else None, []
                ask_tell.tell(outputs)
    except KeyboardInterrupt:
        if ask_tell.run is None:
            raise
        ask_tell.stop(Status.INTERRUPTED)
    finally:
        if ask_tell.run is not None:
            ask_tell.run.close()
    return ask_tell.cut_short(evaluator.read(ask_tell, arrived)) if arrived else ask_tell.result()
