"""What a method's verdict, or an opening's outcome, leads to: a status or a new episode."""

import jax.numpy as jnp
from jax import Array

from dgjax._machine.opening import Opening, Outcome
from dgjax._machine.penalty import lower_merit
from dgjax._machine.state import Episode, State
from dgjax._methods.protocol import Verdict, first_of
from dgjax._numerics.arrays import largest, select
from dgjax._status import Status

# Episodes in a row without progress before a run is called stalled.
_PATIENCE = 3
# A change in f under this many times the noise is no evidence of anything.
_NOISE_MARGIN = 10.0


def judge(
    state: State, verdict: Array, outcome: Outcome, tol: Array, new_opening: Opening
) -> State:
    scales, episode, penalty, value = state.scales, state.episode, state.penalty, state.value
    eps, greatest = float(jnp.finfo(value.dtype).eps), float(jnp.finfo(value.dtype).max)
    feasible, ended = penalty.feasible(state.centre.outputs), verdict != Verdict.CONTINUE
    size = jnp.abs(value) + scales.descent
    negligible = jnp.maximum(tol * scales.descent, _NOISE_MARGIN * eps * size)

    diverged = (largest(state.centre.x) > scales.horizon) | (value < -greatest * eps)
    runaway = ~feasible & (diverged | penalty.runaway(state.centre.outputs))
    too_soft = (ended & ~feasible) | runaway
    fruitful = episode.start - value > jnp.maximum(negligible, _NOISE_MARGIN * scales.noise)
    fruitless = jnp.where(fruitful | too_soft, 0, episode.fruitless + ended.astype(jnp.int32))
    certified = (verdict == Verdict.CERTIFIED) & feasible
    stalled = ended & (fruitless >= _PATIENCE + certified.astype(jnp.int32))
    # Noise can fake a certificate, so one stands only if a new opening finds none to speak of.
    confirmed = episode.certified & feasible & ~(outcome.noise > negligible)
    # Short of a certificate, only a whole episode that gains nothing shows the limit of precision.
    at_precision = (verdict == Verdict.LIMITED) & (fruitless > 0) & scales.rounding_only
    coarse = state.opening.quantised & ~scales.rounding_only
    status = first_of(
        (diverged & feasible, Status.UNBOUNDED),
        (confirmed | at_precision, Status.CONVERGED),
        ((too_soft & penalty.exhausted) | (outcome.flat & ~feasible), Status.INFEASIBLE),
        (outcome.flat | (stalled & coarse), Status.FLAT),
        (stalled | outcome.blocked, Status.STALLED),
        otherwise=Status.RUNNING,
    )

    if penalty.weights.size:
        penalty = penalty.stiffen(too_soft)
        centre = select(runaway, state.best, lower_merit(penalty, state.centre, state.best))
        scales = scales._replace(descent=jnp.where(runaway, 0, scales.descent))
        state = state._replace(centre=centre, penalty=penalty, scales=scales)
    # A new unit keeps the squares of slopes within range, when f changes by many orders.
    outgrown = (size * eps**1.5 > scales.magnitude) | (size < eps**1.5 * jnp.abs(episode.start))
    reopen = ended | runaway | (outgrown & ~state.opening.active)
    return state._replace(
        status=status,
        opening=select(reopen, new_opening, state.opening),
        episode=Episode(episode.start, fruitless, certified),
    )
