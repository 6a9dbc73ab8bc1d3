"""What a verdict leads to: a status, or a restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._machine.penalty import lower_merit
from dgjax._machine.phases.protocol import Outcome
from dgjax._machine.shared import PATIENCE, Shared
from dgjax._machine.transitions import Exit
from dgjax._methods.bundle.jumps import BEHIND
from dgjax._methods.certificate import Certificate
from dgjax._methods.protocol import Verdict, first_of
from dgjax._numerics.arrays import select
from dgjax._status import Status

# A change in f under this many times the noise is no evidence of anything.
_NOISE_MARGIN = 10.0


class _Doubts(NamedTuple):
    """A rough f has no minimum to certify."""

    noisy: Array
    jump: Array  # its size, or zero

    @property
    def none(self) -> Array:
        return ~self.noisy & (self.jump == 0)


def _doubts(shared: Shared, outcome: Outcome, negligible: Array) -> _Doubts:
    precision, attempts = shared.precision, shared.attempts
    noisy = ~precision.rounding_only & (precision.noise > negligible)
    if shared.roughness is None:
        return _Doubts(noisy, jnp.zeros_like(negligible))
    noisy |= shared.is_random & (shared.roughness.scatter > negligible)
    # A barrier denies only the certificate of the attempt that met it.
    behind = shared.at_barrier | (attempts.start - shared.value > BEHIND * attempts.jump)
    jump = jnp.maximum(outcome.jump, jnp.where(behind, 0, attempts.jump))
    return _Doubts(noisy, jnp.where(jump > _NOISE_MARGIN * negligible, jump, 0))


def _has_vanished(shared: Shared, tol: Array) -> Array:
    """Whether f has turned out to be zero, so that the latest gap will do, of whatever attempt."""
    scales, rounding = shared.scales, shared.precision.cancellation
    # At the origin no terms in x cancel, so even a fall from far away is a size of f.
    fall = jnp.where(scales.collapsed(shared.centre.x).all(), scales.fall, scales.descent)
    eps = float(jnp.finfo(fall.dtype).eps)
    known = Certificate(shared.value, fall, rounding, 0 * fall, fall, tol, eps)
    return known.is_zero & (known.status(shared.gap) == Status.CONVERGED)


def judge(
    shared: Shared, outcome: Outcome, tol: Array, watches_noise: bool
) -> tuple[Shared, Array]:
    """With the status, and the exit from the phase.

    The certificate of a method that `watches_noise` needs no check by another survey.
    """
    scales, precision, attempts = shared.scales, shared.precision, shared.attempts
    penalty, value, verdict, gap = shared.penalty, shared.value, outcome.verdict, outcome.gap
    eps, feasible = float(jnp.finfo(value.dtype).eps), penalty.feasible(shared.centre.outputs)
    ended, flat = Verdict.ends_attempt(verdict), verdict == Verdict.FLAT
    blur = _NOISE_MARGIN * eps * (jnp.abs(value) + scales.descent)
    negligible = jnp.maximum(tol * scales.descent, blur)

    runaway = ~feasible & shared.has_strayed
    too_soft = (ended & ~feasible) | runaway
    # At a local minimum of the violation; a feasible point, if one is known, is the way on.
    stranded = too_soft & penalty.exhausted
    roughness = jnp.where(shared.at_barrier, 0, attempts.jump / 2)
    roughness = jnp.maximum(roughness, _NOISE_MARGIN * precision.noise)
    fruitful = attempts.start - value > jnp.maximum(negligible, roughness)
    fruitless = attempts.fruitless + (ended | stranded).astype(jnp.int32)
    fruitless = jnp.where((fruitful | too_soft) & ~stranded, 0, fruitless)

    doubts = _doubts(shared, outcome, negligible)
    # New weights can leave the centre above an earlier point, which is the one the user would get.
    overtaken = penalty.merit(shared.best.outputs) < value - jnp.minimum(gap, negligible)
    sound = doubts.none & ~overtaken
    certified = (verdict == Verdict.CERTIFIED) & feasible & sound & ~attempts.level
    if watches_noise:
        # Terms that cancel unseen can fake a certificate, once f has fallen far below them.
        fallen = jnp.minimum(abs(attempts.start) / _NOISE_MARGIN, tol * scales.descent)
        converged = certified & ~((abs(value) < fallen) & (gap < abs(value)))
    else:
        quiet = ~(outcome.noise > jnp.maximum(negligible, shared.gap))
        converged = attempts.certified & feasible & quiet
    # Where f is the same everywhere, the task was only to meet the constraints.
    constant = flat & attempts.level & feasible
    lower_bound = value - jnp.maximum(gap, eps * jnp.abs(value))  # or a tiny gap would vanish
    bounded = ended & feasible & sound & (gap < jnp.inf)
    lower_bound = jnp.where(bounded, lower_bound, attempts.lower_bound)
    lower_bound = jnp.where(constant, shared.best.fun, lower_bound)
    with_bound = shared._replace(attempts=attempts._replace(lower_bound=lower_bound))
    vanished = doubts.none & _has_vanished(with_bound, tol)
    converged &= with_bound.gap < jnp.inf
    below_zero = jnp.minimum(lower_bound, -precision.cancellation)

    # Only a whole attempt that gains nothing shows the limit of precision.
    imprecise = (verdict == Verdict.LIMITED) & (fruitless > 0) & precision.rounding_only
    imprecise &= sound & ~stranded & (attempts.jump == 0)
    stalled = (ended | stranded) & (fruitless >= PATIENCE + certified.astype(jnp.int32))
    coarse = precision.quantised & ~precision.rounding_only & ~shared.at_barrier
    status = first_of(
        (scales.diverged(shared.centre.x, value) & feasible, Status.UNBOUNDED),
        (converged | constant | vanished, Status.CONVERGED),
        (imprecise, Status.IMPRECISE),
        ((stranded | (flat & ~feasible)) & ~shared.is_feasible, Status.INFEASIBLE),
        (flat | (stalled & coarse), Status.FLAT),
        (stalled | (verdict == Verdict.BLOCKED), Status.STALLED),
        otherwise=Status.RUNNING,
    )

    exit = first_of((ended | runaway, Exit.RESTART), otherwise=outcome.exit)
    cancellation = jnp.where(exit == Exit.RESTART, 0, precision.cancellation)
    attempts = attempts._replace(
        fruitless=fruitless,
        certified=certified,
        lower_bound=jnp.where(vanished, below_zero, lower_bound),
        doubted=jnp.where(ended, doubts.noisy, attempts.doubted),
        jumped=jnp.where(ended, doubts.jump > 0, attempts.jumped),
        jump=jnp.where(ended, doubts.jump, attempts.jump),
    )
    shared = shared._replace(
        status=status, attempts=attempts, precision=precision._replace(cancellation=cancellation)
    )
    return _stiffened(shared, too_soft, ended, runaway, stranded), exit


def _stiffened(
    shared: Shared, too_soft: Array, ended: Array, runaway: Array, stranded: Array
) -> Shared:
    """With a stiffer penalty if it was `too_soft`, and the point to restart from."""
    if not shared.penalty.weights.size:
        return shared
    penalty, scales, zero = (
        shared.penalty.stiffen(too_soft),
        shared.scales,
        jnp.zeros_like(shared.value),
    )
    centre = select(ended, lower_merit(penalty, shared.centre, shared.best), shared.centre)
    return shared._replace(
        centre=select(runaway | stranded, shared.best, centre),
        penalty=penalty,
        scales=select(runaway, scales._replace(fall=zero, descent=zero), scales),
    )
