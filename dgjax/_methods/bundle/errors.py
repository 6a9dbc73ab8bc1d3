"""How far each cut is taken to lie below its output at the centre.

For a convex f that is the linearisation error. A negative error, beyond what the cut's own
inaccuracy explains, is evidence of nonconvexity, and then every cut is lowered: by the square of
its height above the centre, which convexifies a concave transform of a convex function, and by
the square of its distance for whatever that leaves unexplained.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import divide

# Evidence needs this margin over the noise and over the errors of the difference quotients.
_DOUBT = 10.0
_TRUNCATION = 1e-5
# Penalties are this multiple of the least that would explain the evidence, and fade at this rate.
_CAUTION = 2.0
_MEMORY = 0.9
# A transform that bends more than this over the descent so far is not a plausible explanation.
_MOST_BEND = 5.0


class Nonconvexity(NamedTuple):
    by_height: Array
    by_distance: Array


class Errors(NamedTuple):
    errors: Array  # +inf for an empty row
    distances: Array  # from the centre to each cut's anchor
    nonconvexity: Nonconvexity


def assess(
    cuts: Cuts, tick: Tick, widths: Array, slopes: Array, noise: Array, before: Nonconvexity
) -> Errors:
    """`widths` is the metric's diagonal and `slopes` the size of the gradient, by variable."""
    outputs = jnp.concatenate([tick.best.pieces, tick.best.constraints])
    heights = cuts.values - (outputs[cuts.owners] if len(outputs) > 1 else outputs[0])
    valid = jnp.isfinite(heights)
    heights, changes = (
        jnp.where(valid, heights, 0),
        jnp.where(valid, cuts.change_to(tick.best_x), 0),
    )
    errors = -heights - changes

    stiffness = jnp.max(widths) / widths
    weightings = jnp.stack(
        [jnp.ones_like(widths), stiffness / jnp.mean(stiffness), slopes**2], axis=1
    )
    plain, scaled, steep = ((tick.best_x - cuts.anchors) ** 2 @ weightings).T
    doubt = _DOUBT * (noise + cuts.per_row(cuts.blur * jnp.sqrt(steep)))
    doubt += _TRUNCATION * (jnp.abs(changes) + jnp.abs(heights))
    evidence, far = jnp.where(valid, -errors - doubt, 0), jnp.where(valid, cuts.per_row(scaled), 0)

    def least_explaining(held: Array, evidence: Array, measure: Array) -> Array:
        kept = jnp.where(tick.opening, 0, _MEMORY * held)
        return jnp.maximum(kept, _CAUTION * jnp.max(divide(evidence, measure)))

    by_height = least_explaining(before.by_height, evidence, heights**2)
    by_height = jnp.minimum(by_height, divide(_MOST_BEND, tick.descent))
    by_distance = least_explaining(before.by_distance, evidence - by_height * heights**2, far)
    lowered = jnp.maximum(by_height * heights**2, by_distance * far)
    errors = jnp.maximum(jnp.maximum(errors, -_CAUTION * errors), lowered)
    return Errors(
        jnp.where(valid & (errors >= 0), errors, jnp.inf),
        cuts.per_row(jnp.sqrt(plain)),
        Nonconvexity(by_height, by_distance),
    )
