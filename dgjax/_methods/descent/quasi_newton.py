"""A limited-memory bundle method, after Haarala, Miettinen and Makela (2004).

It keeps one aggregate cut. A serious step replaces that by the new gradient, and a null step mixes
the new cut in. The metric is L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), on a
diagonal that follows sqrt(sum s^2 / sum y^2). So a variable that sits on a kink of its own, as
under an L1 penalty, stops holding the others back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, select
from dgjax._numerics.probes import Box, clip

_PAIRS = 16
# Each pair's weight in the diagonal fades at this rate.
_MEMORY = 0.9
# The flat diagonal counts as this many pairs at the start, and as this share of them for ever.
_PRIOR, _FLOOR = 1.0, 1e-3


class Metric(NamedTuple):
    steps: Array  # S, (pairs, n), a ring
    slope_changes: Array  # Y
    curvatures: Array  # s'y of each pair; zero in an empty slot
    inverse: Array  # of the part of SY' in which s is no younger than y
    updates: Array
    step_squares: Array
    change_squares: Array
    diagonal: Array

    @staticmethod
    def flat(diagonal: Array) -> "Metric":
        rows = jnp.zeros((_PAIRS, len(diagonal)), diagonal.dtype)
        inverse = jnp.zeros((_PAIRS, _PAIRS), rows.dtype)
        prior = _PRIOR / len(diagonal) + rows[0]
        return Metric(rows, rows, inverse[0], inverse, jnp.int32(0), prior, prior, diagonal)

    def times(self, gradient: Array) -> Array:
        first = self.inverse @ (self.steps @ gradient)
        scaled = self.diagonal * (gradient - first @ self.slope_changes)
        return (
            scaled
            + (self.curvatures * first - self.slope_changes @ scaled) @ self.inverse @ self.steps
        )

    def updated(self, step: Array, slope_change: Array) -> "Metric":
        """A pair without positive curvature is ignored."""
        shape = self.diagonal / jnp.mean(self.diagonal)
        curvature = step @ slope_change
        lengths = step @ (step / shape), slope_change @ (slope_change * shape)
        usable = curvature > 1e-6 * jnp.sqrt(lengths[0]) * jnp.sqrt(lengths[1])
        of_steps = _MEMORY * self.step_squares + step**2 / lengths[0]
        of_changes = _MEMORY * self.change_squares + slope_change**2 / lengths[1]
        shape = jnp.sqrt(
            (of_steps + _FLOOR * jnp.mean(of_steps / shape) * shape)
            / (of_changes + _FLOOR * jnp.mean(of_changes * shape) / shape)
        )
        # The mean of the two Barzilai-Borwein lengths. The shorter alone collapses at kinks.
        diagonal = (
            shape
            * jnp.sqrt(step @ (step / shape))
            / jnp.sqrt(slope_change @ (slope_change * shape))
        )
        usable &= jnp.isfinite(jnp.sum(diagonal + 1 / diagonal))

        slot = self.updates % _PAIRS
        here = jnp.arange(_PAIRS) == slot
        # Written before they are read, or XLA copies them.
        slot = jnp.where(usable, slot, _PAIRS)
        steps, slope_changes = (
            rows.at[slot].set(new, mode="drop")
            for rows, new in ((self.steps, step), (self.slope_changes, slope_change))
        )
        inverse = jnp.where(here[:, None] | here[None], 0, self.inverse)
        column = jnp.where(here, 1, -inverse @ (steps @ slope_change)) / curvature
        learnt = (
            jnp.where(here, curvature, self.curvatures),
            jnp.where(here[None], column[:, None], inverse),
            self.updates + 1,
            of_steps,
            of_changes,
            diagonal,
        )
        return Metric(steps, slope_changes, *select(usable, learnt, tuple(self[2:])))


class Descent(NamedTuple):
    centre: Array
    value: Array  # +inf until the centre is evaluated
    aggregate: Array
    error: Array  # of the aggregate cut at the centre
    trial: Array
    proximal: Array  # the part of the predicted decrease that is not `error`
    stretch: Array  # of the metric
    metric: Metric

    @property
    def log_size(self) -> Array:
        """Of the metric along a typical variable. Only kinks make it fall for ever."""
        return jnp.mean(jnp.log(self.metric.diagonal)) + jnp.log(self.stretch)


def start(x: Array, diagonal: Array) -> Descent:
    """Its first trial is x itself."""
    zero = jnp.zeros((), x.dtype)
    return Descent(x, zero + jnp.inf, 0 * x, zero, x, zero, zero + 1, Metric.flat(diagonal))


def free_part(gradient: Array, x: Array, box: Box | None) -> Array:
    """Without the entries that push against a bound."""
    if box is None:
        return gradient
    return jnp.where(jnp.where(gradient > 0, x <= box.lower, x >= box.upper), 0, gradient)


def advance(
    held: Descent, x: Array, value: Array, gradient: Array, noise: Array, box: Box | None
) -> Descent:
    """Take in the trial `x`. It may rise by the `noise`, so that rounding stops no descent."""
    finite = jnp.isfinite(value + jnp.sum(gradient))
    first = held.value == jnp.inf
    gradient = jnp.where(finite, gradient, held.aggregate)
    step = x - held.centre
    slope_change = jnp.where(finite & ~first, gradient - held.aggregate, 0)
    slope_change = slope_change if box is None else jnp.where(step == 0, 0, slope_change)
    serious = finite & (value < held.value + noise)
    error = held.value - value + gradient @ step
    share = _share_of_new_cut(held, slope_change, abs(error))
    aggregate = jnp.where(serious, gradient, held.aggregate + share * slope_change)
    factor = _stretching(held, value, step @ slope_change, error, noise)
    held = Descent(
        centre=jnp.where(serious, x, held.centre),
        value=jnp.where(serious, value, held.value),
        aggregate=aggregate,
        error=jnp.where(serious, 0, (1 - share) * held.error + share * jnp.nan_to_num(abs(error))),
        trial=x,
        proximal=held.proximal,
        stretch=held.stretch * jnp.where(finite, jnp.where(first, 1, factor), 0.25),
        metric=held.metric.updated(step, slope_change),
    )
    free = free_part(aggregate, held.centre, box)
    way = -held.stretch * held.metric.times(free)
    way = way if box is None else jnp.where(free == aggregate, way, 0)
    return held._replace(trial=clip(held.centre + way, box), proximal=-way @ free)


def _share_of_new_cut(held: Descent, slope_change: Array, error: Array) -> Array:
    """Solves the QP of two cuts, in the diagonal metric that predicts the same decrease."""
    scaled = held.metric.diagonal * held.aggregate
    size = divide(held.proximal, scaled @ held.aggregate)
    gain = held.error - error - size * (scaled @ slope_change)
    return jnp.clip(
        jnp.nan_to_num(gain / (size * slope_change @ (held.metric.diagonal * slope_change))), 0, 1
    )


def _stretching(held: Descent, value: Array, curvature: Array, error: Array, noise: Array) -> Array:
    """Doubles after a step that ended too soon, and halves after a rise that no kink explains."""
    predicted = held.proximal + held.error
    fall = held.value - value
    too_short = (fall > predicted / 2) & ((curvature < held.proximal / 2) | (held.stretch < 1))
    too_long = (fall < -noise) & ((held.stretch > 1) | (abs(error) > 3 * predicted))
    return jnp.where(too_short, 2.0, jnp.where(too_long, 0.5, 1)).astype(value.dtype)
