"""A plain loss, or the pieces of a `FiniteMax`, read as terms for the row method.

`dependence.py` finds which arrays of the trace are affine in x and which have kinks. `structure.py`
walks back from the result to find the terms. This module decides whether what they have found is
worth the row method, and whether forward mode gives its true Jacobians. None of that needs the
data, which `form.py` brings in later.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.jaxprs import bind
from dgjax._problem.outputs import Outputs
from dgjax._problem.reading.dependence import Dependence, repeats
from dgjax._problem.reading.form import Reader
from dgjax._problem.reading.structure import Finder, Structure, by_scalars
from dgjax._problem.tracing import Captured, Graph, Source

# Each is probed by code of its own, which must be compiled.
_MOST_TERMS = 200


class Obstacle(NamedTuple):
    """Why a loss was not read. The `reason` has a place for each of the `nodes`."""

    reason: str
    nodes: tuple[Source, ...] = ()


@dataclasses.dataclass(frozen=True)
class Reading:
    """Of the graph of `JaxObjective.outputs`, whose arguments its functions take."""

    graph: Graph
    structure: Structure
    of_pieces: bool
    is_exact: bool  # forward mode gives the derivatives of its operands and constraints
    is_affine: bool  # all of those are
    has_affine_term: bool
    is_constrained: bool
    is_masked: bool  # some rows may hold missing data
    feeds: tuple[Source, ...]  # the affine arrays of which the rest is a function
    # The steps that might make a NaN that a mask would take for missing data.
    risky: frozenset[int]
    has_kinks: bool  # its operands or its constraints do

    @property
    def adds(self) -> bool:
        """Whether a smooth function is added to the terms. It is one more row."""
        return bool(self.structure.affine or self.structure.rest)

    @property
    def size(self) -> int:
        nodes = *self.structure.operands, *self.feeds
        return sum(self.graph.type_of(node).size for node in nodes) + self.adds

    @property
    def is_one_maximum(self) -> bool:
        found = self.structure
        return [group.top for group in found.groups] == [1] == [1] * len(
            found.terms
        ) and not self.adds

    @property
    def is_affine_fit(self) -> bool:
        """Whether all its terms are of affine operands, and of kinds that should be convex."""
        found = self.structure
        is_robust = any(term.is_even for term in found.smooth)
        return self.is_affine and found.total == found.result and not found.rest and not is_robust

    def masks(self, captured: Captured, arguments: Any) -> dict[Source, Array]:
        """As the data alone would have them: a step with finite operands gives a finite result."""

        def apply(step: int, operands: list[Any]) -> list[Any]:
            results = bind(self.graph.steps[step][0], operands)
            return (
                [_healed(result, operands) for result in results] if step in self.risky else results
            )

        masks = self.structure.masks
        return dict(
            zip(masks, self.graph.part(masks, {}, captured, *arguments, apply=apply), strict=True)
        )

    def reader(
        self, captured: Captured, arguments: Any, known: dict[Source, Any] | None = None
    ) -> Reader:
        dtype = self.graph.type_of(self.structure.result).dtype
        known = self.masks(captured, arguments) if known is None else known
        return Reader(self.graph, self.structure, captured, arguments, dtype, known)

    def showing(
        self,
        wanted: Sequence[Source],
        captured: Captured,
        arguments: Any,
        given: dict[Source, Array] | None = None,
        masks: dict[Source, Array] | None = None,
    ) -> tuple[Outputs, list[Array]]:
        """As `Graph.showing`. Only NaN in the data is missing: a row lost later fails f."""
        if not self.risky:
            return self.graph.showing(wanted, captured, *arguments, given=given)
        masks = masks or self.masks(captured, arguments)
        outputs, found = self.graph.showing([*wanted, *masks], captured, *arguments, given=given)
        pairs = zip(found[len(wanted) :], masks.values(), strict=True)
        lost = jnp.any(jnp.stack([jnp.any(seen != mask) for seen, mask in pairs]))
        return outputs._replace(pieces=jnp.where(lost, jnp.inf, outputs.pieces)), found[
            : len(wanted)
        ]


def _healed(result: Array, operands: list[Any]) -> Array:
    """One in place of any entry that is not finite, though what it was made of is."""
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return result
    each = (v if v.shape == result.shape else v.all() for v in map(jnp.isfinite, operands))
    return jnp.where(functools.reduce(jnp.logical_and, each, ~jnp.isfinite(result)), 1, result)


def _is_reduction(walk: Dependence, node: Source) -> bool:
    return walk.name(node).startswith(("reduce", "dot_general"))


def _is_short_norm(walk: Dependence, node: Source, variables: int) -> bool:
    """With no more entries than there are variables, it is apt to end at zero."""
    if walk.name(node) != "sqrt" or not _is_reduction(walk, total := walk.operands(node)[0]):
        return False
    free = sum(walk.size(("argument", index)) for index in range(variables))
    return walk.size(walk.operands(total)[0]) <= free * walk.size(total)


def _obstacle(walk: Dependence, found: Structure, variables: int, exact: bool) -> Obstacle | None:
    """The first reason why the row method would do no better than a black box, if there is any."""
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
    is_softmax = exact and any(map(walk.is_sum_of_exponentials, walk.behind(found.rest)))
    if not found.terms and found.rest and not is_softmax:
        return Obstacle("{} is smooth, and is no square", found.rest[:1])
    if not sum(map(walk.size, found.operands)) and not is_softmax:
        return Obstacle("the loss has no kink and no square")
    if len(found.operands) > _MOST_TERMS:
        return Obstacle(f"the loss has over {_MOST_TERMS} separate terms; put them in one array")
    return None


def reading_of(walk: Dependence, found: Structure, of_pieces: bool, exact: bool) -> Reading:
    constraints = walk.graph.results[1]
    behind = walk.behind(found.rest)
    bases = [bend.base for bend in found.bends if bend.base is not None]
    curved = [step for step in behind if step not in walk.affine] if exact else []
    feeds = [
        operand for step in curved for operand in walk.operands(step) if operand in walk.affine
    ]
    varying = walk.varying([*found.operands, *bases, constraints])
    selects = (step for step in walk.behind([found.total]) if walk.name(step) == "select_n")
    tested = [operand for mask in found.masks for operand in walk.operands(mask)]
    return Reading(
        walk.graph,
        found,
        of_pieces,
        is_exact=exact,
        is_affine=walk.affine >= set(varying),
        has_affine_term=bool(found.affine) or not walk.affine.isdisjoint(found.operands),
        is_constrained=walk.size(constraints) > 0,
        is_masked=any(map(walk.is_linear, selects)),
        feeds=tuple(dict.fromkeys(feeds)),
        has_kinks=not walk.kinked.isdisjoint([*found.operands, constraints]),
        risky=frozenset(step[1] for step in walk.behind(tested) if walk.may_fail(step)),
    )


def _is_exact(walk: Dependence, found: Structure) -> bool:
    nodes = [*found.operands, *found.affine, *found.rest, walk.graph.results[1]]
    results = [term.result for term in found.terms]
    return walk.has_exact_slopes(nodes) and not any(map(walk.misleads, walk.behind(results)))


@by_scalars
def read(
    graph: Graph, scalars: dict[str, Any], variables: int, of_pieces: bool, exact: bool = False
) -> Any:
    """A `Reading` of the graph's first result, or the `Obstacle` to one.

    It is `exact` only if that is asked for and the trace allows it.
    """
    if not graph.is_pure:
        return Obstacle("the loss calls out of JAX, or keeps a state")
    graph = graph.redirected(repeats(graph, scalars, variables)).transparent
    walk = Dependence(graph, variables)
    result = graph.results[0]
    if result not in walk.varies:
        return Obstacle("the loss does not depend smoothly on x")
    finder = Finder(walk, scalars, affine_only=False, exact=exact)
    found = finder.maximum(result) if of_pieces else finder.scalar(result)
    if exact and not (found and _is_exact(walk, found)):
        finder.exact = exact = False
        found = finder.maximum(result) if of_pieces else finder.scalar(result)
    if found is None or (of_pieces and len(found.operands) > _MOST_TERMS):
        return Obstacle("the pieces show no kinks of their own")
    obstacle = None if of_pieces else _obstacle(walk, found, variables, exact)
    return obstacle or reading_of(walk, found, of_pieces, exact)
