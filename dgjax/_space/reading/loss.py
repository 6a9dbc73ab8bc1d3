"""A plain loss, or the pieces of a `FiniteMax`, read as rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.terms import Form
from dgjax._space.layout import Skeleton
from dgjax._space.objective import Outputs
from dgjax._space.reading.dependence import Dependence, repeats
from dgjax._space.reading.form import ADDED, Reader
from dgjax._space.reading.structure import Finder, Structure, by_scalars
from dgjax._space.tracing import Captured, Graph, Source, abstract, trace

# Each is probed by code of its own, which must be compiled.
_MOST_TERMS = 200


class Obstacle(NamedTuple):
    """Why a loss was not read. The `reason` has a place for each of the `nodes`."""

    reason: str
    nodes: tuple[Source, ...] = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ReadOuter:
    """What makes the loss of its operands. It holds numbers, so many losses share one solver."""

    arrays: list[Array]
    valid: Array
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    def form(self, inner: Array) -> Form:
        terms, offset, graph, captured = self.skeleton.fill(self.arrays)
        link = None if graph is None else lambda total: graph(captured, total)
        return Form(terms, lambda values: values, None, self.valid, offset, link)


@dataclasses.dataclass(frozen=True)
class Reading:
    """Of the graph of `JaxObjective.outputs`, whose arguments its functions take."""

    graph: Graph
    structure: Structure
    of_pieces: bool

    @property
    def adds(self) -> bool:
        """Whether a smooth function is added to the terms. It is one more row."""
        return bool(self.structure.affine or self.structure.rest)

    @property
    def size(self) -> int:
        return sum(self.graph.type_of(node).size for node in self.structure.operands) + self.adds

    @property
    def is_one_maximum(self) -> bool:
        found = self.structure
        return [group.top for group in found.groups] == [1] and not found.bends and not self.adds

    def _reader(self, captured: Captured, arguments: Any, known: dict[Source, Any]) -> Reader:
        dtype = self.graph.type_of(self.structure.result).dtype
        return Reader(self.graph, self.structure, captured, arguments, dtype, known)

    def outputs(self, captured: Captured, *arguments: Any) -> Outputs:
        """With the rows' operands as the inner values, from one run of the graph."""
        found = self.structure
        wanted = [*found.operands, *found.affine, *found.rest, *found.masks]
        outputs, values = self.graph.showing(wanted, captured, *arguments)
        reader = self._reader(captured, arguments, dict(zip(wanted, values, strict=True)))
        added = [reader.beside_terms({})[None]] if self.adds else []
        inner = jnp.concatenate(reader.operands({}) + added)
        return outputs._replace(inner=jnp.where(outputs.pieces.max() < jnp.inf, inner, jnp.nan))

    def outer(self, captured: Captured, *arguments: Any) -> ReadOuter:
        reader = self._reader(captured, arguments, {})
        (terms, offset, valid), link = reader.numbers(self.of_pieces), reader.link()
        if link is not None and self.of_pieces:  # which have a row method of their own to go to
            pieces, levels = (
                v.max().astype(offset.dtype) for v in reader.at(self.structure[:2], {})
            )
            value, rate = jax.jvp(link, (levels,), (jnp.ones_like(levels),))
            valid &= jnp.isclose(value, pieces, atol=0) & ~(rate < 0)
        traced = (None, None) if link is None else trace(link, abstract(offset))
        tree = terms + [ADDED] * self.adds, offset, *traced
        skeleton, arrays = Skeleton.of(tree, lambda leaf: hasattr(leaf, "dtype"))
        return ReadOuter(arrays, valid, skeleton)


def _is_reduction(walk: Dependence, node: Source) -> bool:
    return walk.name(node).startswith(("reduce", "dot_general"))


def _is_short_norm(walk: Dependence, node: Source, variables: int) -> bool:
    """With no more entries than there are variables, it is apt to end at zero."""
    if walk.name(node) != "sqrt" or not _is_reduction(walk, total := walk.operands(node)[0]):
        return False
    free = sum(walk.size(("argument", index)) for index in range(variables))
    return walk.size(walk.operands(total)[0]) <= free * walk.size(total)


def _obstacle(walk: Dependence, found: Structure, variables: int) -> Obstacle | None:
    for node in walk.behind(walk.graph.results[1:2]):
        if node in walk.kinked and _is_reduction(walk, node):
            return Obstacle("{} gathers kinks in a constraint; list its pieces instead", (node,))
    for node in walk.behind(found.rest):
        if _is_short_norm(walk, node, variables):
            return Obstacle("{} makes a norm, which has a kink at zero", (node,))
    for node in found.rest:
        if node in walk.kinked:
            kink = next(filter(walk.bends_sharply, walk.behind([node])))
            if kink == node:
                return Obstacle("{} makes no convex term that the row method has", (node,))
            return Obstacle("{} is not linear, and hides the kink of {}", (node, kink))
    unread = walk.behind([found.result], [found.total])
    unread += walk.behind([*found.operands, *found.rest, *found.masks])
    if jump := next(filter(walk.may_jump, unread), None):
        return Obstacle("{} may make the loss jump", (jump,))
    if not found.terms and found.rest:
        return Obstacle("{} is smooth, and is no square", found.rest[:1])
    if not sum(map(walk.size, found.operands)):
        return Obstacle("the loss has no kink and no square")
    if len(found.operands) > _MOST_TERMS:
        return Obstacle(f"the loss has over {_MOST_TERMS} separate terms; put them in one array")
    return None


@by_scalars
def read(graph: Graph, scalars: dict[str, Any], variables: int, of_pieces: bool) -> Any:
    """A `Reading` of the graph's first result, or the `Obstacle` to one."""
    if not graph.is_pure:
        return Obstacle("the loss calls out of JAX, or keeps a state")
    graph = graph.redirected(repeats(graph, scalars, variables))
    walk, result = Dependence(graph, variables), graph.results[0]
    if result not in walk.varies:
        return Obstacle("the loss does not depend smoothly on x")
    finder = Finder(walk, scalars, affine_only=False)
    found = finder.maximum(result) if of_pieces else finder.scalar(result)
    if found is None or (of_pieces and len(found.operands) > _MOST_TERMS):
        return Obstacle("the pieces show no kinks of their own")
    obstacle = None if of_pieces else _obstacle(walk, found, variables)
    return obstacle or Reading(graph, found, of_pieces)
