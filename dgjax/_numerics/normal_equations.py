"""Forming and solving J W J' for many small problems at once.

A LAPACK call on a matrix of ten rows costs more than its arithmetic, can deadlock on a stack (see
`lapack.py`), and cannot be held in a CUDA graph. So small matrices are inverted by Gauss-Jordan
elimination, which under `vmap` puts the lanes last, where they fill the vector registers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from dgjax._numerics.lapack import factor, solve_with

# Elimination passes over the whole matrix once for each row, so beyond this LAPACK is quicker.
LARGEST_BY_ELIMINATION = 24
# The products of all pairs of a shared Jacobian's rows are formed only up to this many numbers.
_MOST_PAIRS = 2**21


@custom_vmap
def gram(jacobian: Array, weights: Array) -> Array:
    """J diag(weights) J', for a Jacobian with a row for each variable."""
    return jnp.einsum("im,jm->ij", jacobian * weights[None], jacobian)


@gram.def_vmap
def _grams(lanes: int, batched: list[bool], jacobian: Array, weights: Array) -> tuple[Array, bool]:
    n, m = jacobian.shape[-2:]
    if not batched[0] and n * n * m <= _MOST_PAIRS:
        # The lanes share their Jacobian, so all their products are one matrix product.
        pairs = (jacobian[:, None] * jacobian[None]).reshape(n * n, m)
        return jnp.einsum("lm,pm->lp", weights, pairs).reshape(lanes, n, n), True
    jacobian = jnp.broadcast_to(jacobian, (lanes, n, m))
    return jnp.einsum("lim,ljm->lij", jacobian * weights[..., None, :], jacobian), True


def _eliminate(matrices: Array) -> Array:
    """The inverses of `matrices[:, :, ...]`, by Goodnight's sweep operator.

    A matrix that is not positive definite gives NaN.
    """
    n, lanes = len(matrices), (1,) * (matrices.ndim - 2)

    def pivot(j: Array, swept: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(swept, j, 0, False, allow_negative_indices=False)
        head = jax.lax.dynamic_index_in_dim(row, j, allow_negative_indices=False)
        here = np.arange(n, dtype=np.int32).reshape(n, *lanes) == j
        edge = jnp.where(here, -1, row)
        scaled = edge / jnp.where(head > 0, head, jnp.nan)
        return jnp.where(here[:, None] | here[None], 0, swept) - edge[:, None] * scaled[None]

    return -jax.lax.fori_loop(np.int32(0), np.int32(n), pivot, matrices)


_by_elimination = custom_vmap(_eliminate)


@_by_elimination.def_vmap
def _lanes_last(_lanes: int, _batched: Any, matrices: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_eliminate(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix, or else NaN.

    The diagonal is raised by what rounding may have taken from it.
    """
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > LARGEST_BY_ELIMINATION:
        return jax.scipy.linalg.cho_solve((factor(matrix), True), identity)
    # With a unit diagonal, no product of two entries overflows.
    scales = jax.lax.rsqrt(jnp.diagonal(matrix))
    scales = scales[:, None] * scales[None]
    lifted = 1 + 10 * jnp.finfo(matrix.dtype).eps
    return _by_elimination(jnp.where(identity > 0, lifted, matrix * scales)) * scales


def times(matrix: Array, vector: Array) -> Array:
    """A product so small that it is better fused with its neighbours than called for."""
    return (matrix * vector[None]).sum(1)


def solver(matrix: Array, stable: bool) -> Callable[[Array], Array]:
    """An explicit inverse leaves a residual that grows with the condition, so is not `stable`."""
    if stable or len(matrix) > LARGEST_BY_ELIMINATION:
        cholesky = factor(matrix)
        return lambda vector: solve_with(cholesky, vector)
    inverted = inverse(matrix)
    return lambda vector: times(inverted, vector)
