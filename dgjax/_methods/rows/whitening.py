"""Directions in which a Jacobian is orthonormal, and those in which it is zero but for rounding.

The product J J' loses twice the digits that J does. Uncentred or nearly collinear columns, and a
few heavy rows, leave it none. In these directions it is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.arrays import largest, norm, power_of_two, safe_norm
from dgjax._numerics.lapack import in_turn_on_cpu


class Frame(NamedTuple):
    directions: Array  # one in each row
    inverse: Array  # of that matrix
    seen: Array  # those along which some row changes

    def jacobian(self, jacobian: Array) -> Array:
        """What rounding leaves along the other directions must not pass for a slope."""
        return jnp.where(self.seen[:, None], self.directions @ jacobian, 0)


def _unit(sizes: Array) -> Array:
    """Powers of two, so that scaling by them adds no rounding."""
    return jnp.where(sizes >= jnp.finfo(sizes.dtype).tiny, power_of_two(sizes), 1)


def _triangle(matrix: Array) -> Array:
    """R, with R'R = matrix matrix'."""
    missing = max(matrix.shape[0] - matrix.shape[1], 0)
    return jnp.linalg.qr(jnp.pad(matrix, ((0, 0), (0, missing))).T, mode="r")


def _principal(jacobian: Array, error: ArrayLike) -> Frame:
    """The singular vectors, once neither a variable's unit nor a row's has any say."""
    units = _unit(largest(jacobian, 1))
    scaled = jacobian / units[:, None]
    scaled /= _unit(largest(scaled, 0))[None]
    lengths = _unit(norm(scaled))
    scaled /= lengths[:, None]
    vectors = jnp.linalg.svd(_triangle(scaled))[2]
    # A small singular value has the rounding of the largest. This second pass has only its own.
    heights = abs(jnp.diagonal(_triangle(vectors @ scaled)))
    rounding = (jnp.finfo(scaled.dtype).eps + error) * jnp.maximum(
        norm(abs(vectors) @ abs(scaled)), 1
    )
    units *= lengths
    return Frame(vectors / units[None], units[:, None] * vectors.T, heights > rounding)


@in_turn_on_cpu
def frame(jacobian: Array, roots: Array, idle: Array, curvature: Array, error: ArrayLike) -> Frame:
    """For the rows times these `roots`. A variable that changes none has the scale `idle`.

    `error` is the relative one of the Jacobian, beyond rounding.
    At a minimum of smooth pieces their gradients cancel. The direction that they then hardly see
    must not be stretched beyond its `curvature`, which would drown that of all others.
    """
    principal = _principal(jnp.where(roots[None] > 0, jacobian, 0), error)
    directions = principal.directions
    weighted = jacobian * roots[None]
    lengths = safe_norm(abs(directions) @ abs(weighted))
    lengths = jnp.maximum(lengths, largest(directions * idle[None], 1))
    bends = jnp.sqrt(abs(((directions @ curvature) * directions).sum(1)))
    own = jnp.diag(jnp.maximum(jnp.where(principal.seen, 0, lengths), bends))
    triangle = _triangle(jnp.concatenate([principal.jacobian(weighted), own], axis=1))
    whitened = jax.scipy.linalg.solve_triangular(triangle.T, directions, lower=True)
    return principal._replace(directions=whitened, inverse=principal.inverse @ triangle.T)
