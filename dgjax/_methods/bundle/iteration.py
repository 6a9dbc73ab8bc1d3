"""One tick of the bundle method: learn from the batch, solve for the step, place the next batch.

It is a proximal bundle method (Kiwiel, 1990) with a variable metric. The step d minimises

    max_i (g_i'd - a_i) + d' inverse(H) d / 2,

where the g_i are the cuts' gradients and the a_i their errors at the best point. `learning.py`
updates the cuts and H, `subproblem.py` solves for d, `stopping.py` tests the best point once d
gains next to nothing, and `sampling.py` places the next sweep near the end of d.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import (
    balance,
    errors,
    evidence,
    learning,
    memory,
    sampling,
    search_step,
    stopping,
    subproblem,
    valleys,
    weighting,
)
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.sampling import TRUST_RADIUS, Aim, Slots
from dgjax._methods.bundle.state import Model, Plan, State
from dgjax._methods.bundle.stopping import Goal, Progress
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.bundle.valleys import Ground
from dgjax._numerics.arrays import first_of, largest, norm, select, when
from dgjax._numerics.probes import Probes, Skipped
from dgjax._phase.certificate import Certificate
from dgjax._phase.tick import Report, Tick, Verdict
from dgjax._status import Step


def _within_trust_region(aim: Aim, root: Array, radii: Array) -> tuple[Aim, Array]:
    """The step, shortened until no variable moves by more than its radius, and whether it was."""
    excess = jnp.maximum(largest(root @ aim.step / radii), 1)
    forgone = (1 - 1 / excess) * (aim.step @ aim.step)
    return Aim(aim.step / excess, aim.predicted - forgone, aim.steepness), excess > 1


class Assessment(NamedTuple):
    """Where a tick stands once its batch has been taken in."""

    state: State
    tick: Tick  # as seen from the centre
    step: Array  # a `Step`
    goal: Goal
    certificate: Certificate
    errors: Array  # of the cuts, for the subproblem
    extra: Array  # what a certificate adds to them


def _few_pivots(n: int) -> int:
    """A tick adds one cut, and the next goes on from where its QP has stopped.

    Under `vmap` every lane waits for the longest.
    """
    return 3 + n // 4


def tell(state: State, tick: Tick) -> tuple[State, Report]:
    if state.search is not None:
        assessed = _assess(*search_step.take_in(state, tick))
        return _conclude(
            assessed, search_step.solve(assessed.state, assessed.tick, assessed.errors)
        )
    state, step = learning.learn(state, tick)
    assessed = _assess(state, tick, step)
    cuts, root, _ = assessed.state.model
    pivots = _few_pivots(len(tick.best_x))
    answer = subproblem.solve(
        tick, root, cuts, assessed.errors, state.support, state.carried, pivots
    )
    return _conclude(assessed, answer)


def _assess(state: State, tick: Tick, step: Array) -> Assessment:
    certificate = evidence.certificate(state, tick)
    noise = evidence.noise(state, tick)
    # A value that shrinks with x keeps its digits for ever. The next attempt tries the origin.
    size = jnp.where(tick.collapsed, certificate.variation, certificate.size)
    ground = first_of((tick.first, Ground.UNKNOWN), otherwise=state.ground)
    goal = Goal.of(certificate, size, noise, subproblem.resolution(tick), ground)
    has_left = tick.best.value < state.progress.mark - goal.far_fall
    state = state._replace(ground=first_of((has_left, Ground.UNKNOWN), otherwise=ground))
    progress = state.progress.after(tick, goal, step != Step.SHRINK)
    progress = select(step != Step.SEARCH, progress, state.progress)
    goal = goal._replace(relaxation=progress.relaxation(len(tick.best_x)))
    cuts, root, nonconvexity = state.model
    (for_steps, strict), cuts, nonconvexity = errors.assess(
        cuts, tick, goal.noise, goal.size, nonconvexity
    )
    state = state._replace(model=Model(cuts, root, nonconvexity), progress=progress)
    used = jnp.where(progress.testing > 0, strict, for_steps)
    if state.search is not None:
        used = search_step.trusted_errors(state, used)
    extra = jnp.where((strict < jnp.inf) & (used < jnp.inf), strict - used, 0)
    return Assessment(state, tick, step, goal, certificate, used, extra)


def _conclude(assessed: Assessment, answer: Answer) -> tuple[State, Report]:
    """Weigh the constraints, test the centre if that is due, and place the next batch."""
    state, tick, step, goal, _, _, extra = assessed
    swept = step != Step.SEARCH
    factors = None
    if len(tick.best.constraints):
        factors = weighting.from_multipliers(tick, state, answer)
        adapts = swept & (state.progress.testing == 0)
        factors = select(adapts, factors, weighting.unchanged(factors))
        predicted = jnp.where(swept, weighting.prediction(answer, tick, factors), answer.predicted)
        answer = answer._replace(predicted=predicted)

    tested = swept & state.progress.is_settled(answer, goal)
    model, progress, aim, gap, downhill, ground = _test(state, tick, answer, extra, goal, tested)
    state = state._replace(model=model, progress=progress, ground=ground)
    if (audit := state.audit) is not None:
        gap = jnp.where(audit.passed | audit.retired, gap, jnp.inf)
        state = state._replace(audit=audit.during_test(state.progress.testing > 0))
    cuts, shown = state.model.cuts, answer
    if cuts.points is not None or cuts.pieces is not None:
        shown, gap = balance.balanced(state, tick, answer, assessed.errors, goal, gap)
    state, probes, skipped = _place(assessed._replace(state=state), answer, aim, tested)
    if state.search is None:
        first = np.arange(len(probes.trials))[:, None] == 0
        probes = probes._replace(trials=jnp.where(first & tested, downhill[None], probes.trials))
    state = state._replace(
        ages=select(swept, memory.grow_older(state.ages, answer.weights), state.ages),
        support=answer.support,
        carried=answer.carried and answer.carried.outdated_if(tested),
    )
    verdict = _verdict(assessed, state.progress, gap)
    aggregate = evidence.aggregate(tick, cuts, shown)
    state = state if factors is None else weighting.applied(state, factors)
    retested = state.progress.testing > 1
    report = Report(probes, step, verdict, aggregate, gap, skipped, False, factors, retested)
    report = report._replace(negligible=SIGNIFICANT * goal.negligible, jump=state.checks.jump)
    if (audit := state.audit) is None:
        return state, report
    # Errors too small for any check may be what stopped the attempt, so values get the next.
    retired = audit.retired | ((verdict > Verdict.CERTIFIED) & ~tick.first)
    state = state._replace(audit=audit._replace(retired=retired))
    assert skipped is not None and skipped.sweeps is not None
    slopes = ~jnp.logical_or(skipped.sweeps, audit.retired)
    return state, report._replace(distrusts=audit.distrusts, slopes=slopes)


class _Tested(NamedTuple):
    """What the stopping test changes."""

    model: Model
    progress: Progress
    aim: Aim
    gap: Array
    downhill: Array  # a point to try before the test may be passed
    ground: Array


def _test(
    state: State, tick: Tick, answer: Answer, extra: Array, goal: Goal, due: Array
) -> _Tested:
    """The stopping test, if it is `due`.

    Its gap counts only once an earlier test has ruled out a valley. Without constraints, the trial
    that an earlier test has placed must also have gained nothing.
    """
    (cuts, root, _), progress = state.model, state.progress

    def test(held: _Tested) -> _Tested:
        far = root / tick.sizes[:, None]
        is_dead = state.plan.slopes * tick.sizes <= goal.negligible
        found = stopping.enclose(answer, extra, cuts, far, tick.influential, progress, goal)
        model, aim = _transformed(held.model, answer, found, len(state.ages))
        passed = found.gap < jnp.inf
        ground = valleys.after_test(state.ground, found.sighting, passed, progress.testing)
        after = select(ground == Ground.DOUBTED, found.progress.pursuing(), found.progress)
        gap = jnp.where(state.ground > Ground.DOUBTED, found.gap, jnp.inf)
        # The test's bound is for a convex f. Of any other, no more is claimed than was asked.
        asked = tick.tol * jnp.minimum(goal.size, abs(tick.best.value))
        gap = jnp.where(model.nonconvexity.by_distance[0] > 0, jnp.maximum(gap, asked), gap)
        if state.search is not None:
            return _Tested(model, after, aim, gap, held.downhill, ground)
        trial = stopping.downhill(tick, model.cuts, answer.reaction, goal)
        far_out, is_loose = valleys.outward(tick, is_dead, found.sighting.reach)
        trial = jnp.where(is_loose & ~goal.digitless & (ground > Ground.DOUBTED), far_out, trial)
        gap = jnp.where(progress.testing > 0, gap, jnp.inf)
        return _Tested(model, after, aim, gap, trial, ground)

    aim = Aim(answer.step, answer.predicted, answer.steepness)
    no_gap = jnp.full_like(goal.noise, jnp.inf)
    return when(due, test, _Tested(state.model, progress, aim, no_gap, tick.best_x, state.ground))


def _place(
    assessed: Assessment, answer: Answer, aim: Aim, tested: Array
) -> tuple[State, Probes, Skipped | None]:
    """Choose the next batch, and note what will be needed to read it."""
    state, tick, _, goal, _, errors, _ = assessed
    (cuts, root, _), search, progress = state.model, state.search, state.progress
    # A search has its trust region in the subproblem, but a test changes the step after that.
    radius = TRUST_RADIUS if search is None else jnp.where(tested, TRUST_RADIUS, jnp.inf)
    aim, truncated = _within_trust_region(aim, root, radius * tick.sizes)
    plan = _plan(tick, cuts, answer, root @ aim.step, aim.predicted, truncated)
    if search is not None:
        search = search_step.choose(state, tick, errors, answer, aim, truncated)
        aim = search.latest.aim
        plan = select(search.active | (search.trials == 0), plan, state.plan)
        plan = plan._replace(
            way=root @ aim.step, predicted=aim.predicted, truncated=search.latest.truncated
        )
    margin = jnp.where(progress.testing > 0, goal.margin, 0)
    crossings = state.checks.crossings
    swept = state.audit and state.audit.sweeps
    blocked = (assessed.step == Step.SHRINK) & ~state.plan.went_far(tick)
    probes, sample = sampling.next_probes(
        tick, root, aim, margin, goal.noise, crossings, progress.idle, swept, blocked
    )
    skipped = search and search_step.skipped(search, sample, Slots.at(tick))
    if (audit := state.audit) is not None:
        skipped = skipped or Skipped.nothing(Slots.at(tick).trials)
        skipped = skipped._replace(steps=~audit.sweeps)
    return state._replace(plan=plan, sample=sample, search=search), probes, skipped


def _transformed(
    model: Model, answer: Answer, found: stopping.Enclosure, memory: int
) -> tuple[Model, Aim]:
    """The model in the metric that a test has found, and the step that the same weights give."""
    model = model._replace(cuts=model.cuts.without(found.unreliable.at[memory:].set(False)))
    model = model.stretched(model.root @ found.transform, found.typical, found.most)
    step = answer.step @ found.transform
    predicted = answer.error + step @ step
    steepness = answer.weights @ norm(answer.vectors[: len(answer.weights)] @ found.transform)
    return model, Aim(step, predicted, steepness)


def _plan(
    tick: Tick, cuts: Cuts, answer: Answer, way: Array, predicted: Array, truncated: Array
) -> Plan:
    rises = cuts.gradients * tick.lengths[None]  # whose squares are within range
    return Plan(
        centre=tick.best_x,
        value=tick.best.value,
        outputs=tick.outputs,
        way=way,
        predicted=predicted,
        truncated=truncated,
        aggregate=answer.weights @ cuts.gradients,
        shares=answer.shares,
        slopes=norm(jnp.sqrt(answer.weights)[:, None] * rises, axis=0) / tick.lengths,
    )


def _verdict(assessed: Assessment, progress: Progress, gap: Array) -> Array:
    goal = assessed.goal
    stuck = progress.is_stuck(len(assessed.tick.best_x))
    state = assessed.state
    lost = jnp.array(False)
    if state.search is None:
        lost = valleys.is_lost(assessed.tick, state.plan.centre, goal.margin) & ~assessed.tick.first
    return first_of(
        (lost, Verdict.FLAT),
        ((gap < jnp.inf) & (state.ground == Ground.OPEN), Verdict.LIMITED),
        (gap < jnp.inf, assessed.certificate.verdict(gap)),
        (stuck & (goal.negligible <= SIGNIFICANT * goal.noise), Verdict.LIMITED),
        (stuck, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )
