"""Finding a bend: elementwise steps that make a piecewise quadratic function of one array."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.curves import Curve, copies_needed
from dgjax._problem.reading.dependence import COMPARISONS, Dependence, latest
from dgjax._problem.tracing import Captured, Graph, Source
from dgjax._types import PyTree

_SWITCHES = {"abs", "sign", "max", "min", "clamp", *COMPARISONS}
POWERS = {"square", "integer_pow", "pow"}
ELEMENTWISE = {"add", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy"}
ELEMENTWISE |= {"and", "or", "not", *_SWITCHES, *POWERS}
# Each doubles the number of places at which a bend is probed.
_MOST_SWITCHES = 4


class Bend(NamedTuple):
    operand: Source
    result: Source
    factors: tuple[Source, ...]  # the result, or the two vectors whose product it is
    switches: tuple[tuple[Source, ...], ...]  # it may bend where one is zero, or two are equal
    curved: bool
    copies: int = 1  # of each row; zero if no two rows describe it
    base: Source | None = None  # max(a, b) is b + max(a - b, 0), and this is b

    def curve(self, graph: Graph, at: Callable[..., list[Array]]) -> Curve:
        """`at(wanted, given)` runs a part of the graph."""
        like = graph.type_of(self.operand)
        fixed = {} if self.base is None else {self.base: jnp.zeros_like(graph.type_of(self.base))}

        def part(wanted: tuple[Source, ...], flat: Array) -> list[Array]:
            found = at(wanted, fixed | {self.operand: flat.reshape(like.shape)})
            return [jnp.broadcast_to(v, like.shape).ravel().astype(flat.dtype) for v in found]

        def switch(sides: tuple[Source, ...], flat: Array) -> Array:
            return functools.reduce(jnp.subtract, part(sides, flat))

        return Curve(
            lambda flat: functools.reduce(jnp.multiply, part(self.factors, flat)),
            [functools.partial(switch, sides) for sides in self.switches],
            self.curved,
            jnp.zeros(like.size, like.dtype),
        )


def _degree(walk: Dependence, node: Source, degrees: dict[Source, float]) -> float:
    name = walk.name(node)
    operands = walk.operands(node)
    own = [degrees.get(operand, 0) for operand in operands]
    if name in _SWITCHES and max(own) > 1:
        return math.inf
    if name in COMPARISONS or name == "sign" or not max(own):
        return 0
    if name in POWERS:
        exponent = walk.equation(node).params.get("y", 2)
        if name == "pow":
            exponent = operands[1][1].value if operands[1][0] == "fixed" else math.inf
        return exponent * own[0] if exponent in (1, 2) else math.inf
    if (name == "div" and own[1]) or not walk.is_real(node):
        return math.inf
    return sum(own) if name == "mul" else max(own)


def _from(
    walk: Dependence, operand: Source, inside: list[Source], result: Source, factors: Any
) -> Bend | None:
    degrees: dict[Source, float] = {operand: 1}
    switches: list[tuple[Source, ...]] = []
    for node in reversed(inside):
        degrees[node] = _degree(walk, node, degrees)
        sides = walk.operands(node)
        if walk.name(node) in _SWITCHES and any(degrees.get(side) for side in sides):
            switches += [sides[:2], sides[1:]] if walk.name(node) == "clamp" else [sides]
    degree = sum(degrees[factor] for factor in factors)
    if max(*degrees.values(), degree) > 2 or not degree or len(switches) > _MOST_SWITCHES:
        return None
    return Bend(operand, result, factors, tuple(switches), degree == 2)


def find(walk: Dependence, node: Source, takes: Callable[[Source], bool]) -> Bend | None:
    """From the earliest array that it `takes` and that gains a bend, and of those the latest."""
    factors: tuple[Source, ...] = (node,)
    if walk.name(node) == "dot_general":
        (left, right), _ = walk.equation(node).params["dimension_numbers"]
        factors = tuple(walk.varying(walk.operands(node)))
        if walk.graph.type_of(node).shape or tuple(left) != tuple(right) or len(factors) < 2:
            return None
    shape = walk.graph.type_of(factors[0]).shape
    frontier = set(factors)
    inside = list[Source]()
    found = None
    bent = len(factors) > 1
    while True:
        step = latest(frontier)
        if bent and len(frontier) == 1 and walk.is_real(step):
            if (bend := _from(walk, step, inside, node, factors)) is None:
                return found
            found, bent = (bend, False) if takes(step) else (found, True)
        operands = walk.varying(walk.operands(step))
        if walk.name(step) not in ELEMENTWISE or any(
            walk.graph.type_of(operand).shape != shape for operand in operands
        ):
            return found
        frontier = frontier - {step} | set(operands)
        bent = bent or not walk.is_linear(step)
        inside.append(step)


def of_two(walk: Dependence, node: Source, takes: Callable[[Source], bool]) -> Bend | None:
    """The elementwise maximum or minimum of two smooth arrays."""
    sides = sorted(walk.varying(walk.operands(node)), key=walk.size)
    if walk.name(node) not in ("max", "min") or len(set(sides)) < 2:
        return None
    if walk.kinked & set(sides) or not all(map(takes, sides)):
        return None
    whole = walk.size(sides[1]) == walk.size(node)
    return Bend(sides[1], node, (node,), (tuple(sides),), False, base=sides[0]) if whole else None


@functools.lru_cache(64)
def _counter(graph: Graph, bend: Bend, types: PyTree) -> Any:
    """Compiled ahead, so that it gives a number even under the caller's `jit`."""

    def count(scalars: dict[str, Array]) -> Array:
        at = functools.partial(graph.part, captured=Captured([], scalars))
        return copies_needed(bend.curve(graph, at))

    return jax.jit(count).lower(dict(types)).compile()


def with_copies(graph: Graph, bend: Bend, scalars: dict[str, Any]) -> Bend:
    """Two rows an entry, unless one is sure to do. That can be seen if it reads no array."""
    if len(bend.switches) + bend.curved <= 1:
        return bend
    steps = graph.steps_behind(bend.factors, [bend.operand])
    read = {source for step in steps for source in graph.steps[step][1]} - {bend.operand}
    if any(source[0] in ("argument", "array") for source in read):
        return bend._replace(copies=2)
    types = tuple((name, jax.ShapeDtypeStruct(v.shape, v.dtype)) for name, v in scalars.items())
    return bend._replace(copies=int(_counter(graph, bend, types)(scalars)))
