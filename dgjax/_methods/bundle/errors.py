"""How far each cut is taken to lie below its output at the centre.

For a convex f that is the linearisation error a. A negative one, beyond what the cut's own
inaccuracy explains, shows that f is not convex. Every cut then gets the locality measure

    max(|a|, by_height * height^2, by_distance * distance^2).

The height above the centre convexifies a concave transform of a convex function; the distance
covers whatever that leaves unexplained (Kiwiel, 1985). A cut with such an unexplained error keeps
it as a floor for good. Its a passes through zero again as the centre moves, and there the cut would
pass for exact, and block a curved valley.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._numerics.arrays import divide
from dgjax._phase.tick import Tick

# A difference counts as evidence from this many times its error, and is allowed for as many times.
SIGNIFICANT = 3.0
# Evidence fades at this rate, since it may have come from a region that the run has left.
MEMORY = 0.9
# Lowered by more than the proximal term itself, even the newest cut would say nothing.
_MOST_BY_DISTANCE = 0.25
# The most that a plausible transform bends over the descent so far. A certificate assumes a bend of
# its inverse square over the size of f, seen or not.
_BEND = 20.0


class Nonconvexity(NamedTuple):
    """Of the objective, and of the constraints if there are any."""

    by_height: Array
    by_distance: Array


class Errors(NamedTuple):
    """Both are +inf for an empty row."""

    for_steps: Array
    for_certificates: Array  # with all that a far or inexact cut could hide


def assess(
    cuts: Cuts, tick: Tick, noise: Array, size: Array, before: Nonconvexity
) -> tuple[Errors, Cuts, Nonconvexity]:
    """The cuts' errors at the centre, with their new floors and the evidence of nonconvexity."""
    heights = cuts.values - (
        tick.outputs[cuts.owners] if len(tick.outputs) > 1 else tick.outputs[0]
    )
    valid = jnp.isfinite(heights + cuts.changes)
    linearisation = -heights - cuts.changes
    inexactness = cuts.slope_errors * cuts.distances
    # A cut that is too high does no harm while its output is far from active.
    slack = tick.slacks[cuts.owners] if len(tick.outputs) > 1 else 0
    evidence = jnp.where(valid, -linearisation - slack - SIGNIFICANT * (noise + inexactness), 0)
    high = jnp.where(valid, heights**2, 0)
    far = jnp.where(valid, cuts.distances**2, 0)

    kinds = (cuts.owners > 0).astype(jnp.int32) if len(before[0]) > 1 else 0
    of_kind = np.arange(len(before[0]), dtype=np.int32)[:, None] == jnp.reshape(kinds, (1, -1))

    def least_explaining(held: Array, evidence: Array, measure: Array, most: Array) -> Array:
        kept = jnp.where(tick.first, 0, MEMORY * held)
        needed = jnp.max(jnp.where(of_kind, divide(evidence, measure)[None], 0), axis=1)
        return jnp.minimum(jnp.maximum(kept, needed), most)

    by_height = least_explaining(
        before.by_height, SIGNIFICANT * evidence, high, _BEND / (tick.descent + tick.gain)
    )
    unexplained = evidence - by_height[kinds] * high
    by_distance = least_explaining(
        before.by_distance, unexplained, far, jnp.full_like(noise, _MOST_BY_DISTANCE)
    )
    least = jnp.maximum(cuts.least_errors, SIGNIFICANT * unexplained)
    locality = jnp.maximum(by_height[kinds] * high, by_distance[kinds] * far)
    lowered = jnp.maximum(abs(linearisation), jnp.maximum(least, locality))
    # Lowered by its whole height, a cut would not rule out the step that it came from.
    unseen = divide(high, _BEND**2 * jnp.maximum(size, noise / tick.tol**0.5))
    strict = jnp.maximum(lowered, jnp.minimum(unseen, jnp.sqrt(high) / 2)) + inexactness
    errors = (jnp.where(valid & (error >= 0), error, jnp.inf) for error in (lowered, strict))
    return Errors(*errors), cuts._replace(least_errors=least), Nonconvexity(by_height, by_distance)
