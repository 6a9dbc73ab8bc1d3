"""Walking and replaying traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation, those in loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in filter(is_jaxpr, jax.tree.leaves(equation.params)):
            yield from equations(inner)


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply one equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    jaxpr: Jaxpr | ClosedJaxpr,
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], list[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, _: value,
) -> list[Any]:
    """Run a jaxpr by `apply(equation, operands)`, reading its values by `constant(value, type)`."""
    consts = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = {v: constant(const, v.aval) for v, const in zip(jaxpr.constvars, consts, strict=True)}
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
