"""Finding a smooth term: elementwise steps that make any other function of one array.

It may switch between formulas, as Tukey's loss does, or clip its operand, as a likelihood often
does. Should that make a kink at the minimum, the slopes never vanish and no certificate follows.
"""

from typing import NamedTuple

from dgjax._problem.reading.bends import ELEMENTWISE, POWERS
from dgjax._problem.reading.dependence import COMPARISONS, Dependence, latest, within
from dgjax._problem.tracing import Source

# A sine is not among these, since a sum of sines has minima at any spacing.
_TRANSCENDENTAL = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh"}
_TRANSCENDENTAL |= {"sqrt", "rsqrt", "cbrt", "atan", "asinh", "atanh", "erf", "erfc", "lgamma"}
_IN_A_CALL = {
    *ELEMENTWISE,
    *_TRANSCENDENTAL,
    "custom_jvp_call",
    "jit",
    "eq",
    "ne",
    "broadcast_in_dim",
}


class SmoothTerm(NamedTuple):
    operand: Source
    result: Source
    is_even: bool  # it takes the square or the size of its operand, which is then a residual


def _is_elementwise(walk: Dependence, node: Source) -> bool:
    if walk.name(node) == "custom_jvp_call":  # one of JAX's own, such as `logaddexp`
        return {inner.primitive.name for inner in within(walk.equation(node))} <= _IN_A_CALL
    return walk.name(node) in ELEMENTWISE or walk.name(node) in _TRANSCENDENTAL


def _exponent(walk: Dependence, node: Source) -> float | None:
    """That of a power, or of a product of an array with itself."""
    name = walk.name(node)
    operands = walk.operands(node)
    if name == "pow":
        return operands[1][1].value if operands[1][0] == "fixed" else float("nan")
    if name in POWERS:
        return walk.equation(node).params.get("y", 2)
    return 2 if name == "mul" and operands[0] == operands[1] else None


def _from(walk: Dependence, operand: Source, inside: list[Source]) -> SmoothTerm | None:
    names = set(map(walk.name, inside))
    exponents = [_exponent(walk, node) for node in inside]
    is_polynomial = names <= ELEMENTWISE and all(p is None or p in range(10) for p in exponents)
    is_polynomial &= not any(walk.name(n) == "div" and not walk.is_linear(n) for n in inside)
    products = sum(walk.name(node) == "mul" and not walk.is_linear(node) for node in inside)
    if is_polynomial and products + sum(p - 1 for p in exponents if p) < 2:
        return None  # a bend, or one that the rows cannot describe
    if "sign" in names or (not is_polynomial and names & {"abs", *COMPARISONS}):
        return None
    is_even = "abs" in names or any(p is not None and p % 2 == 0 for p in exponents)
    is_norm = walk.name(inside[0]) == "sqrt" and not is_even
    if is_norm or walk.is_sum_of_exponentials(operand):  # each is curved across its own sum
        return None
    return SmoothTerm(operand, inside[0], is_even)


def find(walk: Dependence, node: Source) -> SmoothTerm | None:
    """From its residual if it has one, and else from the earliest array that adds curvature."""
    shape = walk.graph.type_of(node).shape
    frontier = {node}
    inside = list[Source]()
    found, bent = None, False
    while walk.size(node) > 1:
        step = latest(frontier)
        if bent and len(frontier) == 1 and walk.is_real(step) and step not in walk.kinked:
            found = _from(walk, step, inside) or found
            bent = False
            if found and found.is_even:
                break
        operands = walk.varying(walk.operands(step))
        if not _is_elementwise(walk, step) or any(
            walk.graph.type_of(operand).shape != shape for operand in operands
        ):
            break
        frontier = frontier - {step} | set(operands)
        bent = bent or not walk.is_linear(step)
        inside.append(step)
    return found
