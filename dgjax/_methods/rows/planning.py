"""What follows from a step at the centre: a trial, another step, or the end of the rounds.

The centre is settled once the duality gap of its undamped model is negligible. A damped step that
gains nothing shows less than that, so the damping is then dropped and the model solved again. The
usual form ends only if a settled centre is plainly right, and otherwise hands it to the careful
form. That confirms it with fresh curvature, and tests it for a saddle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.rows import judging, saddles, step
from dgjax._methods.rows.duals import Duals
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import State, Trial
from dgjax._methods.rows.step import Rows, Step
from dgjax._numerics.arrays import first_of, select
from dgjax._numerics.interior_point import Block
from dgjax._numerics.terms import Kind
from dgjax._phase.certificate import LARGEST_GAP, Certificate
from dgjax._phase.protocol import Exit
from dgjax._status import Status

# The usual form passes a problem on after so many subproblems, and the careful one after so many.
USUAL_ROUNDS, _CAREFUL_ROUNDS = 60, 1990
# No phase of the row method takes more ticks. A history under `jit` must be sized beforehand.
MOST_TICKS = 2000
# The careful form also gives up after so many trials without progress.
_PATIENCE = 100
# So many times may a step find nothing to gain, and yet leave a gap.
_MOST_TESTS = 4
# A prediction within so many rounding errors, which the values then fail, is itself rounding.
_NEAR_NOISE = 100
# Under this a step off a saddle is corrected for the kinks that it follows, and little else.
_DAMPING_AT_A_SADDLE = 30.0
# Down an exponential tail, each of the first hundred steps lengthens x by over this share.
_LONG = 0.01


class Past(NamedTuple):
    """What the rounds need to know of the run."""

    x0: Array
    fall: Array  # of f since then


class _Finding(NamedTuple):
    """Of the centre."""

    certificate: Certificate
    negligible: Array
    is_lopsided: Array
    is_small: Array  # the step gains nothing that counts, though that may be the damping's doing
    settled: Array  # nothing more can be gained, or shown to be
    precise: Array  # the gap is small enough for a success
    feasible: Any
    duals: Duals
    separated: ArrayLike  # f has vanished, and x runs away
    unmet: ArrayLike = np.False_  # the constraints cannot be met from here


def _is_separated(setting: Setting, past: Past, centre: Model, found: Step, noise: Array) -> Any:
    """Whether a likelihood has vanished while x still grows, as on separable classes.

    It would keep its digits for ever. Its own unit is 1, so a far start does not widen this test.
    """
    has_maximum = any(term.top for term in setting.loss.kinked)
    if setting.is_exact or not (has_maximum or setting.loss.has(Kind.CURVED, Kind.COUPLED)):
        return np.False_
    least = jnp.minimum(noise, LARGEST_GAP * past.fall)
    vanished = jnp.maximum(setting.tol * jnp.minimum(past.fall, 1), least)
    is_long = ((found.target - (1 + _LONG) * centre.x) * centre.x).sum() > 0
    return is_long & (jnp.maximum(abs(centre.total), found.decrement) <= vanished)


def _examine(
    setting: Setting, past: Past, state: State, found: Step, rows: Rows | None, refused: Array
) -> _Finding:
    """The centre's gap by the step that was `found`, against what `tol` and rounding allow."""
    centre, total = state.centre, state.centre.total
    values = [] if rows is None else [block.rows for block in rows.problem.blocks]
    scale = judging.scale(setting, centre, centre.x, rows, values)
    noise = scale.rounding + setting.eps * abs(centre.of_smooth if setting.careful else total)
    certificate = judging.certificate(setting, centre, centre.x, scale, past.fall, found.inflation)
    negligible = jnp.maximum(setting.tol * certificate.size, noise)
    gap = jnp.maximum(found.gap + found.doubt, noise)
    separated = _is_separated(setting, past, centre, found, noise)
    gap = jnp.where(separated, jnp.maximum(abs(total), noise), gap)
    tolerances = centre.tolerances(setting, centre.x) if setting.constraints else None
    gradient = step.stationarity(centre, found.gradient)
    duals = Duals.of(
        setting, total, judging.gap_in_f(setting, total, gap), gradient, rows, tolerances
    )
    feasible = (
        duals.allow(setting.violations(centre.operands[-1])) if setting.constraints else np.True_
    )

    exhausted = state.tests >= _MOST_TESTS
    settled = found.gap <= jnp.maximum(negligible, (refused | exhausted) * _NEAR_NOISE * noise)
    is_small = found.decrement <= negligible
    if setting.swept:  # One more step dispels most of the doubt.
        is_small &= (found.doubt <= negligible) | (state.trial.predicted <= negligible)
        settled &= is_small | (found.decrement > negligible)
        # On a flat face, the errors in the slopes promise a gain that no trial finds.
        assert centre.care is not None
        settled |= refused & (
            found.gap <= centre.care.error * centre.variation(abs(found.target - centre.x))
        )
    if setting.careful and setting.is_exact:  # then only rounding can have kept it from the minimum
        settled |= (refused | exhausted) & (found.gap < jnp.inf)
    settled = (settled | separated) & feasible & (centre.caution == 0)
    precise = (certificate.status(gap) == Status.CONVERGED) | separated
    return _Finding(
        certificate,
        negligible,
        scale.is_lopsided,
        is_small,
        settled,
        precise,
        feasible,
        duals,
        separated,
    )


def _penalty(
    setting: Setting, state: State, finding: _Finding, found: Step, rows: Rows
) -> tuple[Array, Array]:
    """Whether its weights must rise, and whether they have risen in vain."""
    assert state.centre.natural is not None and finding.duals.tolerances is not None
    weights = state.boost * state.centre.natural
    excess = setting.violations(rows.values[len(setting.loss.kinked)][0]) - finding.duals.tolerances
    left = weights @ jnp.maximum(excess, 0)
    now = weights @ setting.violations(state.centre.operands[-1])
    # A damped step may leave a violation only for being short.
    soft = (left > 0) & (setting.is_exact | finding.is_small | (left > now))
    spent = state.boost > setting.eps**-0.75
    return soft & ~spent, soft & spent & ~finding.feasible & (found.predicted <= 1e-3 * now)


def _usual_exit(
    setting: Setting, past: Past, state: State, finding: _Finding, found: Step
) -> Array:
    x, idle = state.centre.x, state.centre.idle
    if not setting.affine:  # A variable that has never moved may be held on a saddle by a symmetry.
        idle |= x == past.x0
    if setting.box is not None:
        idle &= (x > setting.box.lower) & (x < setting.box.upper)
    is_plain = finding.precise & ~finding.is_lopsided & ~idle.any()
    is_plain &= ~(setting.loss.rate(state.centre.total) < 0)
    # A matrix that is not positive definite may be so after more damping, unless it is of squares.
    is_regular = judging.is_regular(setting, found.inflation)
    is_singular = ~is_regular & (setting.is_exact | jnp.isfinite(found.inflation))
    is_spent = (state.tests > _MOST_TESTS // 2) | (state.rounds + 1 >= USUAL_ROUNDS)
    return first_of(
        (finding.settled & is_plain & is_regular, Exit.CONVERGED),
        (finding.settled | finding.unmet | is_singular | is_spent, Exit.DOUBT),
        otherwise=Exit.STAY,
    )


def _carefully(
    setting: Setting,
    before: State,
    state: State,
    finding: _Finding,
    rows: Rows | None,
    refused: Array,
) -> State:
    """A settled centre is confirmed with fresh curvature, and then tested for a saddle."""
    centre, care, trial, x = state.centre, state.care, state.trial, state.centre.x
    assert care is not None and centre.care is not None
    if rows is not None:
        multipliers = list(map(Block.per_operand, rows.problem.blocks, rows.solution.multipliers))
        care = care._replace(multipliers=multipliers[: len(care.multipliers)])
        care = care if setting.swept else care._replace(held=saddles.held_rows(rows))
    ends = finding.settled & ((care.confirmed & care.curved) | setting.affine)
    care = care._replace(curved=care.curved | finding.is_small | finding.settled)
    stays = jnp.where(
        finding.is_small, refused & (finding.settled | ~care.confirmed), finding.settled
    )
    if setting.swept:  # A second sweep must be of the same point.
        stays |= finding.is_small & ~care.confirmed
    trial = select(stays, trial._replace(x=x, predicted=0 * trial.negligible), trial)
    on_plateau: Any = np.False_
    if not (setting.is_exact or setting.swept):
        target, predicted = saddles.escape(setting, centre, rows, care.escape)
        escapes = ends & (predicted > 10 * finding.negligible)
        away = trial._replace(x=target, predicted=predicted, length=state.length(target - x))
        trial = select(escapes, away, trial)
        ends = ends & ~escapes
        # Should it fail, the next is shorter and to the other side.
        care = care._replace(escape=care.escape * jnp.where(escapes, -0.25, 1))
        state = state._replace(
            damping=jnp.where(escapes, _DAMPING_AT_A_SADDLE, state.damping),
            tests=jnp.where(escapes, 0, state.tests),
        )
        # Only values can tell a plateau from a variable that f does without.
        idle = centre.idle & ~centre.care.is_bent
        on_plateau = (idle.all() if setting.affine else idle.any()) & ~finding.certificate.is_zero
    is_spent = (before.tests > _MOST_TESTS) & ~finding.settled
    is_spent |= (before.rounds >= _CAREFUL_ROUNDS) | (care.since > _PATIENCE)
    exit = first_of(
        ((setting.loss.rate(centre.total) < 0) | (ends & on_plateau), Exit.UNSUITED),
        (ends & finding.precise, Exit.CONVERGED),
        (ends, Exit.IMPRECISE),
        (finding.unmet, Exit.INFEASIBLE),
        (is_spent, Exit.UNSUITED),
        otherwise=Exit.STAY,
    )
    return state._replace(exit=exit, trial=trial, care=care)


def plan(
    setting: Setting, past: Past, before: State, found: Step, rows: Rows | None, refused: Array
) -> tuple[State, Array]:
    """Also says whether another step is due before any trial. `refused` is of the last trial."""
    finding = _examine(setting, past, before, found, rows, refused)
    x = before.centre.x
    trial = Trial(
        found.target,
        found.predicted,
        before.length(found.target - x),
        finding.negligible,
        jnp.int32(0),
        before.trial.before,
    )
    # A model that is not convex gives no step, and a trial of the centre then raises the damping.
    broken = ~jnp.isfinite(trial.predicted + trial.length)
    infinity = jnp.full_like(trial.length, jnp.inf)
    trial = select(broken, trial._replace(x=x, predicted=infinity, length=infinity), trial)
    failed = (before.damping == 0) & (broken | (refused & setting.is_exact))
    state = before._replace(
        trial=trial,
        damping=jnp.where(finding.is_small, 0, before.damping),
        held=found.held,
        weights=found.weights,
        rounds=before.rounds + 1,
        tests=before.tests + (finding.is_small | failed),
        duals=finding.duals,
    )
    again = finding.is_small & ~finding.settled & (before.damping > 0)
    # The curvature is taken afresh first.
    if before.care is not None and not (setting.affine or setting.swept):
        again &= before.care.confirmed
    if setting.loss.has(Kind.ROBUST):
        near = found.decrement <= 1e-2 * finding.certificate.size
        caution = jnp.where(refused | broken, 1, jnp.where(near, 0, before.caution / 2))
        state = state._replace(caution=caution)
    if rows is not None and setting.constraints:
        raises, unmet = _penalty(setting, before, finding, found, rows)
        finding = finding._replace(settled=finding.settled & ~raises, unmet=unmet)
        boosted = state._replace(boost=10 * state.boost, tests=before.tests)
        state = select(raises, boosted, state)
        again = again | raises
    if setting.careful:
        state = _carefully(setting, before, state, finding, rows, refused)
    else:
        state = state._replace(exit=_usual_exit(setting, past, before, finding, found))
    if setting.box is None and not setting.constraints:
        state = state._replace(
            exit=first_of((finding.separated, Exit.UNBOUNDED), otherwise=state.exit)
        )
    return state, again & (state.exit == Exit.STAY)
