"""The sizes that the paper's absolute constants are measured in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, norm
from dgjax._phase.tick import Tick


class Scales(NamedTuple):
    """The paper's own constants apply when `length` and `slope` are 1."""

    length: Array  # of x
    slope: Array  # of f
    noise: Array  # the error in a value
    resolution: Array  # the distance over which f changes by `noise`

    def error(self, tolerance: Array) -> Array:
        """Of a gradient, relative to its norm, at a radius of `tolerance` times `length`."""
        share = jnp.sqrt(self.resolution / (tolerance * self.length))
        # Far from x, f is larger, and so is its rounding.
        return share + jnp.finfo(share.dtype).eps / share


def measure(slopes: Array, least_noise: Array, tick: Tick) -> Scales:
    """The scales at the best point, where a gradient's components have about the size `slopes`."""
    length = jnp.max(tick.extent)
    slope = norm(slopes)
    # Around x = 0 and f = 0 there is no rounding at all, and the radius would shrink for ever.
    size = abs(tick.best_x) + jnp.finfo(length.dtype).eps * tick.extent
    # Terms that cancel inside f show in neither f nor its slope, but are as large as its fall.
    hidden = jnp.minimum(tick.noise.relative, tick.tol) * tick.descent
    noise = jnp.maximum(tick.noise.level(tick.best.value, slopes, size) + hidden, least_noise)
    resolution = divide(noise, slope, jnp.inf)
    # Gradients vanish at a smooth minimum; how far f fell on the way there does not.
    return Scales(length, jnp.maximum(slope, tick.descent / length), noise, resolution)
