"""The check of a gradient by two more values, for when a sweep would cost too much.

The gradient is taken at the middle of three points on a short line in a random direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.descent.quasi_newton import free_part
from dgjax._numerics import random
from dgjax._numerics.discrete_gradient import beyond_kinks
from dgjax._numerics.probes import Box, step_inside

# A gradient that misses by this share of the change is wrong.
_LARGEST_MISS = 0.01


class Line(NamedTuple):
    start: Array
    end: Array
    value: Array  # at the latest of the three points
    middle: Array
    gradient: Array  # there
    behind: Array  # by how much f at the start exceeds its prediction
    width: Array  # of a half, relative to the extent of x


def through(
    x: Array, value: Array, extent: Array, width: Array, box: Box | None, key: Array
) -> Line:
    end = step_inside(x, 2 * width * extent * random.uniform(key, x.shape, x.dtype), box)
    return Line(x, end, value, (x + end) / 2, 0 * x, jnp.zeros_like(value), width)


def at_middle(line: Line, x: Array, value: Array, gradient: Array) -> Line:
    behind = line.value - value - gradient @ (line.start - x)
    return line._replace(value=value, middle=x, gradient=gradient, behind=behind)


def at_end(
    line: Line, x: Array, value: Array, noise: Array, box: Box | None
) -> tuple[Array, Array]:
    """Whether the gradient is wrong, and what its error could hide over the extent of x."""
    change = line.gradient @ (x - line.middle)
    ahead = value - line.value - change
    signal = abs(free_part(line.gradient, line.start, box) @ (x - line.middle))
    wrong = beyond_kinks(ahead, line.behind) > noise + _LARGEST_MISS * signal
    wrong |= ~jnp.isfinite(change) & jnp.isfinite(line.value)
    return wrong, jnp.maximum(abs(ahead - line.behind) / 2 - noise, 0) / line.width
