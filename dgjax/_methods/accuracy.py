"""What `tol` is relative to, and which gaps count as a success."""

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


def _is_exact_fit(tick: Tick, gap: Array, slopes: Array) -> Array:
    """f is zero to within the gap, so it has no digits to keep; its change must keep them."""
    value, change = jnp.abs(tick.best.value), jnp.minimum(_change(tick, slopes), tick.fall / 10)
    resolved = gap <= jnp.maximum(LARGEST_GAP * change, jnp.finfo(gap.dtype).eps * tick.fall)
    from_the_start = value + tick.fall <= _rounding(tick, slopes) / LARGEST_GAP
    return (value <= 3 * gap) & (resolved | from_the_start)


def judge_gap(tick: Tick, gap: Array, slopes: Array) -> Array:
    """The verdict on a gap that the method can narrow no further, or need not."""
    allowed = jnp.maximum(tick.tol * size_of_f(tick, slopes), LARGEST_GAP * abs(tick.best.value))
    certified = (gap <= allowed) | _is_exact_fit(tick, gap, slopes)
    return first_of((certified, Verdict.CERTIFIED), otherwise=Verdict.LIMITED)
