"""DG-TPLiS (Algorithm 1), one inner iteration per tick.

A short step bisects the radius in search of a discrete gradient that the bundle lacks, while
longer ones look for a decrease.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.clarke.scales import Scales
from dgjax._numerics.arrays import first_of

# The values in the authors' MATLAB release.
_ARMIJO_SLOPE = 1e-4  # mu_1
_ENRICHMENT_SLOPE = 0.1  # mu_2
_BRACKET_MARGIN = 0.25  # zeta
_LONG_STEPS = 5  # p: the long step reaches the first short one after this many iterations
_MOST_ITERATIONS = 50
_LEAST_SERIOUS_STEP = 1e-2
_JUST_UNDER = 0.99
_NEGLIGIBLE_SLOPE = 1e-12
_LONG_RADII = 10.0  # the first long step is at least this many radii
# The stride is this many times the last serious step, so that steps can grow at any radius.
_STRIDE_GROWTH = 3.0

LONG_TRIALS = 2  # the paper's long step, and the stride


class Exit(enum.IntEnum):
    SEARCHING = 0
    SERIOUS = 1  # a trial gave sufficient decrease
    NULL = 2  # the discrete gradient enriches the bundle
    BLOCKED = 3  # f is not finite around the short step
    EXHAUSTED = 4


class Search(NamedTuple):
    direction: Array
    slope: Array  # v . d
    steps: Array  # short (t_i), long (t-bar_i) and stride
    shortening: Array  # of the long step, per iteration
    least: Array  # serious steps are at least this long
    lower: Array
    upper: Array
    iterations: Array


def begin(direction: Array, slope: Array, radius: Array, last_step: Array, length: Array) -> Search:
    """A search along a unit direction; `length` is the size of x."""
    least = jnp.minimum(_LEAST_SERIOUS_STEP * length, _JUST_UNDER * radius)
    short = jnp.sqrt(least) * jnp.sqrt(radius)
    long = jnp.maximum(length, _LONG_RADII * radius)
    steps = jnp.stack([short, long, _STRIDE_GROWTH * jnp.maximum(last_step, short)])
    shortening = (short / long) ** (1 / _LONG_STEPS)
    return Search(
        direction, slope, steps, shortening, least, jnp.zeros_like(radius), radius, jnp.int32(0)
    )


def at_centre(search: Search) -> Search:
    """The same search with no short step, so that its discrete gradient is taken at x itself."""
    return search._replace(steps=search.steps.at[0].set(0), upper=jnp.zeros_like(search.upper))


def advance(search: Search, rises: Array, new_slope: Array, scales: Scales) -> tuple[Array, Search]:
    """The `Exit` of one iteration, and the search as it would go on.

    `rises` are the changes in f at `search.steps`. `new_slope` is g . d for the discrete gradient
    at the short step, or NaN if there is none.
    """
    short, long, stride = search.steps
    level = abs(search.slope) < _NEGLIGIBLE_SLOPE * scales.slope
    rate = jnp.where(
        level, scales.slope * search.steps / scales.length, -_ARMIJO_SLOPE * search.slope
    )
    falls = rises < -jnp.maximum(rate * search.steps, scales.noise)
    lower = jnp.where(falls[0], short, search.lower)
    upper = jnp.where(falls[0], search.upper, short)
    iterations = search.iterations + 1
    collapsed = (short > 0) & (upper - lower < scales.resolution)
    outcome = first_of(
        (jnp.any(falls & (search.steps >= search.least)), Exit.SERIOUS),
        (new_slope >= jnp.where(level, 0, _ENRICHMENT_SLOPE * search.slope), Exit.NULL),
        (jnp.isnan(new_slope) & (short > 0), Exit.BLOCKED),
        ((iterations >= _MOST_ITERATIONS) | collapsed, Exit.EXHAUSTED),
        otherwise=Exit.SEARCHING,
    )
    margin = _BRACKET_MARGIN * (upper - lower)
    short = jnp.sqrt(lower + margin) * jnp.sqrt(upper - margin)
    steps = jnp.stack([short, long * search.shortening, stride / _STRIDE_GROWTH])
    return outcome, search._replace(steps=steps, lower=lower, upper=upper, iterations=iterations)
