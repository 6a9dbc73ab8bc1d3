"""The standard errors of an M-estimate, for independent residuals of one spread (Huber, 1981):

    cov = sum(psi^2) / (m - n) / mean(psi')^2 * inverse(J'J),

where psi is the slope of a term. For squares that is the classical formula. At a kink, mean(psi')
is the jump times the residuals' density, by Siddiqui's (1960) quotient of two order statistics.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, safe_norm
from dgjax._numerics.central_differences import Jacobian

# The data determine a direction if it changes the residuals by this many times the slopes' errors.
_CLEARANCE = 10.0
# Hall and Sheather's (1988) bandwidth is best for intervals of so many standard errors.
_Z = 1.96


class Residuals(NamedTuple):
    """psi climbs from `lower` to `upper`: with slope 1 if they are `curved`, or else at zero."""

    values: Array
    lower: Array
    upper: Array
    curved: Array


def _window(residuals: Array, present: Array, count: Array, rank: Array) -> Array:
    """Two residuals, on either side of zero and of the `rank` that the fit has drawn there."""
    below = jnp.sum(present & (residuals < 0), dtype=count.dtype)
    # How the quantile function's slope bends: as Cauchy's does, since kinks are for heavy tails.
    bend = 2 * jnp.pi**2 * (1 + 3 / jnp.tan(jnp.pi * (below + 0.5) / (count + 1)) ** 2)
    share = (1.5 * _Z**2 / bend / count) ** (1 / 3)
    half = share * count + rank / 2
    places = jnp.clip(jnp.round(below - 0.5 + jnp.stack([-half, half])), 0, count - 1)
    return jnp.sort(jnp.where(present, residuals, jnp.inf))[places.astype(jnp.int32)]


def _mean_slope(residuals: Residuals, present: Array, count: Array, rank: Array) -> Array:
    """Of psi, over a window, and without the residuals that the fit has drawn to zero."""
    values, lower, upper, curved = residuals
    low, high = _window(values, present, count, rank)

    def total(at: Array) -> Array:
        ramps = jnp.clip(at - lower, low, high) - jnp.clip(at - upper, low, high)
        jumps = jnp.where((low < at) & (at <= high), upper - lower, 0)
        inside = ((lower < at) & (at < upper)).astype(at.dtype)
        exact = jnp.where(curved, inside, jnp.where(at == low, jnp.inf, 0))
        return divide(jnp.where(curved, ramps, jumps), high - low, exact).sum(where=present)

    drawn = jnp.nan_to_num(total(jnp.zeros_like(values) + (low + high) / 2)) * (rank / count)
    return jnp.maximum(total(values) - drawn, 0) / (count - rank)


def standard_errors(residuals: Residuals, jacobian: Jacobian) -> Array:
    """A row with neither a value nor a slope is no datum."""
    (values, lower, upper, curved), slopes = residuals, jacobian.slopes
    present = (values != 0) | jnp.any(slopes != 0, axis=0)
    units = safe_norm(slopes) * jacobian.errors
    short = max(len(slopes) - len(values), 0)
    scaled = jnp.pad(divide(slopes, units[:, None]), ((0, 0), (0, short)))
    axes, sizes, _ = jnp.linalg.svd(scaled, full_matrices=False)
    seen, shares = sizes > _CLEARANCE, axes / jnp.maximum(sizes, _CLEARANCE)[None]
    known, unknown = (safe_norm(jnp.where(part[None], shares, 0)) for part in (seen, ~seen))

    count, rank = present.sum(dtype=values.dtype), seen.sum(dtype=values.dtype)
    psi = jnp.where(curved, jnp.clip(values, lower, upper), jnp.sqrt(-lower * upper))
    spread = safe_norm(jnp.where(present, psi, 0)) / jnp.sqrt(count - rank)
    errors = spread / _mean_slope(residuals, present, count, rank) * (known / units)
    return jnp.where((unknown < known) & (count > rank), errors, jnp.inf)
