"""Discontinuities, such as an adaptive integrator leaves. Cuts say nothing of what lies beyond one.

Between two points, a convex f changes by no more than the steeper of their gradients says.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.reading import Reading
from dgjax._methods.bundle.state import State
from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import ROUNDING_LIMIT
from dgjax._phase.tick import BEHIND, Tick

# A jump is this many times what gradients and noise explain, which no plausible cusp reaches.
_EXCESS = 30.0
# Over longer ways, in the sizes of the variables, it may be the side of a smooth well.
_SHORT = 1e-3


def largest_nearby(state: State, tick: Tick, seen: Reading) -> Array:
    """After the sweep that was `seen`, from the centre of `state.plan`."""
    plan, base = state.plan, tick.probes.bases[0]
    way = abs(base - plan.centre)
    height = abs(tick.readings.value[0] - plan.value)
    explained = jnp.max(abs(seen.cuts.gradients[0]) @ way) + plan.slopes @ way
    least = _EXCESS * (explained + plan.predicted + state.sample.noise)
    least += ROUNDING_LIMIT * (abs(plan.value) + plan.slopes @ abs(base))
    is_jump = seen.finite & seen.credible & (height > least) & (largest(way / tick.sizes) < _SHORT)
    kept = state.checks.jump - (plan.value - tick.best.value) / BEHIND
    jump = jnp.maximum(kept, jnp.where(is_jump, height, 0))
    return jnp.where(tick.first | ~(jump > _EXCESS * seen.checks.noise), 0, jump)
