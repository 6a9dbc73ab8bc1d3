"""The quasi-Newton update of a positive semidefinite matrix."""

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide

# Powell's (1978): a step keeps at least this share of the curvature along it.
_LEAST_KEPT = 0.2


def stretch(eps: float) -> float:
    """A certificate must hold even if a curvature that was learnt is so many times too large."""
    return eps**-0.25


def isotropic(move: Array, slope_change: Array, scales: Array) -> Array:
    """The multiple of `diag(scales^2)` that has the curvature seen along this `move`."""
    return jnp.maximum(slope_change @ move, 0) * jnp.diag(
        divide(scales**2, jnp.sum((scales * move) ** 2))
    )


def updated(hessian: Array, move: Array, slope_change: Array, scales: Array) -> Array:
    """BFGS, for a gradient that has changed by `slope_change` over this `move`.

    The matrix is first shrunk to the curvature seen, as by Oren and Luenberger, since that fades
    as a fit becomes exact. One that is still zero starts `isotropic`.
    """
    seen = slope_change @ move
    hessian = jnp.where(jnp.any(hessian != 0), hessian, isotropic(move, slope_change, scales))
    held = move @ hessian @ move
    hessian *= jnp.clip(divide(seen, held, 1), _LEAST_KEPT, 1)
    pushed = hessian @ move
    change = jnp.outer(divide(slope_change, seen), slope_change) - jnp.outer(
        divide(pushed, pushed @ move), pushed
    )
    sound = (seen > _LEAST_KEPT**2 * held) & jnp.all(jnp.isfinite(change))
    return hessian + jnp.where(sound, change, 0)
