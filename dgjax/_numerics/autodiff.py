"""Jacobians by whichever mode a function allows, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.chunks import map_in_chunks


class Autodiff(NamedTuple):
    primitives: frozenset[str]  # that the function may hold
    chunk_size: int  # passes at once

    def jacobian(self, fun: Callable[[Array], tuple[Array, Any]], x: Array) -> tuple[Array, Any]:
        """Of the vector that `fun` returns first, by the mode with fewer passes; and the rest."""

        def along_axes(linear: Callable[[Array], Array], size: int) -> Array:
            def along(index: Array) -> Array:
                return linear((jnp.arange(size, dtype=index.dtype) == index).astype(x.dtype))

            if size == 1:
                return linear(jnp.ones(1, x.dtype))[None]
            return map_in_chunks(along, jnp.arange(size, dtype=jnp.int32), self.chunk_size)

        rows = len(jax.eval_shape(fun, x)[0])
        reverse = rows <= len(x) and "while" not in self.primitives
        try:
            if reverse or "custom_vjp_call" in self.primitives:
                _, pull, rest = jax.vjp(fun, x, has_aux=True)
                return along_axes(lambda weights: pull(weights)[0], rows), rest
            _, push, rest = jax.linearize(fun, x, has_aux=True)
            return along_axes(push, len(x)).T, rest
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                'JAX cannot differentiate the objective or a constraint, as jac="autodiff" and the '
                f"derivative of a solve need. {str(error).splitlines()[0]}"
            ) from error

    def of(self, fun: Callable[[Array], Array], x: Array) -> Array:
        """The gradient of a scalar, or the Jacobian of a vector."""
        shape = jax.eval_shape(fun, x).shape
        return self.jacobian(lambda x: (fun(x).ravel(), None), x)[0].reshape(*shape, len(x))
