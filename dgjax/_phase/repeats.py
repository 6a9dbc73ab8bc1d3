"""The sign of random noise: a point that is evaluated again gives another value."""

import jax.numpy as jnp

from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._numerics.probes import Probes
from dgjax._phase.best import Best
from dgjax._phase.protocol import Setup
from dgjax._problem.outputs import Outputs

# A calibration's probes change f by about this share of its terms.
_CHANGE_OF_TERMS = 0.05


def with_scatter(setup: Setup, before: Best, best: Best, probes: Probes, outputs: Outputs) -> Best:
    """If the batch began at the centre as it was `before`."""
    if setup.repeatable:
        return best
    centre, penalty = before.centre, before.penalty
    changes = outputs.values - centre.outputs.values[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    terms = abs(centre.outputs.values) + largest(changes, axis=0) / _CHANGE_OF_TERMS
    differs = abs(changes[0]) > REORDERING_ULPS * jnp.finfo(terms.dtype).eps * terms
    again = jnp.all(probes.point(jnp.int32(0)) == centre.x)
    seen = penalty.size(jnp.where(differs, changes[0], 0))
    scatter = jnp.where(again & (seen > 0), seen, best.roughness.scatter)
    return best._replace(roughness=best.roughness._replace(scatter=scatter))
