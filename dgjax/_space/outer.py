"""The outer function of a Composite, traced so that the solver can call it on a flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.jaxprs import equations
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.terms import Form
from dgjax._space.objective import Outline, Outputs, concatenate
from dgjax._space.reading.dependence import Dependence, repeats
from dgjax._space.reading.form import ADDED, Reader
from dgjax._space.reading.structure import Finder, Structure, by_scalars
from dgjax._space.tracing import Captured, Graph, Source, needs_concrete_values, trace


def _of_vector(outer: Callable[[Any], Any], outline: Outline) -> Callable[[Array], Array]:
    def as_returned(leaf: Array, dtype: Any) -> Array:
        return leaf if dtype is None or jnp.issubdtype(dtype, jnp.inexact) else leaf.astype(dtype)

    def value(flat: Array) -> Array:
        leaves = map(as_returned, jax.tree.leaves(outline.unflatten(flat)), outline.dtypes)
        try:
            returned = outer(outline.structure.unflatten(leaves))
        except (TypeError, IndexError, ValueError) as error:
            if not needs_concrete_values(error):
                raise
            raise TypeError(
                "JAX cannot trace outer, which must be written with jax.numpy and without Python "
                f"branches even with jit=False. {str(error).splitlines()[0]}"
            ) from None
        if (vector := concatenate("outer", returned, jnp, flat.dtype)).size != 1:
            raise ValueError(f"outer must return a scalar, but returned {vector.size} numbers.")
        return vector[0]

    return value


def _require_subgradient(value: Callable[[Array], Array], flat: jax.ShapeDtypeStruct) -> None:
    try:
        jax.eval_shape(jax.grad(value), flat)
    except (ValueError, NotImplementedError) as error:
        raise TypeError(
            'jax.grad cannot pass through outer. Rewrite it, or pass method="bundle", which '
            f"needs only its values. {str(error).splitlines()[0]}"
        ) from None


def applied(outer: Callable[[Any], Any], outline: Outline, outputs: Outputs, keep: bool) -> Outputs:
    """From one point's inner values in place of its pieces, which it may `keep`."""
    value = _of_vector(outer, outline)
    return _with_value(outputs, value(outputs.pieces), _skips_nan(value, outputs.pieces), keep)


def _skips_nan(value: Callable[[Array], Array], inner: Any) -> bool:
    """Whether it tests for NaN, as `nansum` does. A `where` may also swallow one, by accident."""
    return any(
        equation.primitive.name == "is_finite"
        or (equation.primitive.name in ("eq", "ne") and equation.invars[0] is equation.invars[1])
        for equation in equations(jax.make_jaxpr(value)(inner))
    )


def _with_value(outputs: Outputs, value: Array, skips_nan: bool, keep: bool) -> Outputs:
    finite = jnp.isfinite(outputs.pieces)
    usable = jnp.any(finite) & jnp.all(finite | (skips_nan & jnp.isnan(outputs.pieces)))
    value = jnp.where(usable, value, jnp.inf)
    return outputs._replace(pieces=value[None], inner=outputs.pieces if keep else None)


@by_scalars
def _read(graph: Graph, scalars: dict[str, Any]) -> tuple[dict[Source, Source], Structure]:
    graph = graph.redirected(repeated := repeats(graph, scalars, 1))
    finder = Finder(Dependence(graph, 1), scalars, affine_only=True)
    return repeated, finder.scalar(graph.results[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedOuter:
    """New values of what it reads compile nothing."""

    captured: Captured
    graph: Graph = dataclasses.field(metadata={"static": True})
    # None unless the method gets the inner values.
    structure: Structure | None = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(outer: Callable[[Any], Any], outline: Outline, dtype: Any, seen: bool) -> "TracedOuter":
        if not sum(outline.sizes):
            raise ValueError("Composite needs inner to return at least one number.")
        value, flat = _of_vector(outer, outline), jax.ShapeDtypeStruct((sum(outline.sizes),), dtype)
        graph, captured = trace(value, flat, inline=True)
        if not seen:
            return TracedOuter(captured, graph, None)
        repeated, structure = _read(graph, captured.scalars)
        graph = graph.redirected(repeated)
        if structure.rest or structure.total != structure.result:
            _require_subgradient(value, flat)
            graph = graph.to_differentiate(captured, flat)
        return TracedOuter(captured, graph, structure)

    def applied(self, outputs: Outputs) -> Outputs:
        """As the function of that name, for many points."""

        def at(one: Outputs) -> Outputs:
            value = functools.partial(self.graph, self.captured)
            skips_nan = _skips_nan(value, one.pieces)
            return _with_value(one, value(one.pieces), skips_nan, bool(self.structure))

        return one_matrix_at_a_time(jax.vmap(at))(outputs)

    def subgradient(self, inner: Array) -> Array:
        return jax.grad(lambda values: self.graph(self.captured, values))(inner)

    def form(self, inner: Array) -> Form:
        found = self.structure
        assert found is not None
        reader, vector = (
            Reader(self.graph, found, self.captured, [inner], inner.dtype),
            ("argument", 0),
        )
        (terms, offset, valid), adds = reader.numbers(), bool(found.affine or not found.terms)
        adds &= not found.rest

        def beside_terms(values: Array) -> Array:
            return reader.beside_terms({vector: values})

        def operands(values: Array) -> Array:
            parts = reader.operands({vector: values}) + (
                [beside_terms(values)[None]] if adds else []
            )
            return jnp.concatenate(parts) if parts else values[:0]

        rest = beside_terms if found.rest else None
        return Form(terms + [ADDED] * adds, operands, rest, valid, offset, reader.link())
