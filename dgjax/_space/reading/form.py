"""The numbers of a graph's terms: their weights, slopes and curvatures, found by probing them.

A reading is a guess, since a probe can miss a bend. Its user must compare it with the function.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import divide
from dgjax._numerics.terms import Form, Term
from dgjax._space.reading.structure import Bend, Group, Square, structure_of
from dgjax._space.tracing import Captured, Graph, Source


class _Shape(NamedTuple):
    """A bend is `level + rho(operand - centre)`."""

    centre: Array
    level: Array
    left: Array  # its slope far from there
    right: Array
    curvature: Array


def _with_slope(fun: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    return lambda at: jax.jvp(fun, (at,), (jnp.ones_like(at),))


@dataclasses.dataclass(frozen=True)
class _Reader:
    graph: Graph
    captured: Captured
    zeros: Array  # shaped like its argument

    def at(self, wanted: Any, given: dict[Source, Array], vector: Array | None = None) -> Any:
        vector = self.zeros if vector is None else vector
        return self.graph.part(wanted, given, self.captured, vector)

    def blank(self, source: Source) -> Array:
        return jnp.zeros_like(self.graph.type_of(source))

    def shape_of(self, bend: Bend) -> _Shape:
        def switch(operand: Array) -> Array:
            first, *second = self.at(bend.switch, {bend.operand: operand})
            return first - second[0] if second else first

        def bent(operand: Array) -> Array:
            return self.at([bend.result], {bend.operand: operand})[0]

        zeros = self.blank(bend.operand)
        info, (offset, slope) = jnp.finfo(zeros.dtype), _with_slope(switch)(zeros)
        centre = -divide(offset, slope)
        far, near = float(info.max) ** 0.4, 8 * info.eps * abs(centre) + float(info.tiny) ** 0.4
        slopes = lambda operand: _with_slope(bent)(operand)[1]  # noqa: E731
        if not bend.curved:
            return _Shape(centre, bent(centre), slopes(zeros - far), slopes(zeros + far), zeros)
        probes = jnp.stack([zeros - far, centre - near, centre + near, zeros + far])
        (left, below, above, right), bends = jax.vmap(_with_slope(slopes))(probes)
        curvature = jnp.where(abs(bends[1]) > abs(bends[2]), bends[1], bends[2])
        slope = jnp.where(abs(bends[1]) > abs(bends[2]), below, above)
        centre -= divide(slope, curvature)
        left = jnp.where(bends[0] == 0, left, -jnp.sign(curvature) * jnp.inf)
        right = jnp.where(bends[3] == 0, right, jnp.sign(curvature) * jnp.inf)
        return _Shape(centre, zeros, left, right, curvature)

    def term(self, found: Bend | Square | Group, weight: Array) -> tuple[Term, Array]:
        """Also returns whether it is convex."""
        size, weight = self.graph.type_of(found.operand).size, weight.ravel()
        if isinstance(found, Group):
            return self._group(found, weight, size)
        if isinstance(found, Square):
            zero = jnp.zeros(size, weight.dtype)
            shape = _Shape(zero, zero, zero - jnp.inf, zero + jnp.inf, zero + 2)
        else:
            shape = jax.tree.map(jnp.ravel, self.shape_of(found))
        lower, upper = (jnp.where(weight == 0, 0, weight * s) for s in (shape.left, shape.right))
        q = divide(1, weight * shape.curvature)
        return Term(1.0, -shape.centre, lower, upper, q, size), jnp.all((lower <= upper) & (q >= 0))

    def _group(self, group: Group, weights: Array, size: int) -> tuple[Term, Array]:
        total, slopes, shifts = weights.sum(), jnp.ones((1, 1), weights.dtype), weights[:1] * 0
        convex = group.sign * total >= 0
        if group.kink is not None:
            kink = jax.tree.map(jnp.ravel, self.shape_of(group.kink))
            slopes = jnp.stack([kink.left, kink.right])
            shifts = kink.level[None] - slopes * kink.centre[None]
            convex &= jnp.all(group.sign * (kink.right - kink.left) >= 0)
        term = Term.maximum(total * slopes, total * shifts, size, len(slopes))
        if group.top == 1:
            return term, convex
        convex &= jnp.all(weights == weights[0])
        return term._replace(upper=1 / group.top, top=group.top), convex


def read(graph: Graph, captured: Captured, like: Array) -> Form:
    """The form of a scalar function of vectors `like` this one."""
    found, linear, has_rest = structure_of(graph)
    reader = _Reader(graph, captured, jnp.zeros_like(like))
    results = [term.result for term in found]
    blanks = list(map(reader.blank, results))

    def beside_terms(vector: Array, values: list[Array] = blanks) -> Array:
        given = dict(zip(results, values, strict=True))
        return reader.at(graph.results, given, vector)[0]

    weights = jax.grad(beside_terms, 1)(reader.zeros, blanks) if found else []
    pairs = list(map(reader.term, found, weights))
    terms, linear = [term for term, _ in pairs], (linear or not found) and not has_rest

    def operands(vector: Array) -> Array:
        parts = reader.at([term.operand for term in found], {}, vector)
        parts += [beside_terms(vector)] if linear else []
        flat = [part.ravel().astype(vector.dtype) for part in parts]
        return jnp.concatenate(flat) if flat else vector[:0]

    terms += [Term(1.0, 0.0, 1.0, 1.0, 0.0, 1)] * linear
    convex = jnp.all(jnp.array([np.True_, *(convex for _, convex in pairs)]))
    return Form(terms, operands, beside_terms if has_rest else None, convex)
