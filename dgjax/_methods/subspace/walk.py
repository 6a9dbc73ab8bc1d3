"""Descent with momentum on a gradient estimated in a fresh random subspace at each tick.

A tick evaluates the iterate, its trail (a moving average of past iterates) and k random probes
around the iterate. Values are compared within a tick only and none is kept, so the objective may
change between ticks, and its units do not matter.

- The probes give the direction. They are one-sided, which yields k slopes for k evaluations.
- The trail gives the step. Averaging removes jitter but lags behind, so a trail that is lower than
  the iterate means that the step is too long, and a higher one that it is too short. The window
  lengthens with time, which keeps this from being as short-sighted as a line search.
- The probes' mean rise gives the radius. It widens until curvature shows beside the slopes, and so
  it outgrows noise and plateaus.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.subspace.metric import Metric
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, largest, norm, select

# The iterate and the trail, which come before the probes.
LANDMARKS = 2
# Relative to the size of x. Both adapt within some tens of ticks.
FIRST_STEP = 0.01
_FIRST_RADIUS = 0.03
_MOMENTUM = 0.9
# The trail averages over about a tenth of the run so far.
_SHORTEST_WINDOW = 3.0
_WINDOW_GROWTH = 0.1
# The change in log(step) over one window. The trail answers a window late, so more oscillates.
_STEP_GAIN = 0.3
# A trend this one-sided means that the step is far off, and the window shortens to catch up.
_FAR_OFF = 0.9
_WINDOW_DECAY = 0.5
# A run of descent this long means that the objective has moved, which needs a quicker answer.
_LONG_STREAK = 50
_STREAK_DECAY = 0.95
# The probes' mean rise to aim for, relative to their spread.
_RISE = 0.3
_RADIUS_GAIN = 0.05
# Probes much narrower than the step would see a kink that the step then jumps.
_LEAST_RADIUS_PER_STEP = 0.3


class Walk(NamedTuple):
    """Lengths are per variable: root mean squares."""

    x: Array
    trail: Array
    velocity: Array  # in steps
    step: Array
    radius: Array
    size: Array  # of x at the start; with its present size, it limits the radius
    window: Array
    trend: Array  # mean of the trail's verdicts over the window, in [-1, 1]
    streak: Array  # ticks in a row on which the trail was higher
    metric: Metric
    key: Array


def root_mean_square(values: Array) -> Array:
    peak = largest(values)
    return peak * (norm(divide(values, peak)) / len(values) ** 0.5)


def start(x: Array, size: Array, step: Array, metric: Metric, key: Array) -> Walk:
    window = jnp.full_like(size, _SHORTEST_WINDOW)
    radius = step * (_FIRST_RADIUS / FIRST_STEP)
    return Walk(
        x, x, jnp.zeros_like(x), step, radius, size, window, 0 * window, 0 * window, metric, key
    )


def _signs(walk: Walk, directions: int) -> Array:
    return random.signs(walk.key, (directions, len(walk.x)), walk.x.dtype)


def points(walk: Walk, directions: int) -> Array:
    """The iterate, the trail, then the probes."""
    probes = walk.x[None] + walk.radius * walk.metric.shorten(_signs(walk, directions))
    return jnp.concatenate([walk.x[None], walk.trail[None], probes])


class _Contrast(NamedTuple):
    scores: Array  # the probes' values with mean 0 and variance 1, or all zero
    spread: Array
    mean: Array


def _contrast(probed: Array) -> _Contrast:
    """Values that are not finite count as worse than all others."""
    finite = jnp.isfinite(probed)
    least = jnp.min(jnp.where(finite, probed, jnp.inf))
    heights = jnp.where(finite, probed - least, 0)
    span = largest(heights)
    heights = jnp.where(finite, divide(heights, span), 2)
    deviations = heights - jnp.mean(heights)
    spread = root_mean_square(deviations)
    return _Contrast(divide(deviations, spread), span * spread, least + span * jnp.mean(heights))


def spread(values: Array) -> Array:
    """The standard deviation of the probes' values: about the radius times the gradient's norm."""
    return _contrast(values[LANDMARKS:]).spread


def _next_radius(walk: Walk, value: Array, seen: _Contrast) -> Array:
    rise = seen.mean - value
    excess = divide(rise, _RISE * seen.spread, jnp.where(rise > 0, jnp.inf, 0)) - 1
    excess = jnp.where(jnp.isfinite(value), jnp.clip(excess, -2, 2), 0)
    widest = jnp.maximum(walk.size, root_mean_square(walk.x))
    return jnp.minimum(walk.radius * jnp.exp(-_RADIUS_GAIN * excess), widest)


def _adapt_window(walk: Walk, verdict: Array, longest: ArrayLike) -> Walk:
    trend = walk.trend + (verdict - walk.trend) / walk.window
    streak = jnp.where(verdict > 0, walk.streak + 1, 0)
    window = walk.window + jnp.where(abs(trend) > _FAR_OFF, -_WINDOW_DECAY, _WINDOW_GROWTH)
    window = jnp.where(streak > _LONG_STREAK, _STREAK_DECAY * window, window)
    window = jnp.clip(window, _SHORTEST_WINDOW, longest)
    return walk._replace(window=window, trend=trend, streak=streak)


def advance(walk: Walk, values: Array, longest_window: ArrayLike) -> Walk:
    """Take one step, given the values at `points`."""
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    here, behind, probed = values[0], values[1], values[LANDMARKS:]
    seen = _contrast(probed)
    estimate = seen.scores @ _signs(walk, len(probed)) / len(probed) ** 0.5

    verdict = (behind > here).astype(here.dtype) - (behind < here).astype(here.dtype)
    info = jnp.finfo(here.dtype)
    resolution = info.eps * jnp.maximum(root_mean_square(walk.x), info.eps * walk.size)
    step = jnp.maximum(walk.step * jnp.exp(_STEP_GAIN * verdict / walk.window), resolution)
    radius = jnp.maximum(_next_radius(walk, here, seen), _LEAST_RADIUS_PER_STEP * step)

    velocity = _MOMENTUM * walk.velocity - (1 - _MOMENTUM) * walk.metric.shorten(estimate)
    strayed = (here == jnp.inf) & (behind < jnp.inf)
    velocity = jnp.where(strayed, 0, velocity)
    x = jnp.where(strayed, walk.trail, walk.x) + step * velocity
    moved = _adapt_window(walk, verdict, longest_window)._replace(
        x=x,
        trail=walk.trail + (x - walk.trail) / walk.window,
        velocity=velocity,
        step=step,
        radius=jnp.maximum(radius, resolution),
        metric=walk.metric.learn(estimate),
    )
    # A batch with no finite value, such as one with a corrupt row, says nothing.
    return select(jnp.any(values < jnp.inf), moved, walk)._replace(key=walk.key + 1)
