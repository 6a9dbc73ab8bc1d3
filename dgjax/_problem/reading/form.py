"""The numbers of a graph's terms: their weights, slopes and curvatures.

They come from running parts of the graph, so they may depend on data, and may be traced.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics import curves
from dgjax._numerics.arrays import divide
from dgjax._numerics.terms import Term
from dgjax._problem.reading.bends import Bend
from dgjax._problem.reading.smooth import SmoothTerm
from dgjax._problem.reading.structure import Entry, Group, Structure
from dgjax._problem.tracing import Captured, Graph, Source
from dgjax._types import AnyArray


def joined(terms: Sequence[Term], dtype: DTypeLike) -> Term:
    """Of terms with as many copies each."""
    if len(terms) == 1:
        return terms[0]

    def field(index: int) -> Array:
        return jnp.concatenate([t.each(t[index], dtype).reshape(t.copies, -1) for t in terms], 1)

    shifts, lower, upper, q = map(field, range(1, 5))
    return Term(1.0, shifts, lower, upper, q, sum(term.size for term in terms), terms[0].copies)


@dataclasses.dataclass
class Reader:
    """A graph at some arguments. Its masks stay as they are there."""

    graph: Graph
    structure: Structure
    captured: Captured
    arguments: Sequence[Any]
    dtype: Any
    known: dict[Source, Array] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        masks = [mask for mask in self.structure.masks if mask not in self.known]
        self.known = self.known | dict(zip(masks, self.at(masks, {}), strict=True))

    def at(self, wanted: Sequence[Source], given: dict[Source, Array]) -> list[Array]:
        return self.graph.part(wanted, self.known | given, self.captured, *self.arguments)

    def blank(self, source: Source) -> Array:
        return jnp.zeros_like(self.graph.type_of(source))

    def flat(self, array: AnyArray) -> Array:
        return jnp.ravel(array).astype(self.dtype)

    def operands(self, given: dict[Source, Array], masked: bool = True) -> list[Array]:
        """Those of the rows. Missing data shows as zero, or in a group as minus infinity."""
        structure = self.structure
        bases = [bend.base for bend in structure.bends if bend.base is not None]
        wanted = structure.operands + bases
        found = dict(zip(wanted, self.at(wanted, given), strict=True))

        def of_bend(bend: Bend | SmoothTerm) -> Array:
            operand = found[bend.operand]
            base = getattr(bend, "base", None)
            flat = self.flat(operand if base is None else operand - found[base])
            return jnp.where(jnp.isfinite(flat), flat, 0) if masked else flat

        def of_entry(entry: Entry) -> Array:
            return (
                of_bend(entry.bend) if entry.bend else entry.sign * self.flat(found[entry.operand])
            )

        return [
            *map(of_bend, structure.bends + structure.smooth),
            *map(of_entry, structure.entries),
        ]

    def total(self, given: dict[Source, Array]) -> Array:
        return self.flat(self.at([self.structure.total], given)[0])[0]

    def beside_terms(
        self, given: dict[Source, Array], only: Sequence[Source] | None = None
    ) -> Array:
        """The total without its terms, and with `only` some of its other leaves."""
        structure = self.structure
        leaves = structure.affine + structure.rest
        kept = leaves if only is None else only
        found = {leaf: self.blank(leaf) for leaf in leaves}
        found |= dict(zip(kept, self.at(kept, given), strict=True))
        blanks = {term.result: self.blank(term.result) for term in structure.terms}
        for bend in structure.bends:
            if bend.base is not None:
                blanks[bend.result] = jnp.broadcast_to(found[bend.base], blanks[bend.result].shape)
        return self.total(found | blanks)

    def costs(self, term: Bend | SmoothTerm, weights: Array) -> Callable[[Array], Array]:
        """Of each of its entries, as a function of its operand. A masked one may hold anything."""
        like = self.graph.type_of(term.operand)
        factors = getattr(term, "factors", [term.result])
        weights = self.flat(weights)

        def weighted(operand: Array) -> Array:
            given = {term.operand: operand.reshape(like.shape).astype(like.dtype)}
            costs = functools.reduce(jnp.multiply, map(self.flat, self.at(factors, given)))
            return jnp.where(weights == 0, 0, weights * costs)

        return weighted

    def link(self) -> Callable[[Array], Array] | None:
        """The result as a function of the total; of vectors, the largest entry of each."""
        result, total = self.structure[:2]
        if result == total:
            return None
        graph = self.graph
        like = self.graph.type_of(total)
        moved = {total}
        steps = sorted(graph.steps_behind([result], [total, *self.known]))
        for step in steps:
            equation, sources = graph.steps[step]
            if not moved.isdisjoint(sources):
                moved |= {("result", step, place) for place in range(len(equation.outvars))}
        fixed = [s for step in steps if ("result", step, 0) in moved for s in graph.steps[step][1]]
        fixed = [source for source in fixed if source not in moved and source[0] != "fixed"]
        constants = dict(zip(fixed, self.at(fixed, {}), strict=True))

        def link(value: Array) -> Array:
            given = constants | {total: jnp.full(like.shape, value, like.dtype)}
            return self.flat(self.at([result], given)[0])[0]

        return link

    def fit(self, bend: Bend, weights: Array) -> curves.Fit:
        curve = bend.curve(self.graph, self.at)
        weights = jnp.broadcast_to(weights.ravel().astype(curve.zeros.dtype), curve.zeros.shape)
        return curves.fit(curve, weights, bend.copies)

    def _lines(self, entry: Entry, weight: Array, many: bool) -> tuple[Array, Array, Array]:
        """The slopes and shifts of its rows, and whether they hold if `many` rows count."""
        shift = 0 * weight
        for result, operand in entry.scalings:
            step = functools.partial(lambda r, o, v: self.at([r], {o: v})[0], result, operand)
            zero = self.blank(operand)
            level, slope = map(self.flat, jax.jvp(step, (zero,), (zero + 1,)))
            shift = shift + weight * level[0]
            weight = weight * slope[0]
        if entry.bend is None:
            ones = jnp.ones((1, self.graph.type_of(entry.operand).size), self.dtype)
            return entry.sign * weight * ones, shift * ones, many | (entry.sign * weight >= 0)
        fitted = self.fit(entry.bend, weight)
        slopes, shifts = (part.astype(self.dtype) for part in curves.lines(fitted))
        if not many:
            return slopes, shifts + shift, fitted.valid & (entry.sign * weight >= 0)
        # An entry must not count twice, so its lower lines must lie under every entry.
        level = jnp.all(fitted.level == fitted.level[0]) & jnp.all(slopes[1:-1] == 0)
        return slopes, shifts, fitted.valid & level & jnp.all((slopes[0] <= 0) & (slopes[-1] >= 0))

    def group(self, group: Group, weights: Array) -> tuple[Term, Array]:
        weights = self.flat(weights)
        total = weights.sum()
        slopes, shifts, valid = zip(
            *(self._lines(entry, total, group.top > 1) for entry in group.entries), strict=True
        )
        copies = max(map(len, slopes))

        def joined(parts: Sequence[Array], absent: float) -> Array:
            pads = [((0, copies - len(part)), (0, 0)) for part in parts]
            padded = map(functools.partial(jnp.pad, constant_values=absent), parts, pads)
            return jnp.concatenate(list(padded), 1)

        size = sum(part.shape[1] for part in slopes)
        term = Term.maximum(joined(slopes, 1), joined(shifts, -np.inf), size, copies)
        convex = jnp.all(jnp.stack(valid)) & (group.sign * total >= 0)
        if group.top == 1:
            return term, convex
        shares = divide(jnp.where(not group.sign and total > 0, weights[::-1], weights), total)
        term = term._replace(upper=shares[0], top=group.top)
        rounding = group.top * jnp.finfo(self.dtype).eps
        return term, convex & jnp.all(abs(shares - term.shares(self.dtype)) <= rounding)

    def weights(self, of_maximum: bool) -> tuple[Array, list[Array]]:
        """The total's constant, and its slopes in the result of each term."""
        structure = self.structure
        results = [term.result for term in structure.terms]
        leaves = {leaf: self.blank(leaf) for leaf in structure.affine + structure.rest}

        def total(values: list[Array]) -> Array:
            return self.total(leaves | dict(zip(results, values, strict=True)))

        if of_maximum:
            return jnp.zeros((), self.dtype), [jnp.ones((), self.dtype)] * len(results)
        constant, weights = jax.value_and_grad(total)(list(map(self.blank, results)))
        return constant, [jnp.where(jnp.isnan(weight), 0, weight) for weight in weights]
