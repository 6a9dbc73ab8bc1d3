"""The sign of random noise: a point that is evaluated again gives another value."""

import jax.numpy as jnp

from dgjax._machine.phases.protocol import Batch, Setup
from dgjax._machine.shared import Shared
from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import REORDERING_ULPS

# A calibration's probes change f by about this share of its terms.
_CHANGE_OF_TERMS = 0.05


def with_scatter(setup: Setup, shared: Shared, batch: Batch) -> Shared:
    """If the batch began at the centre."""
    if shared.roughness is None or setup.repeatable:
        return shared
    centre, penalty = batch.before.centre, batch.before.penalty
    changes = batch.outputs.values - centre.outputs.values[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    terms = jnp.abs(centre.outputs.values) + largest(changes, axis=0) / _CHANGE_OF_TERMS
    differs = jnp.abs(changes[0]) > REORDERING_ULPS * jnp.finfo(terms.dtype).eps * terms
    again = jnp.all(batch.probes.point(jnp.int32(0)) == centre.x)
    seen = penalty.size(jnp.where(differs, changes[0], 0))
    scatter = jnp.where(again & (seen > 0), seen, shared.roughness.scatter)
    return shared._replace(roughness=shared.roughness._replace(scatter=scatter))
