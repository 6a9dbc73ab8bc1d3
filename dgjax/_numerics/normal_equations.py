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
from jax.lax import Precision

from dgjax._numerics.lapack import factor, in_turn_on_cpu, solve_with
from dgjax._types import PyTree

# Elimination passes over the whole matrix once for each row, so beyond this LAPACK is quicker.
LARGEST_BY_ELIMINATION = 24
# The products of pairs of rows are formed for up to so many variables, and so many numbers.
_MOST_PAIRED, _MOST_PAIRS = 12, 2**21
# With so few variables, a CPU's matrix product spends its time packing them.
_MOST_BY_ROWS = 5


def _pairs(jacobian: Array) -> Array:
    """In the order of the upper triangle."""
    return jnp.concatenate([jacobian[i:] * jacobian[i : i + 1] for i in range(len(jacobian))])


def products(jacobian: Array | None) -> Array | None:
    """Of each pair of its rows, if that pays for a Jacobian that is to have many `gram`s.

    Each is then one product of a matrix and a vector, which a CPU does two to four times as fast.
    """
    if (
        jacobian is None
        or len(jacobian) > _MOST_PAIRED
        or len(jacobian) * jacobian.size > _MOST_PAIRS
    ):
        return None
    return _pairs(jacobian)


def _from_pairs(pairs: Array, weights: Array, n: int, precision: Precision) -> Array:
    places = np.zeros((n, n), np.int32)
    places[np.triu_indices(n)] = np.arange(len(pairs))
    return jnp.matmul(pairs, weights, precision=precision)[np.maximum(places, places.T)]


def _gram(jacobian: Array, weights: Array, pairs: Array | None, shared: bool = False) -> Array:
    """A rule for `vmap` may be traced long after the solver has set its precision, so this sets it.

    An accelerator waits for its memory, and takes the pairs only if they are `shared`.
    """

    def product(on_cpu: bool) -> Array:
        precision = Precision.DEFAULT if on_cpu else Precision.HIGHEST
        if pairs is not None and (on_cpu or shared):
            return _from_pairs(pairs, weights, len(jacobian), precision)
        if on_cpu and len(jacobian) <= _MOST_BY_ROWS:
            return jnp.stack(
                [jnp.matmul(jacobian, row * weights, precision=precision) for row in jacobian]
            )
        return jnp.einsum("im,jm->ij", jacobian * weights[None], jacobian, precision=precision)

    return jax.lax.platform_dependent(cpu=lambda: product(True), default=lambda: product(False))


_grams = custom_vmap(lambda *given: _gram(*given))


@_grams.def_vmap
def _over_lanes(
    _lanes: int, batched: list[Any], jacobian: Array, weights: Array, pairs: Any
) -> Any:
    n = jacobian.shape[-2]
    if batched[0] or n * jacobian.size > _MOST_PAIRS:
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        return jax.vmap(_gram, axes)(jacobian, weights, pairs), True
    # The lanes share their Jacobian, so all their products are one matrix product.
    pairs = _pairs(jacobian) if pairs is None else pairs
    return jax.vmap(lambda own: _gram(jacobian, own, pairs, shared=True))(weights), True


def gram(jacobian: Array, weights: Array, pairs: Array | None = None) -> Array:
    """J diag(weights) J', where J has a row for each variable. `pairs` are its `products`."""
    return _grams(jacobian, weights, pairs)


def _eliminate(matrices: Array) -> Array:
    """The inverses of `matrices[:, :, ...]`, by Goodnight's sweep operator.

    A matrix that is not positive definite gives NaN.
    """
    n = len(matrices)
    lanes = (1,) * (matrices.ndim - 2)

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
def _lanes_last(_lanes: int, _batched: PyTree, matrices: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_eliminate(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix, or else NaN.

    The diagonal is raised by what rounding may have taken from it.
    """
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > LARGEST_BY_ELIMINATION:
        return in_turn_on_cpu(lambda m: jax.scipy.linalg.cho_solve((factor(m), True), identity))(
            matrix
        )
    # With a unit diagonal, no product of two entries overflows.
    scales = jax.lax.rsqrt(jnp.diagonal(matrix))
    scales = scales[:, None] * scales[None]
    lifted = 1 + 10 * jnp.finfo(matrix.dtype).eps
    return _by_elimination(jnp.where(identity > 0, lifted, matrix * scales)) * scales


def times(matrix: Array, vector: Array) -> Array:
    """A product so small that it is better fused with its neighbours than called for."""
    return (matrix * vector[None]).sum(1)


def solver(matrix: Array) -> Callable[[Array], Array]:
    """An explicit inverse's residual grows with the condition, so it is applied twice."""
    if len(matrix) > LARGEST_BY_ELIMINATION:
        cholesky = in_turn_on_cpu(factor)(matrix)
        return lambda vector: in_turn_on_cpu(solve_with)(cholesky, vector)
    inverted = inverse(matrix)

    def refined(vector: Array) -> Array:
        solution = times(inverted, vector)
        return solution + times(inverted, vector - times(matrix, solution))

    return refined
