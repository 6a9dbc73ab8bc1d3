"""What a method's verdict, or an opening's outcome, leads to: a status or a new episode."""

import jax.numpy as jnp
from jax import Array

from dgjax._machine.opening import Outcome
from dgjax._machine.penalty import lower_merit
from dgjax._machine.state import State
from dgjax._methods.bundle.jumps import BEHIND
from dgjax._methods.certificate import Certificate
from dgjax._methods.protocol import Report, Verdict, first_of
from dgjax._numerics.arrays import select
from dgjax._status import Status

# Episodes in a row without progress before a run is called stalled.
PATIENCE = 3
# A change in f under this many times the noise is no evidence of anything.
_NOISE_MARGIN = 10.0


def _has_vanished(state: State, tol: Array) -> Array:
    """Whether f has turned out to be zero, so that the latest gap will do, of whatever episode."""
    scales, value = state.scales, state.value
    # At the origin no terms in x cancel, so even a fall from far away is a size of f.
    fall = jnp.where(scales.collapsed(state.centre.x).all(), scales.fall, scales.descent)
    rounding = jnp.where(state.opening.active, 0, state.rounding)
    known = Certificate(
        value, fall, rounding, 0 * fall, fall, tol, float(jnp.finfo(fall.dtype).eps)
    )
    return known.is_zero & (known.status(state.gap) == Status.CONVERGED)


def judge(
    state: State, verdict: Array, report: Report, outcome: Outcome, tol: Array, watches_noise: bool
) -> tuple[State, Array]:
    """The state with its status, and whether a new episode opens.

    The certificate of a method that `watches_noise` needs no check by another opening.
    """
    scales, episode, penalty, value = state.scales, state.episode, state.penalty, state.value
    eps = float(jnp.finfo(value.dtype).eps)
    feasible, ended = penalty.feasible(state.centre.outputs), verdict != Verdict.CONTINUE
    size = jnp.abs(value) + scales.descent
    negligible = jnp.maximum(tol * scales.descent, _NOISE_MARGIN * eps * size)

    diverged = scales.diverged(state.centre.x, value)
    runaway = ~feasible & (diverged | penalty.runaway(state.centre.outputs))
    too_soft = (ended & ~feasible) | runaway
    roughness = jnp.maximum(
        _NOISE_MARGIN * scales.noise, jnp.where(state.at_wall, 0, episode.jump / 2)
    )
    fruitful = episode.start - value > jnp.maximum(negligible, roughness)
    # At a local minimum of the violation; a feasible point, if one is known, is the way on.
    stranded = too_soft & penalty.exhausted
    fruitless = episode.fruitless + (ended | stranded).astype(jnp.int32)
    fruitless = jnp.where((fruitful | too_soft) & ~stranded, 0, fruitless)
    # A noisy f has no minimum to certify, unless its noise is too small to matter.
    gap = report.gap * scales.unit
    doubted = ~scales.rounding_only & (scales.noise > negligible)
    if state.roughness is not None:
        doubted |= state.is_random & (state.roughness.scatter > negligible)
    # Nor has one with jumps. A wall denies only the certificate of the episode that met it.
    behind = state.at_wall | (episode.start - value > BEHIND * episode.jump)
    jump = jnp.maximum(report.jump * scales.unit, jnp.where(behind, 0, episode.jump))
    jump = jnp.where((jump > _NOISE_MARGIN * negligible) & (state.roughness is not None), jump, 0)
    quiet = ~doubted & (jump == 0)
    # New weights can leave the centre above an earlier point, which is the one the user would get.
    overtaken = penalty.merit(state.best.outputs) < value - jnp.minimum(gap, negligible)
    certified = (verdict == Verdict.CERTIFIED) & feasible & quiet & ~overtaken & ~episode.level
    stalled = (ended | stranded) & (fruitless >= PATIENCE + certified.astype(jnp.int32))
    # Noise can fake a certificate, so one stands only if a new opening finds none to speak of.
    confirmed = episode.certified & feasible & ~(outcome.noise > jnp.maximum(negligible, state.gap))
    # So can terms that cancel unseen, once f has fallen far below them; the next episode knows.
    unmeasured = abs(value) < jnp.minimum(abs(episode.start) / _NOISE_MARGIN, tol * scales.descent)
    unmeasured &= gap < abs(value)
    confirmed = certified & ~unmeasured if watches_noise else confirmed
    # Where f is the same everywhere, the task was only to meet the constraints.
    constant = outcome.flat & episode.level & feasible
    confirmed |= constant
    bounded = ended & feasible & quiet & ~overtaken & (gap < jnp.inf)
    # The bound is rounded down, or a gap under one ulp would vanish.
    lower_bound = jnp.where(
        bounded, value - jnp.maximum(gap, eps * jnp.abs(value)), episode.lower_bound
    )
    lower_bound = jnp.where(constant, state.best.fun, lower_bound)
    vanished = quiet & _has_vanished(
        state._replace(episode=episode._replace(lower_bound=lower_bound)), tol
    )
    lower_bound = jnp.where(vanished, jnp.minimum(lower_bound, -state.rounding), lower_bound)
    confirmed |= vanished
    # Only a whole episode that gains nothing shows the limit of precision.
    imprecise = (verdict == Verdict.LIMITED) & (fruitless > 0) & scales.rounding_only & quiet
    imprecise &= ~overtaken & ~stranded & (episode.jump == 0)
    coarse = state.opening.quantised & ~scales.rounding_only & ~state.at_wall
    hopeless = stranded | (outcome.flat & ~feasible)
    status = first_of(
        (diverged & feasible, Status.UNBOUNDED),
        (confirmed, Status.CONVERGED),
        (imprecise, Status.IMPRECISE),
        (hopeless & ~state.is_feasible, Status.INFEASIBLE),
        (outcome.flat | (stalled & coarse), Status.FLAT),
        (stalled | outcome.blocked, Status.STALLED),
        otherwise=Status.RUNNING,
    )

    if penalty.weights.size:
        penalty = penalty.stiffen(too_soft)
        centre = select(ended, lower_merit(penalty, state.centre, state.best), state.centre)
        centre = select(runaway | stranded, state.best, centre)
        scales = select(
            runaway, scales._replace(fall=0 * scales.unit, descent=0 * scales.unit), scales
        )
        state = state._replace(centre=centre, penalty=penalty, scales=scales)
    # A new unit keeps the squares of slopes within range, when f changes by many orders.
    outgrown = (size * eps**1.5 > scales.magnitude) | (size < eps**1.5 * jnp.abs(episode.start))
    reopen = ended | runaway | (outgrown & ~state.opening.active) | episode.foreign
    episode = episode._replace(
        fruitless=fruitless,
        certified=certified,
        lower_bound=lower_bound,
        foreign=jnp.array(False),
        doubted=jnp.where(ended, doubted, episode.doubted),
        jumped=jnp.where(ended, jump > 0, episode.jumped),
        jump=jnp.where(ended, jump, episode.jump),
    )
    return state._replace(status=status, episode=episode), reopen
