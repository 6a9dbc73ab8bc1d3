"""The loop for a plain Python objective: in turn, vectorised, or on workers."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dgjax._driver.ask_tell import Exchange
from dgjax._driver.workers import Call, Mapper
from dgjax._result import Result
from dgjax._space.objective import Objective, Outline, Outputs
from dgjax._status import Status


def split_rows(name: str, tree: Any, count: int) -> list[Any]:
    """A pytree of arrays with a leading axis, as one pytree for each of `count` points."""
    tree = np.asarray(tree) if isinstance(tree, list) and np.ndim(tree[:1]) == 1 else tree
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.asarray(leaf) for leaf in leaves]
    if any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise ValueError(
            f"With vectorized=True, {name} gets {count} points along the first axis and must return "
            f"one entry for each, but returned shape {[leaf.shape for leaf in leaves]}."
        )
    return [structure.unflatten([leaf[row] for leaf in leaves]) for row in range(count)]


@dataclasses.dataclass
class Evaluator:
    """The one gate for a Python objective."""

    objective: Objective
    call: Call
    mapper: Mapper | None  # None: one vectorised call for each chunk
    chunk_size: int | None

    def outputs(self, exchange: Exchange) -> Iterator[Outputs]:
        """The outputs at the points that `exchange` asks for, as they arrive."""
        layout, sees_pieces = exchange.layout, exchange.method._sees_pieces
        for returned, constraints in self._returns(exchange):
            if sees_pieces and exchange.run is None:
                exchange.pieces = Outline.of(self.objective.split_aux(returned)[0])
            yield self.objective.read(returned, constraints, sees_pieces, np, layout.dtype)

    def _returns(self, exchange: Exchange) -> Iterator[tuple[Any, Any]]:
        layout, rest, points = exchange.layout, exchange.space.rest, exchange.points
        if self.mapper is not None:
            yield from self.mapper(exchange.each_point())
            return
        step = self.chunk_size or len(points)
        for chunk in np.split(points, range(step, len(points), step)):
            returned, constraints = self.call(layout.unflatten(chunk, rest))
            values, aux = self.objective.split_aux(returned)
            values = split_rows("fun", values, len(chunk))
            if self.objective.has_aux:
                values = list(zip(values, split_rows("aux", aux, len(chunk)), strict=True))
            yield from zip(values, split_rows("constraints", constraints, len(chunk)), strict=True)

    def stack(self, outputs: list[Outputs]) -> tuple[np.ndarray, np.ndarray, Any]:
        pieces, constraints, aux = zip(*outputs, strict=True)
        try:
            return np.array(pieces), np.array(constraints), aux if self.objective.has_aux else None
        except ValueError:
            raise ValueError(
                "The number of pieces and of constraints must not depend on x."
            ) from None


def solve(exchange: Exchange, evaluator: Evaluator) -> Result:
    arrived: list[Outputs] = []
    try:
        while exchange.status == Status.RUNNING:
            if not np.all(np.isfinite(exchange.points)):
                exchange.tell(
                    np.full((1, 1), np.nan, exchange.layout.dtype),
                    np.zeros((1, 0), exchange.layout.dtype),
                    None,
                )
                continue
            for outputs in evaluator.outputs(exchange):
                arrived.append(outputs)
                if exchange.watch.out_of_time and len(arrived) < len(exchange.points):
                    assert exchange.run is not None
                    exchange.run.stop(Status.MAX_TIME)
                    break
            else:
                if len(arrived) != len(exchange.points):
                    raise RuntimeError(
                        f"{len(exchange.points)} points gave {len(arrived)} values: workers must "
                        "behave like map, and fun must not raise StopIteration."
                    )
                batch, arrived = evaluator.stack(arrived), []
                exchange.tell(*batch)
    except KeyboardInterrupt:
        if exchange.run is None:
            raise
        exchange.run.stop(Status.INTERRUPTED)
    finally:
        if exchange.run is not None:
            exchange.run.close()
    assert exchange.run is not None
    return exchange.cut_short(*evaluator.stack(arrived)) if arrived else exchange.run.result()
