"""The search for the size of a variable that has shown no influence."""

import jax.numpy as jnp
from jax import Array


def wider(step: Array, size: Array, value: Array) -> Array:
    """The next step of a variable that has not changed a `value`; zero if no float is wide enough.

    The first are as long as they can be and still leave a linear term under that value. Then their
    exponent doubles, as far as the square of such a term would stay finite.
    """
    info = jnp.finfo(step.dtype)
    safe = 0.1 / float(info.eps)
    widest = float(info.max) * float(info.eps) ** 0.5
    room = float(info.max) ** 0.4 / jnp.maximum(abs(value), 1) ** 0.4
    grown = step * jnp.clip(step / size, safe, safe * room)
    return jnp.where(step < widest / 2, jnp.minimum(grown, widest), 0)
