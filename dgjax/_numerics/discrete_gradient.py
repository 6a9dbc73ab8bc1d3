"""Bagirov's discrete gradient, on top of `Probes`.

From an origin y, move to the base y + lambda * u and sweep the coordinates from there. The sweep's
difference quotients give every component but the one in which u is largest; that one is chosen so
that f(base) - f(y) = g . (base - y).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.arrays import divide

# A step of this many float spacings cannot be rounded away.
_LEAST_SPACINGS = 2


def sweep_ends(bases: Array, steps: Array, spacing: ArrayLike) -> Array:
    """`bases + steps`, with each step long enough to change its coordinate."""
    least = _LEAST_SPACINGS * spacing * abs(bases)
    return bases + jnp.copysign(jnp.maximum(abs(steps), least), steps)


def with_secant(quotients: Array, offsets: Array, rises: Array) -> Array:
    """Turn (k, n) sweep quotients into discrete gradients.

    `offsets` lead from the origins to the bases, and f changes by `rises` along them. An offset
    that was rounded to zero leaves its quotients as they are.
    """
    leading = jnp.argmax(abs(offsets), axis=1, keepdims=True)
    is_leading = jnp.arange(offsets.shape[1], dtype=leading.dtype)[None] == leading
    explained = jnp.sum(jnp.where(is_leading, 0, quotients * offsets), axis=1)
    return jnp.where(
        is_leading, divide((rises - explained)[:, None], offsets, quotients), quotients
    )


def beyond_kinks(ahead: Array, behind: Array) -> Array:
    """How wrong a gradient must be, given by how much f exceeds its prediction on either side.

    Kinks and curvature give both the same sign, and an error in the gradient opposite ones.
    """
    return jnp.maximum(jnp.minimum(jnp.maximum(ahead, behind), -jnp.minimum(ahead, behind)), 0)
