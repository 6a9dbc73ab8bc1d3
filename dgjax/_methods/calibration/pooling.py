"""The lengths that probing has found, corrected for what single probes cannot tell."""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.calibration.probing import (
    FIRST_STEP,
    RESTRAINT,
    SLOPE_WEIGHT,
    Lengths,
    or_one,
    root_mean_square,
)
from dgjax._numerics.arrays import divide

# Variables in like units get lengths whose logarithms scatter by about this much.
_SCATTER = 1.2
# How much likelier, as a logarithm, equal lengths must be than lengths in proportion to x.
_EVIDENCE_FOR_EQUAL = 3.0


def limited_by(found: Lengths, slopes: Array) -> Lengths:
    """Long probes can step over a narrow peak, which the `slopes` at x, (n, outputs), reveal."""
    slopes = root_mean_square(jnp.where(jnp.isfinite(slopes), slopes, 0))
    most = divide(found.gain / SLOPE_WEIGHT, slopes, jnp.inf)
    return found._replace(each=jnp.minimum(found.each, most))


def pooled(found: Lengths) -> Lengths:
    """The lengths, shrunk as by James and Stein towards being equal, or in proportion to x.

    Their scatter would spoil variables that were well scaled; those that were not are left alone.
    """
    lengths, size = found.each, or_one(found.sizes)
    logarithms = jnp.log(jnp.stack([lengths, lengths / size]))
    deviations = logarithms - jnp.mean(logarithms, axis=1, keepdims=True)
    variances = jnp.mean(deviations**2, axis=1)
    equal = len(size) / 2 * jnp.log((variances[1] + 0.1) / (variances[0] + 0.1))
    equal = equal > _EVIDENCE_FOR_EQUAL
    prior = jnp.where(equal, 0, 1)
    shrinkage = _SCATTER**2 / jnp.maximum(variances[prior], _SCATTER**2)
    lengths *= jnp.exp(-shrinkage * deviations[prior])
    restrained = jnp.clip(2 * FIRST_STEP * size, lengths / RESTRAINT, lengths)
    free = equal | (found.sizes == 0)
    return found._replace(each=jnp.where(free, lengths, restrained))
