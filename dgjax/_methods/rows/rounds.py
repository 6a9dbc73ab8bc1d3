"""A round of Levenberg and Marquardt's method: a trial with its Jacobian, and then the next step.

The ratio of a trial's gain to its prediction sets the damping. After a poor trial, one step from
the trial's own model corrects for the curvature of a valley, before the damping is raised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.rows import model, planning, saddles, step, tangents
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.planning import Past
from dgjax._methods.rows.secant import stretch
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import Care, State
from dgjax._methods.rows.step import Rows, Step
from dgjax._numerics.arrays import first_of, repeat, select
from dgjax._numerics.terms import Kind, Sample
from dgjax._phase.protocol import Exit

# Reduction ratios: under the first a trial is refused, and over the second the damping falls.
_POOR, _GOOD = 0.1, 0.7
# A sweep is spent only on a trial with this one.
_POOR_FOR_A_SWEEP = 0.25
# A step beyond the size of x needs this one.
_BOLD = 0.9
# A variable that has kept less than this share of its scale has run onto a plateau.
_EVAPORATED = 1e-4
# A parameter of little influence is held back as if it had this share of the greatest, or it runs
# off to where it has none (Transtrum and Sethna, 2012).
_LEAST_INFLUENCE = 0.1
# Trials count as progress once they have together gained this share of f.
_SLOW = 1e-4
# A trial costs far less than a sweep, so one is then corrected up to so many times.
_MOST_CORRECTIONS = 4


class Judged(NamedTuple):
    state: State
    tried: Model
    accepted: Array
    corrects: Array  # the next step is from the trial's model


def _may_leap(setting: Setting, centre: Model, tried: Model, ratio: Array) -> Any:
    """A step beyond the size of x may leave its basin, so its prediction must have held.

    And no slope would lead back from a leap after which a variable has no influence.
    """
    if setting.affine:
        return np.True_
    leapt = abs(tried.x - centre.x) > setting.extent(centre.x)
    evaporated = tried.columns < _EVAPORATED**2 * centre.columns
    return ~jnp.any(leapt & (evaporated | (ratio < _BOLD)))


def _scales(setting: Setting, before: Array, tried: Model) -> Array:
    """Moré's, with a short memory."""
    scales = jnp.maximum(before / 4, tried.columns)
    extent = setting.extent(tried.x)
    if setting.affine:
        return scales
    least = _LEAST_INFLUENCE * jnp.max(jnp.sqrt(tried.columns) * extent) / extent
    return jnp.maximum(scales, least * least)


def judge(setting: Setting, state: State, sample: Sample) -> Judged:
    """The trial, by its `sample`."""
    tried = model.build(setting, sample, state.caution, state.care and state.care.multipliers)
    centre = state.centre
    trial = state.trial
    first = state.rounds == 0
    gain = model.fall(setting, centre, sample, tried)
    if state.weights is not None:
        before, after = (setting.violations(own.operands[-1]) for own in (centre, tried))
        gain += state.weights @ (before - after)
    ratio = gain / trial.predicted
    sound = jnp.all(jnp.isfinite(tried.total + tried.gradient + tried.columns))
    poor = _POOR_FOR_A_SWEEP if setting.swept else _POOR
    # Values cannot judge a step that rounding hides, beyond that it does no harm.
    harmless = (trial.predicted <= trial.negligible) & (gain >= -trial.negligible)
    accepted = sound & (
        first | ((ratio > poor) & (gain > 0) & _may_leap(setting, centre, tried, ratio)) | harmless
    )
    improves = (gain > trial.before) & (trial.corrections < _MOST_CORRECTIONS * setting.swept)
    corrects = sound & ~accepted & ((trial.corrections == 0) | improves) & setting.corrects
    care = state.care and _after_trial(setting, state, state.care, tried, gain, accepted)

    eased = state.damping * jnp.where(ratio > _GOOD, jnp.clip(abs(1 - ratio), 1e-3, 0.1), 1)
    damping = jnp.where(accepted, eased, jnp.where(corrects, state.damping, state.raised()))
    hopeless = Exit.UNSUITED if setting.careful else Exit.DOUBT
    judged = state._replace(
        exit=first_of((first & ~sound, hopeless), otherwise=state.exit),
        centre=select(accepted, tried, centre),
        damping=state.damping if setting.is_exact else jnp.where(first, state.damping, damping),
        scales=jnp.where(accepted, _scales(setting, state.scales, tried), state.scales),
        tests=jnp.where(accepted & (gain > 10 * trial.negligible), 0, state.tests),
        trial=trial._replace(before=gain),
        care=care,
    )
    return Judged(judged, tried, accepted, corrects)


def _after_trial(
    setting: Setting, state: State, care: Care, tried: Model, gain: Array, accepted: Array
) -> Care:
    centre = state.centre
    moved = accepted & (state.rounds > 0)
    is_small = state.trial.predicted <= state.trial.negligible
    if not setting.has_blocks and centre.care is not None:
        # As in NL2SOL, the model that would have predicted this trial better makes the next.
        y = (tried.x - centre.x) @ centre.care.frame.inverse
        plain = -y @ (centre.gradient + centre.hessian @ y / 2) - gain
        better = abs(plain - y @ centre.care.curvature @ y / 2) < abs(plain) / 2
        care = care._replace(curved=jnp.where(moved & ~is_small, better, care.curved))
    needed = care.needed - jnp.where(moved, gain, 0)
    return care._replace(
        confirmed=jnp.where(accepted, moved & is_small, care.confirmed),
        escape=jnp.where(moved & ~is_small, saddles.FIRST_SHARE, care.escape),
        needed=jnp.where(needed > 0, needed, _SLOW * jnp.fmin(abs(tried.total), tried.size)),
        since=jnp.where(needed > 0, care.since + 1, 0),
    )


def _step(setting: Setting, state: State, base: Model) -> tuple[Step, Rows | None]:
    """From the centre, or from a trial that is to be corrected."""
    hessian = base.hessian
    blocks = step.blocks(setting, base, state.boost) if setting.has_blocks else []
    if base.care is not None and (care := state.care) is not None and not setting.is_exact:
        curvature = care.curved * base.care.curvature
        hessian += curvature
        if not setting.swept:  # whose curvature is never negative
            hessian = saddles.convexified(base, curvature, blocks, care.held)
    # Uneven, so that a start which treats two variables alike does not lead to a saddle.
    uneven = np.linspace(0.7, 1.3, len(base.x), dtype=base.x.dtype)
    restraint = state.damping * state.scales * uneven
    if setting.corrects:
        # The damping still pulls towards the centre, or a correction would be one more whole step.
        pull = restraint * (base.x - state.centre.x)
        if base.care is not None and state.care is not None:
            # A step off a saddle is held back by nothing, so there it has no pull to balance.
            escaping = state.care.escape != saddles.FIRST_SHARE
            pull = jnp.where(escaping, 0, base.care.frame.directions @ pull)
        base = base._replace(gradient=base.gradient + pull)
    if setting.loss.has(Kind.CONVEX):
        found, rows = tangents.by_rows(setting, base, blocks, hessian, restraint, state.weights)
    elif setting.has_blocks:
        rows = step.solve_rows(setting, base, blocks, hessian, restraint)
        found = step.of_solution(setting, base, rows, hessian, state.weights)
    else:
        found = step.newton(setting, base, hessian, restraint, state.held)
        rows = None
    if setting.swept and base.care is not None:
        y = (found.target - base.x) @ base.care.frame.inverse
        found = found._replace(doubt=stretch(setting.eps) * (y @ curvature @ y) / 2)
    return found, rows


def _corrected(state: State, tried: Model, found: Step) -> tuple[State, Array]:
    """A correction nearly as long as the step is none, and the damping rises in its place."""
    sound = state.length(found.target - tried.x) <= state.trial.length / 2
    trial = state.trial._replace(x=found.target, corrections=state.trial.corrections + 1)
    state = state._replace(rounds=state.rounds + 1)
    return select(
        sound, state._replace(trial=trial), state._replace(damping=state.raised())
    ), ~sound


def planned(setting: Setting, past: Past, judged: Judged, due: ArrayLike = True) -> State:
    """With the next trial, if that is `due` and the rounds go on."""
    state, tried, accepted, corrects = judged
    centre = state.centre
    stays = (state.exit == Exit.STAY) & due
    if not (setting.corrects or setting.constraints):
        found = planning.plan(setting, past, state, *_step(setting, state, centre), ~accepted)[0]
        return found._replace(exit=jnp.where(stays, found.exit, state.exit))

    def solve(loop: tuple[State, Array, Array], due: Array) -> tuple[State, Array, Array]:
        held = loop[0]._replace(centre=centre)
        corrects = loop[1]
        found, rows = _step(setting, held, select(corrects, tried, centre))
        following = planning.plan(setting, past, held, found, rows, ~accepted)
        held, again = select(corrects, _corrected(held, tried, found), following)
        return select(due, (_without_model(held), jnp.array(False), again), loop)

    state = repeat(lambda loop: loop[2], solve, (_without_model(state), corrects, stays))[0]
    return state._replace(centre=centre)


def _without_model(state: State) -> State:
    """A loop would copy it at every trip."""
    return state._replace(centre=None)  # type: ignore[arg-type]
