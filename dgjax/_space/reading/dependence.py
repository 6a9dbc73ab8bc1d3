"""How each array of a graph depends on the variables, as far as its operations show."""

import types
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from dgjax._numerics.jaxprs import equations
from dgjax._space.tracing import Graph, Source

# These keep the entries of their operands, and in the first set their order too.
RESHAPES = {"reshape", "squeeze", "copy", "sharding_constraint", "convert_element_type"}
REARRANGEMENTS = {*RESHAPES, "transpose", "broadcast_in_dim", "rev", "concatenate", "stack", "tile"}
_LINEAR = {
    *REARRANGEMENTS,
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum"),
    *("pad", "slice", "split", "unstack"),
}
# Linear unless one of these operands varies.
_LINEAR_BUT_FOR = {
    "div": slice(1, None),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "select_n": slice(0, 1),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
COMPARISONS = {"lt", "le", "gt", "ge"}
_STEPS = {"floor", "ceil", "round", "sign", "rem", "argmax", "argmin", "reduce_precision"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "top_k", "sort"}
_KINKS |= {"cummax", "cummin", "reduce_window_max", "reduce_window_min"}
_KINKS |= {"scatter-max", "scatter-min", "eigh", "eig", "svd"}
# Tests for missing data. They are taken to come out as they do at the start.
_MASKS = {"is_finite", "eq", "ne"}


# No chain of these is rough. A loop may be chaotic, and a sine may ripple at any frequency.
_CONTINUOUS = {*_LINEAR, *_PRODUCTS, *_KINKS, "div", "gather", "iota", "jit", "custom_jvp_call"}
_CONTINUOUS |= {"exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "square", "integer_pow", "pow"}
_CONTINUOUS |= {"tanh", "logistic"}


def is_continuous(graph: Graph) -> bool:
    """Whether its operations rule out jumps, plateaus and noise beyond rounding."""
    whole = types.SimpleNamespace(eqns=[equation for equation, _ in graph.steps])
    return graph.primitives <= _CONTINUOUS and not any(map(_rounds, equations(whole)))


def _rounds(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    source, target = equation.invars[0].aval, equation.outvars[0].aval
    narrows = target.dtype.itemsize < source.dtype.itemsize  # type: ignore[attr-defined]
    return _is_float(source) and (narrows or not _is_float(target))


def _is_float(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _may_jump(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    truncates = name == "convert_element_type" and not _is_float(equation.outvars[0].aval)
    suspect = name in _STEPS or name in COMPARISONS or truncates
    return suspect and _is_float(equation.invars[0].aval)


def _within(equation: JaxprEqn) -> list[JaxprEqn]:
    """Itself and those of its body. One with a derivative of its own is smooth, unless it steps."""
    every = list(equations(types.SimpleNamespace(eqns=[equation])))
    if equation.primitive.name.startswith("custom_"):
        return [inner for inner in every if inner.primitive.name in _STEPS]
    return every


class Dependence:
    """The graph's first arguments are the `variables`."""

    def __init__(self, graph: Graph, variables: int) -> None:
        self.graph, self.masks = graph, list[Source]()
        self.varies: set[Source] = {("argument", index) for index in range(variables)}
        self.affine, self.kinked = set(self.varies), set[Source]()
        for index, (equation, sources) in enumerate(graph.steps):
            results = [("result", index, i) for i in range(len(equation.outvars))]
            if not results or not (varying := set(self.varying(sources))):
                continue
            if equation.primitive.name in _MASKS and _is_float(equation.invars[0].aval):
                self.masks += results
                continue
            self.varies.update(results)
            if self.is_linear(results[0]) and varying <= self.affine:
                self.affine.update(results)
            # A maximum that is hidden from derivatives only keeps a softmax from overflowing.
            inherited = varying & self.kinked and equation.primitive.name != "stop_gradient"
            if inherited or self.bends_sharply(results[0]):
                self.kinked.update(results)

    def varying(self, sources: Iterable[Source]) -> list[Source]:
        return [source for source in sources if source in self.varies]

    def name(self, node: Source) -> str:
        return self.equation(node).primitive.name if node[0] == "result" else ""

    def equation(self, node: Source) -> JaxprEqn:
        return self.graph.steps[node[1]][0]

    def operands(self, node: Source) -> tuple[Source, ...]:
        return self.graph.steps[node[1]][1] if node[0] == "result" else ()

    def size(self, node: Source) -> int:
        return self.graph.type_of(node).size

    def is_real(self, node: Source) -> bool:
        return jnp.issubdtype(self.graph.type_of(node).dtype, jnp.floating)

    def is_linear(self, node: Source) -> bool:
        """In those of its operands that vary."""
        name, operands = self.name(node), self.operands(node)
        if not all(map(self.is_real, [node, *self.varying(operands)])):
            return False
        if name in _LINEAR_BUT_FOR:
            return not self.varying(operands[_LINEAR_BUT_FOR[name]])
        return name in _LINEAR or (name in _PRODUCTS and len(self.varying(operands)) == 1)

    def bends_sharply(self, node: Source) -> bool:
        """Whether this operation itself may have a kink or a jump."""
        return any(
            _may_jump(inner) or (inner.primitive.name in _KINKS and _is_float(inner.invars[0].aval))
            for inner in _within(self.equation(node))
        )

    def behind(self, nodes: Sequence[Source], until: Sequence[Source] = ()) -> list[Source]:
        """The varying steps that lead to these, latest first."""
        steps = sorted(self.graph.steps_behind(nodes, until), reverse=True)
        return self.varying(("result", step, 0) for step in steps)

    def may_jump(self, node: Source) -> bool:
        return any(map(_may_jump, _within(self.equation(node))))


def latest(nodes: Iterable[Source]) -> Source:
    return max(nodes, key=lambda node: node[1] if node[0] == "result" else -1)


def repeats(graph: Graph, scalars: dict[str, Any], variables: int) -> dict[Source, Source]:
    """For each expression in the variables that is written again, its first occurrence."""
    varies: set[Source] = {("argument", index) for index in range(variables)}
    names: dict[Any, Any] = {
        (dtype, index): (dtype, value.tobytes())
        for dtype, values in scalars.items()
        for index, value in enumerate(values)
    }
    first: dict[Any, int] = {}
    found: dict[Source, Source] = {}
    for index, (equation, sources) in enumerate(graph.steps):
        computes = graph.operations[index], *(names.get(source, source) for source in sources)
        earlier = index if equation.effects else first.setdefault(computes, index)
        for place in range(len(equation.outvars)):
            result = "result", index, place
            names[result] = "result", earlier, place
            if not varies.isdisjoint(sources):
                varies.add(result)
                found |= {result: names[result]} if earlier < index else {}
    return found
