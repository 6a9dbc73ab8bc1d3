"""The lengths that probing has found, corrected for what single probes cannot tell."""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.calibration.probing import FIRST_STEP, or_one

# Variables in like units get lengths whose logarithms scatter by about this much.
_SCATTER = 1.2
# How much likelier, as a logarithm, equal lengths must be than lengths in proportion to x.
_EVIDENCE_FOR_EQUAL = 3.0
# A parameter of little influence gets a shorter length than its due, by up to this factor; left
# unbounded, it runs off to where it has none (Transtrum and Sethna, 2012).
_RESTRAINT = 3.0


def pooled(lengths: Array, sizes: Array) -> Array:
    """The lengths, shrunk as by James and Stein towards being equal, or in proportion to x.

    Their scatter would spoil variables that were well scaled; those that were not are left alone.
    """
    size = or_one(sizes)
    logarithms = jnp.log(jnp.stack([lengths, lengths / size]))
    deviations = logarithms - jnp.mean(logarithms, axis=1, keepdims=True)
    variances = jnp.mean(deviations**2, axis=1)
    equal = len(size) / 2 * jnp.log((variances[1] + 0.1) / (variances[0] + 0.1))
    equal = equal > _EVIDENCE_FOR_EQUAL
    prior = jnp.where(equal, 0, 1)
    shrinkage = _SCATTER**2 / jnp.maximum(variances[prior], _SCATTER**2)
    lengths *= jnp.exp(-shrinkage * deviations[prior])
    restrained = jnp.clip(2 * FIRST_STEP * size, lengths / _RESTRAINT, lengths)
    free = equal | (sizes == 0)
    return jnp.where(free, lengths, restrained)
