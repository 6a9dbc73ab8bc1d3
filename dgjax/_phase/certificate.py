"""What a method has shown of a point, and the one rule by which that is a success.

Every size in it comes from f, so the rule is the same in any unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, first_of, norm
from dgjax._phase.tick import Tick, Verdict
from dgjax._status import Status

# Where rounding keeps a run from `tol`, a success still needs a gap under this share of f's size.
LARGEST_GAP = 1e-3
# Of f itself this share will do, if its rounding is within so many ulps of the data. Otherwise
# terms cancel, and a gap may miss the shallow valley that they make.
_WELL_POSED_GAP, _WELL_POSED_ULPS = 1e-2, 10.0
# A value under this many times its rounding error has no digits of its own.
LOST_IN_ROUNDING = 100.0
# Terms that cancel at a smooth minimum show in no slope, but are at least this share of f's fall.
_OF_FALL = 0.1
# A smooth minimum of zero is reached once x is within so many ulps of it, or this share.
_SMOOTH_ULPS, _SMOOTH_SHARE = 3.0, 1e-13
# Two measures of one slope may differ by this factor.
_LATITUDE = 3.0


class Certificate(NamedTuple):
    value: Array
    variation: Array  # of f over the size of x; a constant or an outlier adds nothing to it
    rounding: Array  # the error that the terms of f have at x
    data: Array  # the size of those terms once they have cancelled: that of y, in a fit
    fall: Array  # from nearby
    tol: Array
    eps: Array | float  # of f's arithmetic
    resolved: Array | bool = True  # the errors in the slopes hide no direction
    # The rounding at x itself. Around a smooth minimum, slopes from further off show far more.
    measured: Array | None = None

    @property
    def is_zero(self) -> Array:
        """Large terms that cancel can sink f in their rounding too, far above its minimum."""
        rounding, data = self.rounding, self.data
        if self.measured is not None:
            rounding = jnp.minimum(rounding, self.measured)
            data *= divide(rounding, self.rounding, 1.0)
        resolved = jnp.maximum(self.tol, LOST_IN_ROUNDING * self.eps)
        resolved *= jnp.maximum(data, _OF_FALL * self.fall)
        lost = abs(self.value) <= jnp.minimum(LOST_IN_ROUNDING * rounding, resolved)
        if self.measured is None:
            return lost
        share = jnp.maximum(_SMOOTH_ULPS * self.eps, _SMOOTH_SHARE)
        lost |= abs(self.value) <= jnp.minimum(share**2 * self.variation, resolved)
        # Where the rounding is far coarser than that, a value is so small only by luck.
        return (lost & (rounding <= _LATITUDE * resolved)) | (self.value == 0)

    @property
    def size(self) -> Array:
        """What a gap is measured against. A zero has no digits to keep, but its variation has."""
        return jnp.where(self.is_zero, self.variation, jnp.minimum(abs(self.value), self.variation))

    def status(self, gap: Array) -> Array:
        """For a `gap` that the method can narrow no further, or need not."""
        well_posed = self.rounding <= _WELL_POSED_ULPS * self.eps * (self.data + abs(self.value))
        allowed = jnp.where(well_posed & self.resolved, _WELL_POSED_GAP, LARGEST_GAP) * self.size
        allowed = jnp.minimum(allowed, LARGEST_GAP * self.variation)
        allowed = jnp.maximum(allowed, 2 * self.tol * self.size)
        small = jnp.maximum(gap, self.rounding) <= allowed
        return first_of((small, Status.CONVERGED), otherwise=Status.IMPRECISE)

    def verdict(self, gap: Array) -> Array:
        """The same, for the end of an attempt."""
        converged = self.status(gap) == Status.CONVERGED
        return first_of((converged, Verdict.CERTIFIED), otherwise=Verdict.LIMITED)


def _variation(tick: Tick, slopes: Array) -> Array:
    """Rounding can make `slopes` wild, and a smooth minimum has none. Long probes show better."""
    if tick.secants is None:
        return jnp.maximum(norm(slopes * tick.extent), tick.descent)
    rises, steps, here = tick.secants
    secants = divide(rises, steps)
    reach = divide(tick.extent, steps)
    sloped = norm(jnp.minimum(slopes, _LATITUDE * secants) * tick.extent)
    # Under a maximum, each variable alone can meet the slope that all of them share at x.
    curved = jnp.maximum(rises - _LATITUDE * norm(slopes * steps), 0) @ reach**2
    return jnp.maximum(jnp.maximum(sloped, jnp.where(here, curved, 0)), tick.descent)


def from_cuts(
    tick: Tick, gradients: Array, weights: Array, slopes: Array, hidden: Array
) -> Certificate:
    """`slopes` are the gradients' typical entries, and `hidden` is rounding that was measured."""
    x, noise, value = tick.best_x, tick.noise, tick.best.value
    rounding = noise._replace(absolute=0 * value).level(value, slopes, x)
    rounding += tick.gain * norm(noise.spacing * x / tick.lengths) ** 2
    data = weights @ abs(gradients @ (x - tick.origin))
    # A gradient's errors inflate that. If x has come all the way from zero, the fall shows better.
    data = jnp.where(jnp.all(tick.grown), jnp.minimum(data, tick.descent), data)
    rounding = jnp.maximum(rounding, hidden)
    eps = jnp.maximum(noise.relative, jnp.max(noise.spacing))
    return Certificate(value, _variation(tick, slopes), rounding, data, tick.descent, tick.tol, eps)
