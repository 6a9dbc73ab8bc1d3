"""How each array of a graph depends on the variables, as far as its operations show."""

import types
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from dgjax._numerics.jaxprs import equations, is_jaxpr
from dgjax._problem.tracing import Graph, Source, has_true_rule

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
_EQUALITIES = {"eq", "ne"}
# These functions compare an array with infinity.
_TESTS_FOR_INFINITY = {"isinf", "_isposneginf", "nan_to_num"}
# None of these makes a NaN of finite numbers.
_TOTAL = {*_KINKS, *COMPARISONS, "square", "mul", "select_n"}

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


def within(equation: JaxprEqn) -> list[JaxprEqn]:
    """Itself and those of its body."""
    return list(equations(types.SimpleNamespace(eqns=[equation])))


def _suspects(equation: JaxprEqn) -> list[JaxprEqn]:
    """Those that may not be smooth. One that has kept a rule of its own is, unless it steps."""
    if equation.primitive.name.startswith("custom_"):
        return [inner for inner in within(equation) if inner.primitive.name in _STEPS]
    return [equation, *(suspect for inner in _inside(equation) for suspect in _suspects(inner))]


def _inside(equation: JaxprEqn) -> list[JaxprEqn]:
    return [e for body in filter(is_jaxpr, jax.tree.leaves(equation.params)) for e in body.eqns]


def _is_true(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "custom_jvp_call" and has_true_rule(equation)


def _misleads(equation: JaxprEqn) -> bool:
    """Whether forward mode through it may not give the derivative of its values."""
    name = equation.primitive.name
    if name.startswith("custom_") and name != "custom_linear_solve":
        return not _is_true(equation)
    inside = any(map(_misleads, _inside(equation)))
    return inside or name in ("stop_gradient", "while", "bitcast_convert_type") or _rounds(equation)


class Dependence:
    """The graph's first arguments are the `variables`."""

    def __init__(self, graph: Graph, variables: int) -> None:
        self.graph = graph
        self.masks = list[Source]()
        self.varies: set[Source] = {("argument", index) for index in range(variables)}
        self.affine = set(self.varies)
        self.kinked = set[Source]()
        for index, (equation, sources) in enumerate(graph.steps):
            results = [("result", index, i) for i in range(len(equation.outvars))]
            if not results or not (varying := set(self.varying(sources))):
                continue
            if self._is_mask(index):
                self.masks += results
                continue
            self.varies.update(results)
            if self.is_linear(results[0]) and varying <= self.affine:
                self.affine.update(results)
            inherited = varying & self.kinked and not self.is_shift(results[0])
            if inherited or self.bends_sharply(results[0]):
                self.kinked.update(results)

    def _is_mask(self, step: int) -> bool:
        """Whether it tests for missing data, and so comes out the same at every point."""
        (equation, sources), callers = self.graph.steps[step], self.graph.callers[step]
        if equation.primitive.name not in _EQUALITIES or not _is_float(equation.invars[0].aval):
            return equation.primitive.name == "is_finite"
        called = {caller.params.get("name") for caller in callers}
        return sources[0] == sources[1] or bool(called & _TESTS_FOR_INFINITY)

    def is_shift(self, node: Source) -> bool:
        """A maximum that is hidden from derivatives only keeps a softmax from overflowing."""
        if node[0] != "result" or self.graph.operations[node[1]][0].name != "stop_gradient":  # type: ignore[index]
            return False
        while len(operands := self.varying(self.operands(node))) == 1:
            if self.name(node := operands[0]) == "reduce_max":
                users = (e.primitive.name for e, _ in self.graph.steps[node[1] :])
                return self.operands(node)[0] not in self.kinked and "exp" in users
        return False

    def is_sum_of_exponentials(self, node: Source) -> bool:
        while self.name(node) in REARRANGEMENTS - {"concatenate", "stack"} | {"abs"}:
            node = self.operands(node)[0]
        return self.name(node) == "reduce_sum" and self.name(self.operands(node)[0]) == "exp"

    def misleads(self, node: Source) -> bool:
        return _misleads(self.equation(node))

    def has_exact_slopes(self, nodes: Sequence[Source]) -> bool:
        """Whether these are smooth, and forward mode gives their derivatives."""
        return self.kinked.isdisjoint(nodes) and not any(map(self.misleads, self.behind(nodes)))

    def may_fail(self, node: Source) -> bool:
        """Whether it can make a NaN of finite numbers."""
        is_power = self.name(node) == "integer_pow" and self.equation(node).params["y"] > 0
        return not (self.is_linear(node) or self.name(node) in _TOTAL or is_power)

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
        name = self.name(node)
        operands = self.operands(node)
        if not all(map(self.is_real, [node, *self.varying(operands)])) or self.is_shift(node):
            return False
        if name in _LINEAR_BUT_FOR:
            return not self.varying(operands[_LINEAR_BUT_FOR[name]])
        return name in _LINEAR or (name in _PRODUCTS and len(self.varying(operands)) == 1)

    def bends_sharply(self, node: Source) -> bool:
        """Whether this operation itself may have a kink or a jump."""
        if self.name(node) == "abs" and self.is_sum_of_exponentials(node):
            return False
        return any(
            _may_jump(inner)
            or (inner.primitive.name in _KINKS | _EQUALITIES and _is_float(inner.invars[0].aval))
            for inner in _suspects(self.equation(node))
        )

    def behind(self, nodes: Sequence[Source], until: Sequence[Source] = ()) -> list[Source]:
        """The varying steps that lead to these, latest first."""
        steps = sorted(self.graph.steps_behind(nodes, until), reverse=True)
        return self.varying(("result", step, 0) for step in steps)

    def may_jump(self, node: Source) -> bool:
        return any(map(_may_jump, _suspects(self.equation(node))))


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
