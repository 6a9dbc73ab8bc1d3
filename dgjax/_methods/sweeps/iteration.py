"""A round: take the Jacobian, solve for a step, try it, and adjust the damping by how it fared.

The run ends with a certificate, or finds that f is not what the rows describe. It never has to
say why: another method then takes over from the best point.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import first_of
from dgjax._methods.sweeps import damping, differences, model, sizing, stopping, subproblem
from dgjax._methods.sweeps.model import Model
from dgjax._methods.sweeps.state import (
    Curvature,
    Duals,
    Penalty,
    Progress,
    Sample,
    Setting,
    Stage,
    State,
    Trial,
)
from dgjax._methods.sweeps.subproblem import Step
from dgjax._numerics.arrays import largest, select
from dgjax._numerics.probes import clip, step_inside

_FIRST_BOOST, _LAST_BOOST = 10.0, 1e5
# The rows are given up after so many undamped steps without a gain.
_MOST_TESTS = 3
# A step is far beyond so many times the extent of x.
_FAR = 10.0


def begin(setting: Setting, start: Sample, floor: Array, sized: bool, key: Array) -> State:
    """`sized` says that the user has given the `floor`."""
    x, _, values = start
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    rows = jnp.zeros(model.count_rows(setting, start), x.dtype)
    blank = jnp.zeros_like(values)
    weights = blank[: len(values) - setting.constraints] if setting.weighs else None
    held, total = differences.first(setting, start, floor, key), setting.total(start)
    anchors = jnp.zeros(model.count_operands(setting, start), x.dtype)
    return State(
        stage=jnp.int32(Stage.JACOBIAN),
        centre=start,
        differences=held,
        sizes=sizing.first(floor, held.steps, sized or setting.gradients),
        curvature=Curvature(jnp.zeros((len(x), len(x)), x.dtype), floor),
        scales=jnp.zeros_like(x),
        damping=zero - 1,
        unsigned=jnp.array(setting.form is None),
        penalty=Penalty(zero + _FIRST_BOOST, *jnp.zeros((2, setting.constraints), x.dtype)),
        trial=Trial(x, zero, zero, jnp.zeros_like(values), count, zero, anchors),
        progress=Progress(total, total, zero, zero, zero, zero, count, count),
        duals=Duals(rows, blank, jnp.full_like(x, jnp.inf), zero + jnp.inf, zero + 1, weights),
    )


def _step(setting: Setting, state: State, linear: Model) -> Step:
    def accuracy(decrease: Array) -> Array:
        """A model that has erred deserves no exact solution."""
        goal = setting.tol * jnp.minimum(
            abs(setting.total(state.centre) - decrease), linear.variation
        )
        goal = jnp.maximum(goal, setting.eps * linear.size) / 4
        goal = jnp.where(state.stage == Stage.STEP, goal, jnp.inf)  # an idle lane of a `vmap`
        return jnp.maximum(goal, 0.01 * jnp.minimum(state.trial.error, 1) * decrease)

    hessian = linear.hessian + jnp.diag(
        state.damping * (state.restraint(setting) * linear.extent) ** 2
    )
    step = subproblem.solve(linear, hessian, state.duals.rows, accuracy)
    if setting.box is None:
        return step
    x, (lower, upper) = state.centre.x, setting.box
    return step._replace(move=jnp.clip(step.move, lower - x, upper - x))


def _target(setting: Setting, state: State, step: Step) -> Array:
    """An interior point only comes near its bounds, so this is put on those that bind."""
    target = state.centre.x + step.move
    if setting.box is None:
        return target
    at_upper, at_lower = step.binding[-2 * len(target) :].reshape(2, -1)
    near = jnp.where(at_upper, setting.box.upper, setting.box.lower)
    onto = (at_upper | at_lower) & (abs(near - target) <= setting.eps**0.25 * state.extent(setting))
    return clip(jnp.where(onto, near, target), setting.box)


def _duals(setting: Setting, state: State, linear: Model, step: Step) -> Duals:
    count, n = len(linear.values), len(step.move)
    slopes = linear.of_values(setting, step.multipliers)
    slopes += jnp.pad(step.of_rest + 0 * slopes[:count], (0, setting.constraints))
    weights = None
    if setting.weighs:  # a piece without weight has none at all
        copies = linear.terms[0].copies
        shares = jnp.where(step.binding, step.multipliers, 0)[: copies * count].reshape(copies, -1)
        shares /= shares.sum()
        weights = shares.sum(0)
        if setting.form is None:
            slopes = slopes.at[:count].set(shares[0] - shares[1])
    gradient = state.differences.jacobian @ slopes
    if setting.box is not None:
        gradient += jnp.subtract(*step.multipliers[-2 * n :].reshape(2, -1))
    return state.duals._replace(
        rows=step.multipliers, values=slopes, gradient=gradient, weights=weights
    )


def _with_gap(setting: Setting, state: State, duals: Duals, gap: Array) -> Duals:
    """It also covers the rounding of any constant or outlier in f."""
    total = setting.total(state.centre)
    gap += 2 * setting.eps * abs(total)
    if setting.form is None or (link := setting.form.link) is None:
        return duals._replace(gap=gap)
    gap = jnp.maximum(link(total + gap) - link(total), setting.eps * abs(state.centre.fun))
    rate = jax.jvp(link, (total,), (jnp.ones_like(total),))[1]
    return duals._replace(gap=gap, rate=jnp.where(jnp.isfinite(rate), rate, duals.rate))


def plan(setting: Setting, before: State) -> State:
    """Solve the subproblem, and decide what follows from it."""
    (x, _, values), count = before.centre, len(before.centre.values) - setting.constraints
    signs_fit = jnp.all((values[:count] >= 0) | (values[:count] == -jnp.inf))
    state = before._replace(unsigned=before.unsigned & signs_fit)
    linear = model.linearise(setting, state)
    earlier = jnp.where(state.sizes.linearity > 0, 0, state.scales)
    state = state._replace(scales=jnp.maximum(earlier, linear.influence / linear.weight))
    state, shown = sizing.follow(setting, state, linear)
    state = state._replace(
        penalty=linear.penalty, trial=state.trial._replace(anchors=linear.anchors)
    )
    state = state._replace(damping=damping.for_step(setting, state, linear))

    step = _step(setting, state, linear)
    target, duals = _target(setting, state, step), _duals(setting, state, linear, step)
    reached, held = state.expected(step.move), state.differences
    predicted = model.fall(setting, state, reached, step.move @ held.jacobian, state.unsigned)
    length = jnp.sum((state.restraint(setting) * step.move) ** 2)
    found = stopping.examine(setting, state, linear, step, predicted, duals)

    # A negative piece in the model would be a promise that f cannot keep.
    folded = found.settled & state.unsigned
    if setting.form is None:
        folded &= jnp.any(step.binding[count : 2 * count])
    (boost, weights, tolerances), constraints = state.penalty, values[count:]
    violation = weights @ jnp.maximum(constraints, 0)
    soft = weights @ jnp.maximum(reached[count:] - tolerances, 0) > violation
    soft |= found.settled & ~found.damped & jnp.any(constraints > tolerances)
    broken = ~jnp.isfinite(predicted + length + step.gap) | ~(step.convex & linear.form.convex)
    unmet = soft & found.settled & stopping.is_infeasible(setting, state, duals)
    soft &= ~unmet
    broken |= soft & (boost >= _LAST_BOOST)
    tests = state.progress.tests
    unchecked = ~(held.confirmed & shown) & (~found.damped | (tests > 0))
    resized = found.settled & (largest(jnp.log10(state.extent(setting) / linear.extent)) > 1)
    # If f vanishes with some variables, it keeps its digits however far they shrink.
    total, vanishing = (
        setting.total(state.centre),
        abs(target - setting.origin) <= 4 * abs(step.move),
    )
    collapsing = (abs(total) < setting.tol * abs(state.progress.mark)) & jnp.any(vanishing)
    # Rounding grows with x, so a far step that gains less would only stray along a null direction.
    reach = largest(step.move / linear.extent)
    broken |= (reach > _FAR) & ~soft & (predicted <= reach * found.noise)
    stage = first_of(
        (broken | (found.damped & (tests >= _MOST_TESTS)), Stage.UNSUITED),
        (soft | folded | resized, Stage.STEP),
        (sizing.outgrown(setting, state), Stage.JACOBIAN),
        (~found.settled & collapsing, Stage.ORIGIN),
        (~found.settled, Stage.TRIAL),
        (found.promising & ~found.damped & (tests <= 1), Stage.TRIAL),
        (unchecked, Stage.CHECK if setting.gradients else Stage.JACOBIAN),
        (found.damped, Stage.STEP),
        (unmet, Stage.INFEASIBLE),
        (found.precise, Stage.CERTIFIED),
        ((predicted > found.noise) & (tests < _MOST_TESTS), Stage.TRIAL),
        # In float32, single values of f show no more of that direction than the rows have.
        (
            found.singular & setting.is_coarse & (not setting.constraints),
            Stage.IMPRECISE,
        ),
        otherwise=Stage.UNSUITED,
    )
    probe = clip(step_inside(x, held.steps, setting.box), setting.box)
    probe = jnp.where(stage == Stage.ORIGIN, jnp.where(vanishing, setting.origin, target), probe)
    last_try = found.settled & (stage == Stage.TRIAL)
    planned = sizing.search(setting, state, found.settled & (stage == Stage.JACOBIAN))._replace(
        stage=stage,
        damping=jnp.where(found.damped, 0, state.damping),
        unsigned=state.unsigned & ~folded,
        penalty=state.penalty._replace(boost=boost * jnp.where(soft, 10, 1)),
        trial=state.trial._replace(
            x=jnp.where(stage == Stage.TRIAL, target, probe), predicted=predicted, length=length
        ),
        progress=state.progress._replace(
            mark=jnp.where(stage == Stage.ORIGIN, total, state.progress.mark),
            negligible=found.negligible,
            noise=found.noise,
            size=found.size,
            tests=jnp.where(found.damped | last_try, tests + 1, tests),
        ),
        duals=_with_gap(setting, state, duals, found.gap),
    )
    corrected = _corrected(setting, before, target, predicted, duals)
    return select(before.trial.corrections > 0, corrected, planned)


def _corrected(
    setting: Setting, state: State, target: Array, predicted: Array, duals: Duals
) -> State:
    """Shifted values may be wild, so they give a new trial point at most, and measure nothing."""
    trial = state.trial
    bend = jnp.sum((state.restraint(setting) * (target - trial.x)) ** 2)
    sound = (bend <= trial.length / 2) & (predicted > state.progress.negligible)
    taken = state._replace(
        stage=jnp.int32(Stage.TRIAL), trial=trial._replace(x=target), duals=duals
    )
    plain = trial._replace(missed=jnp.zeros_like(trial.missed), corrections=0 * trial.corrections)
    return select(sound, taken, state._replace(damping=damping.raised(state), trial=plain))
