"""What the cuts show of the centre: the noise in f, the size of its terms, and a subgradient."""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import balance
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.sampling import NUDGE_ULPS
from dgjax._methods.bundle.state import State
from dgjax._methods.bundle.subproblem import Answer
from dgjax._numerics.arrays import norm
from dgjax._numerics.qp import active_set
from dgjax._phase import certificate as certifying
from dgjax._phase.certificate import Certificate
from dgjax._phase.tick import Aggregate, Tick


def noise(state: State, tick: Tick) -> Array:
    """Around x = 0 and f = 0 there is no rounding at all, but no run should go on for ever."""
    eps = jnp.finfo(tick.gain.dtype).eps
    x = jnp.maximum(abs(tick.best_x), eps * jnp.minimum(tick.lengths, tick.extent))
    modelled = tick.noise.level(tick.best.value, state.plan.slopes, x)
    measured = jnp.maximum(state.checks.noise, tick.cancellation)
    return jnp.maximum(jnp.maximum(modelled, measured), eps**2 * tick.gain)


def certificate(state: State, tick: Tick) -> Certificate:
    gradients, slopes = state.model.cuts.gradients, state.plan.slopes
    # What the nudge of a variable near zero explains is no rounding.
    nudged = norm(tick.noise.spacing * slopes * jnp.minimum(tick.lengths, tick.extent))
    hidden = jnp.maximum(
        jnp.where(state.checks.noise > nudged, state.checks.noise, 0), tick.cancellation
    )
    weights = active_set.scatter(state.support, len(gradients))
    found = certifying.from_cuts(tick, gradients, weights, slopes, hidden)
    # An exact smooth fit ends no higher than a nudge of x would lift it, however many rows it has.
    measured = jnp.maximum(state.checks.noise / NUDGE_ULPS, tick.cancellation)
    # At a kink the slopes are as steep at x as anywhere, and so need no measurement.
    is_steep = 3 * norm(slopes * tick.extent) > found.variation
    return found._replace(measured=jnp.where((measured > 0) & ~is_steep, measured, jnp.inf))


def aggregate(tick: Tick, cuts: Cuts, answer: Answer) -> Aggregate:
    weights = None
    if tick.pieces is not None and cuts.pieces is not None:
        shares = jnp.where(cuts.owners == 0, answer.weights, 0)
        weights = jax.ops.segment_sum(shares, cuts.pieces, tick.pieces.total)
    return Aggregate(
        centre=tick.best_x,
        gradient=answer.weights @ cuts.gradients + answer.reaction,
        radius=jnp.max(jnp.where(answer.weights > 0, cuts.radii, 0)),
        weights=weights,
        multipliers=answer.shares[1:] if len(tick.best.constraints) else None,
        cuts=None if cuts.points is None else balance.weighted_cuts(tick, cuts, answer),
    )
