"""Where a graph's terms are. This depends on its operations alone, not on any value.

The walk goes back from the result through what is linear. It stops at a bend: an elementwise,
piecewise quadratic function of one affine array. Or it stops at a group: the largest entries of an
affine array, or of a kink. Whatever else it meets belongs to the rest.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from dgjax._space.tracing import Graph, Source

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "pad", "rev"),
    *("reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "concatenate", "split"),
    *("stack", "unstack", "tile"),
}
# Linear in their first operand, if no other varies.
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice", "convert_element_type"}
_PRODUCTS = {"mul", "dot_general"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_SWITCHES = {"abs", "sign", "max", "min", *_COMPARISONS}
_POWERS = {"square", "integer_pow", "pow"}
_ELEMENTWISE = {"add", "sub", "neg", "mul", "div", "select_n", "convert_element_type"}
_ELEMENTWISE |= _SWITCHES | _POWERS
_NOT_QUADRATIC = 3


class Bend(NamedTuple):
    operand: Source
    result: Source
    switch: tuple[Source, ...]  # it bends near where this one is zero, or these two are equal
    curved: bool


class Square(NamedTuple):
    """A vector's product with itself."""

    operand: Source
    result: Source


class Group(NamedTuple):
    operand: Source
    result: Source
    top: int  # how many entries it takes
    sign: int  # -1 if they are the smallest
    kink: Bend | None  # between the operand and those entries


class Structure(NamedTuple):
    terms: tuple[Bend | Square | Group, ...]
    linear: bool  # there is an affine part beside them
    rest: bool  # there is more


@dataclasses.dataclass
class _Walk:
    graph: Graph

    def __post_init__(self) -> None:
        # Of each array that varies, as a piecewise polynomial; and whether it has one piece.
        self.degrees: dict[Source, int] = {("argument", 0): 1}
        self.affine: set[Source] = {("argument", 0)}
        for index, (equation, sources) in enumerate(self.graph.steps):
            if self.varying(sources):
                results = [("result", index, i) for i in range(len(equation.outvars))]
                self.degrees |= dict.fromkeys(results, self._degree(results[0]))
                if self.is_linear(results[0]) and self.affine >= set(self.varying(sources)):
                    self.affine |= set(results)

    def varying(self, sources: Any) -> list[Source]:
        return [source for source in sources if source in self.degrees]

    def name(self, node: Source) -> str:
        return self.graph.steps[node[1]][0].primitive.name if node[0] == "result" else ""

    def operands(self, node: Source) -> tuple[Source, ...]:
        return self.graph.steps[node[1]][1]

    def is_linear(self, node: Source) -> bool:
        """In those of its operands that vary."""
        name, operands = self.name(node), self.operands(node)
        if not jnp.issubdtype(self.graph.type_of(node).dtype, jnp.floating):
            return False
        if name in _LINEAR_IN_FIRST:
            return not self.varying(operands[1:])
        if name == "select_n":
            return not self.varying(operands[:1])
        return name in _LINEAR or (name in _PRODUCTS and len(self.varying(operands)) == 1)

    def _degree(self, node: Source) -> int:
        name, (equation, operands) = self.name(node), self.graph.steps[node[1]]
        degrees = [self.degrees[source] for source in self.varying(operands)]
        if name in _COMPARISONS or name == "sign":
            return 0
        if name in _POWERS:
            exponent = equation.params.get("y", 2)
            if name == "pow":
                exponent = operands[1][1].value if operands[1][0] == "fixed" else None
            return 2 * degrees[0] if exponent == 2 else _NOT_QUADRATIC
        if name == "mul":
            return sum(degrees)
        return _NOT_QUADRATIC if name == "div" and not self.is_linear(node) else max(degrees)

    def bend(self, node: Source) -> Bend | None:
        """The elementwise steps to `node` from the latest affine array that they share."""
        shape, frontier, inside = self.graph.type_of(node).shape, {node}, []
        while len(frontier) > 1 or not frontier <= self.affine:
            latest = max(frontier, key=lambda source: source[1] if self.name(source) else -1)
            if self.name(latest) not in _ELEMENTWISE or self.degrees[latest] >= _NOT_QUADRATIC:
                return None
            frontier = frontier - {latest} | set(self.varying(self.operands(latest)))
            if any(self.graph.type_of(source).shape != shape for source in frontier):
                return None
            inside.append(latest)
        switches = [step for step in inside if self.name(step) in _SWITCHES]
        curved = self.degrees[node] == 2
        if len(switches) > 1 and not curved:
            return None
        operand = frontier.pop()
        return Bend(operand, node, self.operands(switches[-1]) if switches else (operand,), curved)

    def group(self, node: Source) -> Group | None:
        name, (equation, (operand, *_)) = self.name(node), self.graph.steps[node[1]]
        top = equation.params["k"] if name == "top_k" else 1
        kink = None if operand in self.affine else self.bend(operand)
        if self.graph.type_of(node).size != top or (
            kink.curved if kink else operand not in self.affine
        ):
            return None
        if kink and top > 1 and self.name(operand) != "abs":  # or an entry could count twice
            return None
        sign = -1 if name == "reduce_min" else 1
        return Group(kink.operand if kink else operand, node, top, sign, kink)

    def term(self, node: Source) -> Bend | Square | Group | None:
        name, operands = self.name(node), self.operands(node)
        if name in ("reduce_max", "reduce_min", "top_k"):
            return self.group(node)
        if name == "dot_general" and operands[0] == operands[1] and operands[0] in self.affine:
            return None if self.graph.type_of(node).shape else Square(operands[0], node)
        return self.bend(node)

    def is_one_bend(self, node: Source) -> bool:
        """A sum whose parts are not convex alone, as those of Huber's loss may be."""
        if self.name(node) not in ("add", "sub") or (bend := self.bend(node)) is None:
            return False
        return bend.curved and all(self._switches_in(part) for part in self.operands(node))

    def _switches_in(self, node: Source) -> bool:
        if node in self.affine or node not in self.degrees:
            return False
        return self.name(node) in _SWITCHES or any(map(self._switches_in, self.operands(node)))


@functools.lru_cache(256)
def structure_of(graph: Graph) -> Structure:
    """Of a scalar function of one array."""
    walk = _Walk(graph)
    terms, linear, rest = [], False, []
    ahead, seen = walk.varying(graph.results), set()
    while ahead:
        if (node := ahead.pop()) in seen:
            continue
        seen.add(node)
        if node in walk.affine:
            linear = True
        elif walk.is_linear(node) and not walk.is_one_bend(node):
            ahead += walk.varying(walk.operands(node))
        elif (term := walk.term(node)) is not None:
            terms.append(term)
        else:
            rest.append(node)
    # A term that the rest reads cannot be taken out of it.
    shared = graph.steps_behind(rest, {})
    return Structure(tuple(t for t in terms if t.result[1] not in shared), linear, bool(rest))
