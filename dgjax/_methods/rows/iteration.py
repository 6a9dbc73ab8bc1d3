"""A round: take the Jacobian, solve for a step, try it, and adjust the damping by how it fared.

The run ends with a certificate, or finds that f is not what the rows describe. It never has to
say which: another method then takes over from the best point.
"""

import os

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.accuracy import LARGEST_GAP
from dgjax._methods.protocol import first_of
from dgjax._methods.rows import differences, model, subproblem
from dgjax._methods.rows.state import Duals, Penalty, Progress, Sample, Setting, Stage, State, Trial
from dgjax._numerics.arrays import divide, largest, norm, select
from dgjax._numerics.probes import clip, step_inside

KN = {}
E_ = lambda k, v: KN.get(k, v)

_FIRST_DAMPING = E_("L0", 1e-3)
# Reduction ratios: under the first a step is refused, and over the second the damping falls.
_POOR, _GOOD = E_("POOR", 0.1), 0.7
_MOST_CORRECTIONS = E_("MC", 2)
_FIRST_BOOST, _LAST_BOOST = 10.0, 1e5
# The rows are given up after so many undamped steps without a gain,
_MOST_TESTS = 3
# or after so many trials, and three for each variable up to a limit, that gain less than this.
_PATIENCE, _MOST_PATIENCE, _SLOW = 30, 150, 1e-4
_NOISE_ULPS = 4


def begin(setting: Setting, start: Sample, floor: Array, key: Array) -> State:
    x, _, values = start
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    extent = jnp.maximum(abs(x - setting.origin), floor)
    state = State(
        stage=jnp.int32(Stage.JACOBIAN),
        centre=start,
        differences=differences.first(x, floor, extent, len(values), setting.eps, key),
        hessian=jnp.zeros((len(x), len(x)), x.dtype),
        scales=jnp.zeros_like(x),
        damping=zero - 1,
        unsigned=jnp.array(setting.form is None),
        penalty=Penalty(zero + _FIRST_BOOST, *jnp.zeros((2, setting.constraints), x.dtype)),
        trial=Trial(x, zero, zero, jnp.zeros_like(values), count, zero),
        progress=Progress(zero, zero, zero, zero, count, count),
        duals=Duals(x[:0], jnp.zeros_like(values), zero + jnp.inf + 0 * x, zero + jnp.inf),
    )
    rows = jnp.zeros(model.count_rows(setting, state), x.dtype)
    return state._replace(duals=state.duals._replace(rows=rows))


def _size(setting: Setting, fun: Array, reach: Array) -> Array:
    """|f|, or its fall from the start if that is less. So an offset does not loosen the stop."""
    return jnp.minimum(abs(fun), jnp.maximum(abs(setting.first_fun - fun), reach))


def _stiffer(state: State) -> Array:
    """The damping after a poor step. No step is longer than sqrt(predicted / damping)."""
    return jnp.maximum(
        E_("UP", 4) * state.damping, E_("EQ", 0.3) * state.trial.predicted / state.trial.length
    )


def plan(setting: Setting, state: State) -> State:
    """Solve the subproblem, and decide what follows from it."""
    (x, fun, values), count = state.centre, len(state.centre.values) - setting.constraints
    signs_fit = jnp.all((values[:count] >= 0) | (values[:count] == -jnp.inf))
    state = state._replace(unsigned=state.unsigned & signs_fit)
    linear = model.linearise(setting, state)
    state = state._replace(scales=jnp.maximum(state.scales, linear.influence / linear.weight))
    held, shown = differences.next_steps(setting, state, linear)
    extent, trial, progress = state.extent(setting), state.trial, state.progress

    scales = state.restraint(setting)
    first = E_("L0", _FIRST_DAMPING) * linear.weight**2 / linear.size
    damping = jnp.where(state.damping < 0, first, state.damping)
    # Otherwise the rounding errors in the slopes would send x along a direction that f ignores.
    errors = largest(divide(progress.noise, abs(held.taken) * scales)) * (not setting.gradients)
    least = divide(errors**2, jnp.sqrt(progress.negligible) * jnp.sqrt(jnp.maximum(trial.predicted, progress.negligible)))
    damping = jnp.where(damping > 0, jnp.maximum(damping, E_("A", 1) * jnp.minimum(trial.error, 1) * least), 0)

    def accuracy(decrease: Array) -> Array:
        """A model that has erred deserves no exact solution."""
        goal = setting.tol * _size(setting, fun - decrease, linear.size)
        goal = jnp.maximum(goal, setting.eps * linear.size) / 4
        goal = jnp.where(state.stage == Stage.STEP, goal, jnp.inf)  # an idle lane of a `vmap`
        return jnp.maximum(goal, E_("ETA", 0.01) * jnp.minimum(trial.error, 1) * decrease)

    hessian = state.hessian + jnp.diag(damping * scales**2)
    step = subproblem.solve(linear, hessian, state.duals.rows, accuracy)
    move, target = step.move, x + step.move
    gradient = 0 * x
    if setting.box is not None:  # an interior point only comes near its bounds
        at_upper, at_lower = step.binding[-2 * len(x) :].reshape(2, -1)
        near = jnp.where(at_upper, setting.box.upper, setting.box.lower)
        onto = (at_upper | at_lower) & (abs(near - target) <= setting.eps**0.25 * extent)
        target = jnp.where(onto, near, target)
        gradient = jnp.subtract(*step.multipliers[-2 * len(x) :].reshape(2, -1))
        move = jnp.clip(move, setting.box.lower - x, setting.box.upper - x)
    reached = values + trial.missed + move @ held.jacobian
    before, after = (
        model.costs(setting, linear.penalty, v, state.unsigned) for v in (values, reached)
    )
    predicted = jnp.sum(before - after)

    slopes = linear.of_values(setting, step.multipliers)
    slopes += jnp.pad(step.of_rest + 0 * slopes[:count], (0, setting.constraints))
    terms = jnp.where(values > -jnp.inf, abs(values), 0)
    terms += jnp.maximum(abs(x), extent) @ abs(held.jacobian)
    noise = setting.eps * (_NOISE_ULPS * norm(slopes * terms) + abs(fun) + largest(jnp.diagonal(state.hessian) * extent**2))
    size = _size(setting, fun, linear.size)
    negligible = jnp.maximum(setting.tol * size, noise)
    gap = jnp.maximum(predicted, 0) + step.gap
    gap += subproblem.stretch(x.dtype) * (move @ state.hessian @ move) / 2
    held_back = norm(step.whitening @ (damping * scales**2 * move)) * jnp.sqrt(linear.size)

    # Nothing more can be gained, or shown to be.
    settled = (gap <= negligible) | (predicted <= jnp.maximum(noise, step.gap))
    settled |= (predicted <= negligible) & (progress.tests > 1)
    settled |= (predicted <= 100 * noise) & (trial.error > 0.5)
    correcting = trial.corrections > 0
    length = jnp.sum((scales * move) ** 2)
    bent = jnp.sum((scales * (target - trial.x)) ** 2) > trial.length * E_("BEND", 0.5)
    misled = correcting & (bent | ~(predicted > negligible))
    settled &= ~correcting
    damped = settled & (held_back > negligible)
    folded = settled & state.unsigned
    if setting.form is None:
        folded &= jnp.any(step.binding[count : 2 * count])
    constraints, (_, weights, tolerances) = values[count:], linear.penalty
    worse = weights @ jnp.maximum(reached[count:] - tolerances, 0) > weights @ jnp.maximum(
        constraints, 0
    )
    soft = ~correcting & (worse | (settled & ~damped & jnp.any(constraints > tolerances)))
    gap = jnp.maximum(gap + held_back, noise)
    exact = (abs(fun) <= 30 * gap) & (gap <= 1e-4 * abs(setting.first_fun - fun))
    precise = (gap <= jnp.maximum(2 * setting.tol * size, LARGEST_GAP * abs(fun))) | exact
    # Rows that have weight and no slope may be steps of a staircase.
    flat = jnp.all(abs(held.jacobian) @ abs(slopes) == 0) & jnp.any(slopes != 0)
    flat |= jnp.all(held.jacobian == 0)
    checked = held.confirmed & shown
    checking = Stage.CHECK if setting.gradients else Stage.JACOBIAN
    broken = ~jnp.isfinite(predicted + length + step.gap) | ~(step.convex & linear.form.convex)
    broken |= soft & (linear.penalty.boost >= _LAST_BOOST)
    stage = first_of(
        (misled, Stage.STEP),
        (broken | (damped & (progress.tests >= _MOST_TESTS)), Stage.UNSUITED),
        (soft | folded, Stage.STEP),
        (~settled, Stage.TRIAL),
        (~checked & (~damped | (progress.tests > 0)), checking),
        (damped, Stage.STEP),
        (precise & ~flat, Stage.CERTIFIED),
        otherwise=Stage.UNSUITED,
    )
    if os.environ.get("DBG"):
        jax.debug.print(
            "f {f:.10g} pred {p:.2e} gap {g:.1e} ip {i:.1e} negl {n:.1e} lam {l:.1e} held {h:.1e} B {b:.1e} conf {c} shown {s} corr {r} err {e:.1e} -> {st} x {x}",
            f=fun,
            p=predicted,
            g=gap,
            i=step.gap,
            n=negligible,
            l=damping / first,
            h=held_back,
            c=held.confirmed,
            s=shown,
            r=trial.corrections,
            st=stage,
            b=move @ state.hessian @ move,
            e=trial.error,
            x=x[:5],
        )

    target = jnp.where(stage == Stage.CHECK, step_inside(x, held.steps, setting.box), target)
    planned = trial._replace(x=clip(target, setting.box))
    planned = select(correcting, planned, planned._replace(predicted=predicted, length=length))
    uncorrected = trial._replace(missed=0 * trial.missed, corrections=0 * trial.corrections)
    if setting.form is None:  # so that a piece without weight has none at all
        shares = jnp.where(step.binding, step.multipliers, 0)[: 2 * count].reshape(2, -1)
        slopes = slopes.at[:count].set((shares[0] - shares[1]) / shares.sum())
    return state._replace(
        stage=stage,
        differences=held,
        damping=jnp.where(misled, _stiffer(state), jnp.where(damped, 0, damping)),
        unsigned=state.unsigned & ~folded,
        penalty=linear.penalty._replace(boost=linear.penalty.boost * jnp.where(soft, 10, 1)),
        trial=select(misled, uncorrected, planned),
        progress=progress._replace(
            negligible=negligible, noise=noise, size=size, tests=progress.tests + damped
        ),
        duals=Duals(step.multipliers, slopes, gradient + held.jacobian @ slopes, gap),
    )


def fall(setting: Setting, state: State, sample: Sample) -> tuple[Array, Array]:
    """Of the merit from the centre, row by row; and whether f itself belies the rows."""
    before, after = (
        model.costs(setting, state.penalty, s.values, False) for s in (state.centre, sample)
    )
    finite = (sample.fun < jnp.inf) & jnp.isfinite(after.sum())
    change = jnp.where(finite, jnp.sum(before - after), -jnp.inf)
    if setting.form is None:
        return change, jnp.array(False)
    own = len(before) - setting.constraints
    error = jnp.sum((before - after)[:own]) - (state.centre.fun - sample.fun)
    terms = jnp.sum(abs(before) + abs(after)) + abs(state.centre.fun) + abs(sample.fun)
    return change, finite & (abs(error) > 100 * (setting.eps * terms + state.progress.noise))


def after_trial(setting: Setting, state: State, sample: Sample) -> State:
    (x, _, values), trial, progress = state.centre, state.trial, state.progress
    move, (gain, misread) = sample.x - x, fall(setting, state, sample)
    expected, ratio = values + move @ state.differences.jacobian, gain / trial.predicted
    is_piece = jnp.arange(len(values)) < len(values) - setting.constraints
    seen = jnp.where(state.unsigned & is_piece & (expected < 0), -sample.values, sample.values)
    missed = jnp.where(values > -jnp.inf, seen - expected, 0)

    accepted, error = ratio > E_("POOR", _POOR), abs(1 - ratio)
    bold = (largest(move / state.extent(setting)) > E_('B', 1)) & (error > E_('X', 0.1))
    corrects = ~accepted & jnp.all(jnp.isfinite(missed)) & (trial.corrections < E_("MC", 2))
    accepted &= ~bold
    corrects &= (trial.corrections == 0) | (error < trial.error)
    held, refines = differences.refined(setting, state, move, missed)
    refines &= ~accepted & (trial.corrections == 0)
    corrects &= ~refines
    eased = state.damping * jnp.where(ratio > _GOOD, jnp.clip(error, 1e-6, E_("DOWN", 1 / 3)), 1)
    gained = progress.gained + jnp.where(accepted, gain, 0)
    counts = gained > _SLOW * progress.size
    idle = jnp.where(counts, 0, progress.idle + 1)
    tests = jnp.where(accepted & (gain > 10 * progress.negligible), 0, progress.tests)
    stage = first_of(
        (misread | (idle > min(_PATIENCE + 3 * len(x), _MOST_PATIENCE)), Stage.UNSUITED),
        (accepted, Stage.JACOBIAN),
        otherwise=Stage.STEP,
    )
    tried = state._replace(
        stage=stage,
        centre=select(accepted, sample, state.centre),
        differences=select(refines, held, state.differences),
        damping=jnp.where(accepted, eased, jnp.where(corrects | refines, state.damping, _stiffer(state))),
        trial=trial._replace(
            missed=jnp.where(corrects, missed, 0),
            corrections=jnp.where(corrects, trial.corrections + 1, 0),
            error=error,
        ),
        progress=progress._replace(gained=jnp.where(counts, 0, gained), idle=idle, tests=tests),
    )
    if not setting.gradients:
        return tried
    weights, held = abs(state.duals.values), state.differences
    sizes, steps = abs(move) @ abs(held.jacobian) @ weights, largest(move / state.extent(setting))
    wrong = misread | differences.disagree(setting, state, abs(missed) @ weights, sizes, steps)
    checked = state._replace(
        stage=first_of((wrong, Stage.UNSUITED), otherwise=Stage.STEP),
        differences=held._replace(confirmed=~wrong),
    )
    return select(state.stage == Stage.CHECK, checked, tried)
