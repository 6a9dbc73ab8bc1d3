"""What follows from the values at a trial point: a new centre, a correction or a shorter step."""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import first_of
from dgjax._methods.sweeps import damping, differences, model
from dgjax._methods.sweeps.state import Sample, Setting, Stage, State
from dgjax._numerics.arrays import largest, select

_MOST_CORRECTIONS = 2
# A step beyond the extent of x may leave its basin, so its prediction must hold to this share.
_BOLD_ERROR = 0.1
# The rows are given up after so many trials, and three for each variable up to a limit, that
# together gain less than this share of f.
_PATIENCE, _MOST_PATIENCE, _SLOW = 30, 150, 1e-4


def _fall(setting: Setting, state: State, sample: Sample) -> Array:
    """Of the merit from the centre. A change that a value is too large to show is as predicted."""
    x, _, values = state.centre
    seen, expected = sample.values - values, (sample.x - x) @ state.differences.jacobian
    changes = jnp.where(abs(seen - expected) <= 2 * setting.eps * abs(values), expected, seen)
    fall = model.fall(setting, state, sample.values, changes, False)
    return jnp.where((sample.fun < jnp.inf) & jnp.isfinite(fall), fall, -jnp.inf)


def belies(setting: Setting, state: State, fun: Array, values: Array) -> Array:
    """Whether f is not what the rows say of these values. It takes a known noise to tell."""
    if (form := setting.form) is None:
        return jnp.array(False)
    costs = form.costs(values[: len(values) - setting.constraints])
    total, rate = costs.sum() + form.offset, jnp.ones_like(fun)
    error = 100 * (setting.eps * (abs(costs).sum() + abs(form.offset)) + state.progress.noise)
    low, high = total - error, total + error
    if form.link is not None:
        low, (high, rate) = form.link(low), jax.jvp(form.link, (high,), (rate,))
    apart = jnp.maximum(jnp.where(fun < low, low - fun, 0), jnp.where(fun > high, fun - high, 0))
    wrong = (apart > 100 * setting.eps * abs(fun)) & state.planned
    return jnp.isfinite(fun) & (wrong | (rate < 0))


def _missed(setting: Setting, state: State, sample: Sample) -> Array:
    """How far the values lie from their linear model."""
    (x, _, values), shift = state.centre, state.trial.missed
    expected = state.expected(sample.x - x) - shift
    is_piece = jnp.arange(len(values)) < len(values) - setting.constraints
    seen = jnp.where(state.unsigned & is_piece & (expected < 0), -sample.values, sample.values)
    missed = jnp.where(values > -jnp.inf, seen - expected, 0)
    return jnp.where(abs(missed) <= setting.eps * abs(values), 0, missed)


def _after_check(setting: Setting, state: State, move: Array, missed: Array) -> State:
    weights, held = abs(state.duals.values), state.differences
    sizes, steps = abs(move) @ abs(held.jacobian) @ weights, largest(move / state.extent(setting))
    wrong = differences.disagree(setting, state, abs(missed) @ weights, sizes, steps)
    stage = first_of((wrong, Stage.UNSUITED), otherwise=Stage.STEP)
    state = state._replace(stage=stage, differences=held._replace(confirmed=~wrong))
    return differences.audit_curvature(setting, state, move, 2 * abs(missed) @ weights)


def after_trial(setting: Setting, state: State, sample: Sample) -> State:
    trial, progress, move = state.trial, state.progress, sample.x - state.centre.x
    gain, missed = _fall(setting, state, sample), _missed(setting, state, sample)
    ratio = gain / trial.predicted
    error, poor = abs(1 - ratio), ~(ratio > damping.POOR)
    accepted = ~poor & ((largest(move / state.extent(setting)) <= 1) | (error <= _BOLD_ERROR))

    # The origin is taken only if f vanishes there, and else tells nothing of the model.
    guessed = state.stage == Stage.ORIGIN
    totals = abs(setting.total(sample)), abs(setting.total(state.centre))
    accepted &= ~guessed | (totals[0] <= setting.eps**0.5 * totals[1])
    poor &= ~guessed

    held, refines = differences.refined(setting, state, move, missed)
    refines &= ~accepted & ~guessed & (trial.corrections == 0)
    # Fletcher's second-order correction, for as long as it improves the prediction.
    corrects = poor & ~refines & jnp.all(jnp.isfinite(missed))
    corrects &= (trial.corrections == 0) | (error < trial.error)
    corrects &= trial.corrections < _MOST_CORRECTIONS
    refused = jnp.where(corrects | refines | guessed, state.damping, damping.raised(state))

    gained = progress.gained + jnp.where(accepted, gain, 0)
    counts = gained > _SLOW * progress.size
    idle = jnp.where(counts, 0, progress.idle + 1)
    tests = jnp.where(accepted & (gain > 10 * progress.negligible), 0, progress.tests)
    stalled = idle > min(_PATIENCE + 3 * len(move), _MOST_PATIENCE)
    moved = accepted & ~differences.still_holds(setting, state, sample.x)
    tried = state._replace(
        stage=first_of((stalled, Stage.UNSUITED), (moved, Stage.JACOBIAN), otherwise=Stage.STEP),
        centre=select(accepted, sample, state.centre),
        differences=select(refines, held, state.differences),
        damping=jnp.where(accepted, damping.eased(state, ratio), refused),
        trial=trial._replace(
            missed=jnp.where(corrects, missed, 0),
            corrections=jnp.where(corrects, trial.corrections + 1, 0),
            error=jnp.where(guessed, trial.error, error),
        ),
        progress=progress._replace(gained=jnp.where(counts, 0, gained), idle=idle, tests=tests),
    )
    if setting.gradients:
        checked = _after_check(setting, state, move, missed)
        tried = select(state.stage == Stage.CHECK, checked, tried)
    return tried.unsuited_if(belies(setting, state, *sample[1:]))
