"""The sizes that the paper's absolute constants are measured in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import divide, norm


class Scales(NamedTuple):
    """The paper's own constants apply when `length` and `slope` are 1."""

    length: Array  # of x
    slope: Array  # of f
    noise: Array  # the error in a value
    resolution: Array  # the distance over which f changes by `noise`


def measure(slopes: Array, least_noise: Array, tick: Tick) -> Scales:
    """The scales at the best point, where a gradient's components have about the size `slopes`."""
    length, slope = jnp.max(tick.extent), norm(slopes)
    # Around x = 0 and f = 0 there is no rounding at all, and the radius would shrink for ever.
    size = jnp.abs(tick.best_x) + jnp.finfo(length.dtype).eps * tick.extent
    noise = jnp.maximum(tick.noise.level(tick.best.value, slopes, size), least_noise)
    resolution = divide(noise, slope, jnp.inf)
    # Gradients vanish at a smooth minimum; how far f fell on the way there does not.
    return Scales(length, jnp.maximum(slope, tick.descent / length), noise, resolution)
