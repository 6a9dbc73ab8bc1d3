"""The outer function of a Composite, traced so that the solver can call it on a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics.jaxprs import equations
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.terms import Loss
from dgjax._problem.outputs import Outline, Outputs, concatenate
from dgjax._problem.reading.dependence import Dependence, repeats
from dgjax._problem.reading.form import Reader
from dgjax._problem.reading.loss import Reading, reading_of
from dgjax._problem.reading.structure import Finder, by_scalars
from dgjax._problem.reading.terms import Terms
from dgjax._problem.tracing import Captured, Graph, Source, needs_concrete_values, trace
from dgjax._types import AnyArray


def _of_vector(outer: Callable[[Any], Any], outline: Outline) -> Callable[[Array], Array]:
    def as_returned(leaf: Array, dtype: DTypeLike) -> Array:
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


def _skips_nan(value: Callable[[Array], Array], inner: AnyArray) -> bool:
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
def _read(graph: Graph, scalars: dict[str, Any]) -> tuple[dict[Source, Source], Reading]:
    """Whatever is no term of affine operands is a convex rest, of all the inner values."""
    repeated = repeats(graph, scalars, 1)
    walk = Dependence(graph.redirected(repeated), 1)
    found = Finder(walk, scalars, affine_only=True).scalar(walk.graph.results[0])
    feeds = (("argument", 0),) * bool(found.rest or not found.terms)
    return repeated, dataclasses.replace(reading_of(walk, found, False, False), feeds=feeds)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedOuter:
    """New values of what it reads compile nothing."""

    captured: Captured
    graph: Graph = dataclasses.field(metadata={"static": True})  # of the value and no constraints
    # None unless the method gets the inner values.
    reading: Reading | None = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(
        outer: Callable[[Any], Any], outline: Outline, dtype: DTypeLike, seen: bool
    ) -> "TracedOuter":
        if not sum(outline.sizes):
            raise ValueError("Composite needs inner to return at least one number.")
        value = _of_vector(outer, outline)
        flat = jax.ShapeDtypeStruct((sum(outline.sizes),), dtype)
        graph, captured = trace(lambda inner: (value(inner), np.zeros(0)), flat, inline=True)
        if not seen:
            return TracedOuter(captured, graph, None)
        repeated, reading = _read(graph, captured.scalars)
        graph = graph.redirected(repeated)
        found = reading.structure
        if found.rest or found.total != found.result:
            _require_subgradient(value, flat)
            graph = graph.to_differentiate(captured, flat)
        return TracedOuter(captured, graph, dataclasses.replace(reading, graph=graph))

    def value(self, inner: Array) -> Array:
        return self.graph(self.captured, inner)[0]

    def applied(self, outputs: Outputs) -> Outputs:
        """As the function of that name, for many points."""

        def at(one: Outputs) -> Outputs:
            skips_nan = _skips_nan(self.value, one.pieces)
            return _with_value(one, self.value(one.pieces), skips_nan, bool(self.reading))

        return one_matrix_at_a_time(jax.vmap(at))(outputs)

    def reader(self, inner: Array, first: Array) -> Reader:
        """The values that are NaN at a `first` point are missing data, and stay masked."""
        assert self.reading is not None
        masks = self.reading.masks(self.captured, [first])
        return self.reading.reader(self.captured, [jnp.where(jnp.isnan(first), 0, inner)], masks)

    def loss(self, inner: Array) -> Loss:
        assert self.reading is not None
        return Terms(self.reading, True).loss(self.reader(inner, inner))

    def operands(self, inner: Array, first: Array) -> Array:
        """All are NaN if the model has lost a row since the `first` point."""
        assert self.reading is not None
        found = Terms(self.reading, True).flat(self.reader(inner, first))
        return jnp.where(jnp.any(jnp.isnan(inner) != jnp.isnan(first)), jnp.nan, found)
