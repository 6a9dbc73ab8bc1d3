"""What `tol` is relative to, and which gaps count as a success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import Tick, Verdict, first_of
from dgjax._numerics.arrays import norm

# Short of `tol`, a success still needs three digits of f, or of its change if f is zero.
LARGEST_GAP = 1e-3
# This share of f's change over the variables' lengths stands in for a minimum of zero.
_NEAR_ZERO = 0.3
# That change for one variable, in the gains that its length was calibrated to.
_MOST_CHANGE = 100.0
# A value under this many times the noise has no digits of its own.
_LOST_IN_NOISE = 30.0
# An exact fit comes down to this many ulps of the value that f has nearby.
_ULPS_OF_DESCENT = 10.0
# A variable that can move by more than this share of its extent has not been determined.
_LARGEST_PLAY = 0.1
# One with less than this share of the largest effect on f plays no part in a certificate.
_LEAST_ACTIVE = 0.1


class Bounds(NamedTuple):
    """What a stopping test has shown."""

    gap: Array
    play: Array  # how far any variable can move within about that, as a share of its extent


def _change(tick: Tick, slopes: Array) -> Array:
    change = _NEAR_ZERO * norm(slopes * jnp.minimum(tick.lengths, tick.extent))
    # Wild slopes must not make a large f pass for zero. Only a calibration has a gain.
    most = jnp.where(tick.gain > 0, _MOST_CHANGE * len(slopes) ** 0.5 * tick.gain, jnp.inf)
    return jnp.minimum(jnp.minimum(change, most), jnp.maximum(tick.fall, tick.gain))


def _rounding(tick: Tick, slopes: Array) -> Array:
    """The change in f over one ulp of x."""
    return norm(tick.noise.spacing * slopes * tick.best_x)


def size_of_f(tick: Tick, slopes: Array) -> Array:
    """|f|, or the fall from the start if that is less. So a bad start does not loosen the stop."""
    value, change = jnp.abs(tick.best.value), _change(tick, slopes)
    fall = jnp.maximum(tick.fall, tick.gain)
    zero = jnp.maximum(tick.tol * change, 10 * _rounding(tick, slopes))
    return jnp.where(value <= zero, change, jnp.minimum(value, fall))


def is_lost_in(noise: Array, value: Array) -> Array:
    return jnp.abs(value) <= _LOST_IN_NOISE * noise


def _rules_out_cancellation(tick: Tick, bounds: Bounds, slopes: Array) -> Array:
    """Large terms that cancel can sink f in the noise, far from its minimum.

    They leave x undetermined. So do spare variables, but then f has come down from the size of its
    terms, and each active variable alone still changes it by far more than the gap.
    """
    (gap, play), value = bounds, jnp.abs(tick.best.value)
    ulp, effects = jnp.finfo(gap.dtype).eps * tick.descent, slopes * tick.lengths
    came_down = (value <= _ULPS_OF_DESCENT * ulp) & (gap <= LARGEST_GAP * tick.descent)
    idle = effects < _LEAST_ACTIVE * jnp.max(effects)
    each_counts = jnp.all(idle | (gap <= _LARGEST_PLAY * slopes * tick.extent))
    return (play <= _LARGEST_PLAY) | (came_down & each_counts)


def _is_exact_fit(tick: Tick, bounds: Bounds, slopes: Array, noise: Array) -> Array:
    """f is zero to within the gap, so it has no digits to keep; its change must keep them."""
    gap, value = bounds.gap, jnp.abs(tick.best.value)
    resolved = gap <= LARGEST_GAP * jnp.minimum(_change(tick, slopes), tick.fall / 10)
    vanishing = gap <= jnp.finfo(gap.dtype).eps * tick.fall
    vanishing |= resolved & (value <= tick.tol * tick.fall)
    rounded = is_lost_in(noise, value) & (resolved | _rules_out_cancellation(tick, bounds, slopes))
    return (value <= 3 * gap) & (vanishing | rounded)


def judge_gap(tick: Tick, bounds: Bounds, slopes: Array, noise: Array) -> Array:
    """The verdict on a gap that the method can narrow no further, or need not."""
    allowed = jnp.maximum(tick.tol * size_of_f(tick, slopes), LARGEST_GAP * abs(tick.best.value))
    certified = (bounds.gap <= allowed) | _is_exact_fit(tick, bounds, slopes, noise)
    return first_of((certified, Verdict.CERTIFIED), otherwise=Verdict.LIMITED)
