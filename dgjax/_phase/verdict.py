"""What the end of an attempt leads to: a status, or a restart.

A method's certificate becomes CONVERGED only if its point is feasible, f has shown no noise or jump
that is larger than the gap, and no earlier point is lower. If the point is infeasible, the penalty
was too soft, and the run restarts with a stiffer one. Any other attempt restarts from the best
point, until several in a row have gained nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import first_of, select
from dgjax._phase.best import PATIENCE, Best
from dgjax._phase.certificate import Certificate
from dgjax._phase.penalty import lower_merit
from dgjax._phase.protocol import Exit, Problem, Role
from dgjax._phase.tick import BEHIND, Verdict
from dgjax._status import Status

# A change in f under this many times the noise is no evidence of anything.
_NOISE_MARGIN = 10.0


class Outcome(NamedTuple):
    """Of one tick of the survey or the method, in the units of f."""

    exit: Array
    verdict: Array
    gap: Array | float = jnp.inf  # with a verdict that states one
    jump: Array | float = 0.0  # the size of any discontinuity near the centre
    noise: Array | float = 0.0  # in a survey's batch


class _Doubts(NamedTuple):
    """A rough f has no minimum to certify."""

    noisy: Array
    jump: Array  # its size, or zero

    @property
    def none(self) -> Array:
        return ~self.noisy & (self.jump == 0)


def _doubts(best: Best, outcome: Outcome, negligible: Array, smooths: bool) -> _Doubts:
    precision, attempts = best.precision, best.attempts
    noisy = ~precision.rounding_only & (precision.noise > negligible)
    if not smooths:
        return _Doubts(noisy, jnp.zeros_like(negligible))
    noisy |= best.is_random & (best.roughness.scatter > negligible)
    # A barrier denies only the certificate of the attempt that met it.
    behind = best.at_barrier | (attempts.start - best.value > BEHIND * attempts.jump)
    jump = jnp.maximum(outcome.jump, jnp.where(behind, 0, attempts.jump))
    return _Doubts(noisy, jnp.where(jump > _NOISE_MARGIN * negligible, jump, 0))


def _has_vanished(best: Best, tol: Array) -> Array:
    """Whether f has turned out to be zero, so that the latest gap will do, of whatever attempt."""
    scales, rounding = best.scales, best.precision.cancellation
    # At the origin no terms in x cancel, so even a fall from far away is a size of f.
    fall = jnp.where(scales.collapsed(best.centre.x).all(), scales.fall, scales.descent)
    eps = float(jnp.finfo(fall.dtype).eps)
    known = Certificate(best.value, fall, rounding, 0 * fall, fall, tol, eps)
    return known.is_zero & (known.status(best.certified_gap) == Status.CONVERGED)


def judge(problem: Problem, best: Best, outcome: Outcome) -> tuple[Best, Array]:
    """Also returns the exit from the phase.

    A method that learns a metric watches the noise itself. Any other's certificate must pass the
    next survey too.
    """
    tol = problem.tol
    smooths = problem.setup.has(Role.SMOOTHING)
    scales, precision, attempts = best.scales, best.precision, best.attempts
    penalty, value, verdict, gap = best.penalty, best.value, outcome.verdict, outcome.gap
    eps = float(jnp.finfo(value.dtype).eps)
    feasible = penalty.feasible(best.centre.outputs)
    ended = Verdict.ends_attempt(verdict)
    flat = verdict == Verdict.FLAT
    blur = _NOISE_MARGIN * eps * (abs(value) + scales.descent)
    negligible = jnp.maximum(tol * scales.descent, blur)

    runaway = ~feasible & best.has_strayed
    too_soft = (ended & ~feasible) | runaway
    # At a local minimum of the violation; a feasible point, if one is known, is the way on.
    stranded = too_soft & penalty.exhausted
    roughness = jnp.where(best.at_barrier, 0, attempts.jump / 2)
    roughness = jnp.maximum(roughness, _NOISE_MARGIN * precision.noise)
    fruitful = attempts.start - value > jnp.maximum(negligible, roughness)
    fruitless = attempts.fruitless + (ended | stranded).astype(jnp.int32)
    fruitless = jnp.where((fruitful | too_soft) & ~stranded, 0, fruitless)

    doubts = _doubts(best, outcome, negligible, smooths)
    # New weights can leave the centre above an earlier point, which is the one the user would get.
    overtaken = penalty.merit(best.point.outputs) < value - jnp.minimum(gap, negligible)
    sound = doubts.none & ~overtaken
    certified = (verdict == Verdict.CERTIFIED) & feasible & sound & ~attempts.level
    if problem.setup.method.learns_metric:
        # Terms that cancel unseen can fake a certificate, once f has fallen far below them.
        fallen = jnp.minimum(abs(attempts.start) / _NOISE_MARGIN, tol * scales.descent)
        converged = certified & ~((abs(value) < fallen) & (gap < abs(value)))
    else:
        quiet = ~(outcome.noise > jnp.maximum(negligible, best.certified_gap))
        converged = attempts.certified & feasible & quiet
    # Where f is the same everywhere, the task was only to meet the constraints.
    constant = flat & attempts.level & feasible
    lower_bound = value - jnp.maximum(gap, eps * abs(value))  # or a tiny gap would vanish
    bounded = ended & feasible & sound & (gap < jnp.inf)
    lower_bound = jnp.where(bounded, lower_bound, attempts.lower_bound)
    lower_bound = jnp.where(constant, best.point.fun, lower_bound)
    with_bound = best._replace(attempts=attempts._replace(lower_bound=lower_bound))
    vanished = doubts.none & _has_vanished(with_bound, tol)
    converged &= with_bound.certified_gap < jnp.inf
    below_zero = jnp.minimum(lower_bound, -precision.cancellation)

    # Only a whole attempt that gains nothing shows the limit of precision.
    imprecise = (verdict == Verdict.LIMITED) & (fruitless > 0) & precision.rounding_only
    imprecise &= sound & ~stranded & (attempts.jump == 0)
    stalled = (ended | stranded) & (fruitless >= PATIENCE + certified.astype(jnp.int32))
    coarse = precision.quantised & ~precision.rounding_only & ~best.at_barrier
    goes_on = problem.limits.patient & (best.noise > 0)
    restarts = ended | runaway
    exit = first_of(
        (scales.diverged(best.centre.x, value) & feasible, Status.UNBOUNDED),
        (converged | constant | vanished, Status.CONVERGED),
        (imprecise, Status.IMPRECISE),
        ((stranded | (flat & ~feasible)) & ~best.is_feasible, Status.INFEASIBLE),
        (flat | (stalled & coarse), Status.FLAT),
        ((stalled | (verdict == Verdict.BLOCKED)) & ~goes_on, Status.STALLED),
        (restarts, Exit.RESTART),
        otherwise=outcome.exit,
    )

    cancellation = jnp.where(restarts | (exit == Exit.RESTART), 0, precision.cancellation)
    attempts = attempts._replace(
        fruitless=fruitless,
        certified=certified,
        lower_bound=jnp.where(vanished, below_zero, lower_bound),
        doubted=jnp.where(ended, doubts.noisy, attempts.doubted),
        jumped=jnp.where(ended, doubts.jump > 0, attempts.jumped),
        jump=jnp.where(ended, doubts.jump, attempts.jump),
    )
    best = best._replace(attempts=attempts, precision=precision._replace(cancellation=cancellation))
    return _stiffened(best, too_soft, ended, runaway, stranded), exit


def _stiffened(best: Best, too_soft: Array, ended: Array, runaway: Array, stranded: Array) -> Best:
    """With a stiffer penalty if it was `too_soft`, and the point to restart from."""
    if not best.penalty.weights.size:
        return best
    penalty = best.penalty.stiffen(too_soft)
    scales = best.scales
    zero = jnp.zeros_like(best.value)
    centre = select(ended, lower_merit(penalty, best.centre, best.point), best.centre)
    return best._replace(
        centre=select(runaway | stranded, best.point, centre),
        penalty=penalty,
        scales=select(runaway, scales._replace(fall=zero, descent=zero), scales),
    )
