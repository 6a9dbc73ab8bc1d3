"""One tick of the bundle method: learn from the batch, solve for the step, place the next batch.

The centre is always the best point seen, so a serious step and a null step differ only in what
they say about the metric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods import accuracy
from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle import cuts as cutting
from dgjax._methods.bundle import errors, metric, reading, sampling, stopping, subproblem
from dgjax._methods.bundle.carried import Carried
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import SIGNIFICANT, Nonconvexity
from dgjax._methods.bundle.reading import Checks, Reading
from dgjax._methods.bundle.sampling import Aim, Sample
from dgjax._methods.bundle.stopping import Goal, Progress
from dgjax._methods.bundle.style import Style
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.protocol import Certificate, Report, Shape, Tick, Verdict, first_of
from dgjax._numerics.arrays import divide, largest, norm, select, when
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support
from dgjax._status import Step


class Model(NamedTuple):
    """The cuts and the metric, and all that is measured in it."""

    cuts: Cuts
    root: Array
    nonconvexity: Nonconvexity

    def stretched(self, root: Array, typical: Array, most: Array) -> "Model":
        by_height, by_distance = self.nonconvexity
        nonconvexity = Nonconvexity(by_height, by_distance * typical**2)
        return Model(self.cuts.stretched(typical, most), root, nonconvexity)


class Plan(NamedTuple):
    """The step under trial, and what was known when it was chosen."""

    centre: Array
    value: Array
    outputs: Array
    way: Array  # the step, in the variables
    predicted: Array  # decrease
    truncated: Array  # by the trust region
    aggregate: Array  # of the cuts' gradients
    shares: Array  # of each output in it
    slopes: Array  # typical size of those gradients, by variable


class State(NamedTuple):
    model: Model
    ages: Array  # of the cuts in memory
    support: Support
    carried: Carried | None
    plan: Plan
    sample: Sample
    checks: Checks
    progress: Progress


def blank(shape: Shape, sweeps: int) -> State:
    # A vertex needs n + 1 cuts, and as many again keep the near misses.
    n, memory, outputs = shape.n, 2 * shape.n + 10 + sweeps, shape.pieces + shape.constraints
    cuts = cutting.empty(shape, memory + sweeps * outputs)
    support = active_set.empty_support(*subproblem.size(shape, len(cuts.values)), shape.dtype)
    zero, vector, no = jnp.zeros((), shape.dtype), jnp.zeros(n, shape.dtype), jnp.array(False)
    per_output = jnp.zeros(outputs, shape.dtype)
    order = jnp.arange(n, dtype=jnp.int32) if shape.bounded else None
    return State(
        model=Model(cuts, jnp.zeros((n, n), shape.dtype), Nonconvexity(zero, zero)),
        ages=jnp.zeros(memory, jnp.int32),
        support=support,
        carried=carrying.blank(shape, cuts, support),
        plan=Plan(vector, zero, per_output, vector, zero, no, vector, per_output, vector),
        sample=Sample(jnp.zeros((sweeps, n), shape.dtype), zero, zero, order, no, no),
        checks=Checks(zero, zero + 1),
        progress=Progress(zero, jnp.int32(0), jnp.int32(0), zero),
    )


def _opening_sample(state: State, tick: Tick, axes: Array) -> Sample:
    """An opening's sweeps follow the coordinates, along which the new metric has these `axes`."""
    probes, order, no = tick.probes, state.sample.order, jnp.array(False)
    slopes = probes.quotients(tick.readings.value)[0]
    return Sample(
        moves=(probes.bases - tick.best_x[None]) / axes[None],
        length=jnp.mean(jnp.abs(probes.ends[0] - probes.bases[0]) / axes),
        noise=tick.noise.level(tick.best.value, slopes, tick.best_x),
        order=None if order is None else jnp.arange(len(order), dtype=order.dtype),
        checks_gradient=no,
        checks_noise=no,
    )


def _outcome(state: State, tick: Tick, style: Style, seen: Reading) -> metric.Outcome:
    plan, sample, new = state.plan, state.sample, jax.tree.map(lambda v: v[0], seen.cuts)
    falls = plan.value - tick.probes.split(tick.readings.value)[1][: len(style.ladder)]
    pieces, at_centre = len(tick.best.pieces), new.values + new.changes
    above = jnp.where(new.values > -jnp.inf, at_centre - tick.outputs, 0)
    at_step = at_centre - 2 * jnp.maximum(above, 0) + new.gradients @ plan.way
    modelled = jnp.max(at_step[:pieces]) + jnp.max(at_step[pieces:], initial=0.0)
    return metric.Outcome(
        step=sample.moves[0],
        turn=(plan.shares @ new.gradients - plan.aggregate) @ state.model.root,
        predicted=plan.predicted,
        ratio=falls[0] / plan.predicted,
        best_ratio=(plan.value - tick.best.value) / plan.predicted,
        longest_won=(style.ladder[-1] > 1)
        & ~sample.checks_noise
        & (falls[-1] > jnp.max(falls[:-1])),
        informative=(modelled > plan.value - plan.predicted / 2)
        & (plan.shares @ above <= SIGNIFICANT * sample.noise),
        finite=seen.finite,
        truncated=plan.truncated,
    )


def _learn(state: State, tick: Tick, style: Style) -> tuple[State, metric.Outcome]:
    """Take the batch into the metric and the cuts. An opening starts both afresh."""
    opening, model, plan = tick.opening, state.model, state.plan
    first_axes = tick.lengths / jnp.sqrt(tick.gain)
    sample = select(opening, _opening_sample(state, tick, first_axes), state.sample)
    # The centre has moved along the step, if at all.
    move = tick.best_x - plan.centre
    share = divide(
        norm(move / tick.lengths), norm((tick.probes.bases[0] - plan.centre) / tick.lengths)
    )
    moved = jnp.where(opening, 0, jnp.minimum(share, max(style.ladder)) * sample.moves[0])
    # Noise falls with f, where that is made of terms which vanish together.
    fading = jnp.minimum(jnp.abs(divide(tick.best.value, plan.value, 1.0)), 1)
    checks = Checks(
        jnp.where(opening, 0, fading * state.checks.noise),
        jnp.where(opening, 1, state.checks.crossings),
    )
    seen = reading.read(
        tick, style, sample, plan.shares, plan.outputs, checks, norm(sample.moves - moved[None])
    )

    outcome = _outcome(state, tick, style, seen)
    change = metric.change_after(outcome, style, state.progress.testing > 0)
    root = jnp.where(opening, jnp.diag(first_axes), change.apply(model.root))
    cuts, ages, support, moves = cutting.add(
        model.cuts.moved(move, norm(moved)).without(opening),
        state.ages,
        state.support,
        seen.cuts,
        len(tick.best.pieces),
        opening | (seen.finite & seen.credible),
    )
    scale = jnp.where(opening, 1, change.scale)
    carried = state.carried and carrying.follow(
        state.carried, state.support, change, moves, cuts.gradients[len(ages) :] @ root
    )
    first_slopes = jnp.abs(seen.cuts.gradients[0, jnp.argmax(tick.best.pieces)])
    return state._replace(
        model=model._replace(cuts=cuts).stretched(root, scale, scale),
        ages=ages,
        support=support._replace(weights=jnp.where(opening, 0, support.weights)),
        carried=carried,
        plan=plan._replace(slopes=jnp.where(opening, first_slopes, plan.slopes)),
        checks=seen.checks,
    ), outcome


def _noise(state: State, tick: Tick) -> Array:
    """Around x = 0 and f = 0 there is no rounding at all, but no run should go on for ever."""
    eps = jnp.finfo(tick.gain.dtype).eps
    x = jnp.maximum(jnp.abs(tick.best_x), eps * jnp.minimum(tick.lengths, tick.extent))
    modelled = tick.noise.level(tick.best.value, state.plan.slopes, x)
    return jnp.maximum(jnp.maximum(modelled, state.checks.noise), eps**2 * tick.gain)


def _within_trust_region(aim: Aim, root: Array, radii: Array) -> tuple[Aim, Array]:
    """The step, shortened until no variable moves by more than its radius, and whether it was."""
    excess = jnp.maximum(largest(root @ aim.step / radii), 1)
    forgone = (1 - 1 / excess) * (aim.step @ aim.step)
    return Aim(aim.step / excess, aim.predicted - forgone, aim.steepness), excess > 1


def tell(state: State, tick: Tick, style: Style, sees_pieces: bool) -> tuple[State, Report]:
    state, outcome = _learn(state, tick, style)
    goal = Goal.of(tick.tol, accuracy.size_of_f(tick, state.plan.slopes), _noise(state, tick))
    progress = state.progress.after(tick, goal, outcome.finite)
    cuts, root, nonconvexity = state.model
    (for_steps, strict), nonconvexity = errors.assess(
        cuts, tick, goal.noise, goal.size, nonconvexity
    )
    used = jnp.where(progress.testing > 0, strict, for_steps)
    answer = subproblem.solve(tick, root, cuts, used, state.support, state.carried, style.gap)
    active = answer.cut_support(len(cuts.values))
    sizes = jnp.maximum(tick.extent, 10 * tick.lengths)

    def test(held: tuple[Model, Aim, Progress, Array]) -> tuple[Model, Aim, Progress, Array]:
        extra, far = jnp.where(strict < jnp.inf, strict - used, 0), root / sizes[:, None]
        found = stopping.enclose(answer, extra, cuts.slope_errors, far, progress, goal)
        return *_transformed(held[0], answer, found, len(state.ages)), found.progress, found.gap

    due = progress.is_settled(answer, goal)
    if len(tick.best.pieces) > 1:
        # The kinks between pieces teach the metric nothing, so it can miss a valley. Then the step
        # rests on the gradients' errors.
        doubt = active.weights @ active_set.gather(cuts.slope_errors, active) * norm(answer.step)
        due |= (2 * doubt > answer.predicted) & (progress.testing == 0)
    aim, no_gap = (
        Aim(answer.step, answer.predicted, answer.steepness),
        jnp.full_like(goal.noise, jnp.inf),
    )
    model, aim, progress, gap = when(
        due, test, (Model(cuts, root, nonconvexity), aim, progress, no_gap)
    )
    aim, truncated = _within_trust_region(aim, model.root, style.trust_radius * sizes)
    margin = jnp.where(progress.testing > 0, goal.margin, 0)
    probes, sample = sampling.next_probes(
        tick, style, model.root, aim, margin, goal.noise, state.checks.crossings
    )

    gradients, shares = active_set.gather(cuts.gradients, active), jnp.ones_like(state.plan.shares)
    if len(shares) > 1:
        owners = active_set.gather(cuts.owners, active)
        shares = jax.ops.segment_sum(active.weights, owners, len(shares))
    plan = Plan(
        centre=tick.best_x,
        value=tick.best.value,
        outputs=tick.outputs,
        way=model.root @ aim.step,
        predicted=aim.predicted,
        truncated=truncated,
        aggregate=active.weights @ gradients,
        shares=shares,
        slopes=jnp.sqrt(active.weights @ gradients**2),
    )
    state = State(
        model=model,
        ages=cutting.grow_older(state.ages, active),
        support=answer.support,
        carried=answer.carried and answer.carried.outdated_if(due),
        plan=plan,
        sample=sample,
        checks=state.checks,
        progress=progress,
    )
    step = first_of(
        (outcome.serious, Step.SERIOUS), (outcome.finite, Step.NULL), otherwise=Step.SHRINK
    )
    stuck = progress.is_stuck(len(root))
    verdict = first_of(
        (gap < jnp.inf, accuracy.judge_gap(tick, gap, plan.slopes)),
        (stuck & (goal.negligible <= SIGNIFICANT * goal.noise), Verdict.LIMITED),
        (stuck, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )
    certificate = Certificate(
        centre=tick.best_x,
        gradient=plan.aggregate + answer.reaction,
        radius=jnp.max(jnp.where(active.weights > 0, active_set.gather(cuts.radii, active), 0)),
        weights=shares[: len(tick.best.pieces)] if sees_pieces else None,
    )
    return state, Report(probes, step, verdict, certificate, gap)


def _transformed(
    model: Model, answer: Answer, found: stopping.Enclosure, memory: int
) -> tuple[Model, Aim]:
    """The model in the metric that a test has found, and the step that the same weights give."""
    typical = jnp.exp(jnp.mean(jnp.log(found.stretches)))
    model = model._replace(cuts=model.cuts.without(found.unreliable.at[memory:].set(False)))
    model = model.stretched(model.root @ found.transform, typical, found.stretches[-1])
    step = answer.step @ found.transform
    predicted = answer.error + step @ step
    active = answer.cut_support(len(model.cuts.values))
    steepness = active.weights @ norm(active_set.gather(answer.vectors, active) @ found.transform)
    return model, Aim(step, predicted, steepness)
