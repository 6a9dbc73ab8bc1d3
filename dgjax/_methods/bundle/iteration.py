"""One tick of the bundle method: learn from the batch, solve for the step, place the next batch."""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods import accuracy
from dgjax._methods.bundle import cuts as cutting
from dgjax._methods.bundle import errors, learning, sampling, stopping, subproblem
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.sampling import Aim
from dgjax._methods.bundle.state import Model, Plan, State
from dgjax._methods.bundle.stopping import Goal, Progress
from dgjax._methods.bundle.style import Style
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.protocol import Certificate, Report, Tick, Verdict, first_of
from dgjax._numerics.arrays import largest, norm, when
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support
from dgjax._status import Step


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
    state, outcome = learning.learn(state, tick, style)
    goal = Goal.of(tick.tol, accuracy.size_of_f(tick, state.plan.slopes), _noise(state, tick))
    progress = state.progress.after(tick, goal, outcome.finite)
    cuts, root, nonconvexity = state.model
    (for_steps, strict), cuts, nonconvexity = errors.assess(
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
        due |= _rests_on_errors(answer, cuts, active) & (progress.testing == 0)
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
        tick, style, model.root, aim, margin, goal.noise, state.checks.crossings, progress.idle
    )

    plan = _plan(tick, cuts, active, model.root @ aim.step, aim.predicted, truncated)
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
    verdict = _verdict(tick, goal, progress, gap, plan.slopes)
    certificate = Certificate(
        centre=tick.best_x,
        gradient=plan.aggregate + answer.reaction,
        radius=jnp.max(jnp.where(active.weights > 0, active_set.gather(cuts.radii, active), 0)),
        weights=plan.shares[: len(tick.best.pieces)] if sees_pieces else None,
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


def _rests_on_errors(answer: Answer, cuts: Cuts, active: Support) -> Array:
    """The kinks between pieces teach the metric nothing, so it can miss a valley. This shows it."""
    doubt = active.weights @ active_set.gather(cuts.slope_errors, active) * norm(answer.step)
    return 2 * doubt > answer.predicted


def _plan(
    tick: Tick, cuts: Cuts, active: Support, way: Array, predicted: Array, truncated: Array
) -> Plan:
    gradients, shares = active_set.gather(cuts.gradients, active), jnp.ones_like(tick.outputs)
    if len(shares) > 1:
        owners = active_set.gather(cuts.owners, active)
        shares = jax.ops.segment_sum(active.weights, owners, len(shares))
    return Plan(
        centre=tick.best_x,
        value=tick.best.value,
        outputs=tick.outputs,
        way=way,
        predicted=predicted,
        truncated=truncated,
        aggregate=active.weights @ gradients,
        shares=shares,
        slopes=jnp.sqrt(active.weights @ gradients**2),
    )


def _verdict(tick: Tick, goal: Goal, progress: Progress, gap: Array, slopes: Array) -> Array:
    stuck = progress.is_stuck(len(slopes))
    return first_of(
        (gap < jnp.inf, accuracy.judge_gap(tick, gap, slopes)),
        (stuck & (goal.negligible <= SIGNIFICANT * goal.noise), Verdict.LIMITED),
        (stuck, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )
