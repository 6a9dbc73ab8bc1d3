"""The first half of a tick: the batch goes into the metric and the cuts.

The centre is always the best point seen, so a serious step and a null step differ only in what
they say about the metric.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import audit as auditing
from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle import jumps, memory, metric, reading
from dgjax._methods.bundle.audit import Audit
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.line_search import Search
from dgjax._methods.bundle.reading import Checks, Reading
from dgjax._methods.bundle.sampling import LADDER, Sample
from dgjax._methods.bundle.smoothness import OBJECTIVE, Smoothness
from dgjax._methods.bundle.state import State
from dgjax._numerics.arrays import divide, first_of, norm, select
from dgjax._numerics.qp import active_set
from dgjax._phase.tick import Readings, Tick
from dgjax._status import Step


def _survey_sample(state: State, tick: Tick, axes: Array) -> Sample:
    """A survey's sweeps follow the coordinates, along which the new metric has these `axes`."""
    probes = tick.probes
    order = state.sample.order
    no = jnp.array(False)
    slopes = probes.quotients(tick.readings.value)[0]
    return Sample(
        moves=(probes.bases - tick.best_x[None]) / axes[None],
        length=jnp.mean(abs(probes.ends[0] - probes.bases[0]) / axes),
        signal=jnp.zeros_like(tick.gain),
        noise=tick.noise.level(tick.best.value, slopes, tick.best_x),
        order=None if order is None else jnp.arange(len(order), dtype=order.dtype),
        checks_gradient=no,
        checks_noise=no,
    )


def _outcome(state: State, tick: Tick, seen: Reading) -> metric.Outcome:
    """What the trials and the new cut say of the step that was planned."""
    plan = state.plan
    sample = state.sample
    new = jax.tree.map(lambda v: v[0], seen.cuts)
    falls = plan.value - tick.probes.split(tick.readings.value)[1][: len(LADDER)]
    longest_won = ~sample.checks_noise & (falls[-1] > jnp.max(falls[:-1]))
    fall = falls[0]
    if state.search is not None:
        fall = jnp.maximum(fall, state.search.latest.fall)
    at_centre = new.values + new.changes
    above = jnp.where(new.values > -jnp.inf, at_centre - tick.outputs, 0)
    at_step = at_centre - 2 * jnp.maximum(above, 0) + new.gradients @ plan.way
    modelled = Readings.of(at_step).value
    return metric.Outcome(
        step=sample.moves[0],
        slope_change=(plan.shares @ new.gradients - plan.aggregate) @ state.model.root,
        ratio=fall / plan.predicted,
        best_ratio=(plan.value - tick.best.value) / plan.predicted,
        informative=(modelled > plan.value - plan.predicted / 2)
        & (plan.shares @ above <= SIGNIFICANT * sample.noise),
        finite=seen.finite,
        truncated=plan.truncated,
        best_multiple=jnp.where(longest_won, LADDER[-1], jnp.ones_like(fall)),
        proximal_share=divide(sample.moves[0] @ sample.moves[0], plan.predicted),
        far=plan.went_far(tick),
    )


def _smoothness(
    state: State, search: Search, tick: Tick, seen: Reading, serious: Array
) -> Smoothness:
    plan, base = state.plan, tick.probes.bases[0]
    old = jax.tree.map(lambda v: v[len(state.ages) :][: len(plan.shares)], state.model.cuts)
    new = jax.tree.map(lambda v: v[0], seen.cuts)
    negligible = plan.predicted / 10 + 10 * state.sample.noise
    found = search.smoothness.after_sweep(old, new, base, plan.shares, negligible)
    # Old cuts stand in for the latest, which now lie at a point that was rejected.
    found = found.with_kink(OBJECTIVE, ~serious)
    # They also keep a run on one side of a kink, where f looks smooth until they are dropped.
    rows = state.support.rows
    owners = active_set.gather(state.model.cuts.owners, state.support)
    remembered = (rows < len(state.ages)) & (owners == 0)
    found = found.with_kink(OBJECTIVE, jnp.sum(jnp.where(remembered, state.support.weights, 0)))
    return found._replace(roughness=jnp.where(tick.first, 0, found.roughness))


def _audited(state: State, tick: Tick, seen: Reading) -> tuple[Audit | None, Array]:
    """Also returns whether the cuts so far are to be dropped, as made of wrong gradients."""
    audit, given, found = state.audit, tick.given, seen.comparison
    if audit is None or given is None or found is None:
        return None, jnp.array(False)
    held = given.present & ~given.alone & seen.finite
    after = select(held, auditing.after_audit(audit, found, state.progress.testing > 0), audit)
    after = after._replace(due=after.due | (given.alone & ~seen.credible))
    return after, held & (found.at_fault | after.retired)


def learn(state: State, tick: Tick) -> tuple[State, Array]:
    """Take the batch into the metric and the cuts, and name the `Step`."""
    first, model, plan = tick.first, state.model, state.plan
    first_axes = tick.lengths / jnp.sqrt(tick.gain)
    sample = select(first, _survey_sample(state, tick, first_axes), state.sample)
    # The centre has moved along the step, if at all.
    move = tick.best_x - plan.centre
    share = divide(
        norm(move / tick.lengths), norm((tick.probes.bases[0] - plan.centre) / tick.lengths)
    )
    moved = jnp.where(first, 0, jnp.minimum(share, max(LADDER)) * sample.moves[0])
    # Noise falls with f, where that is made of terms which vanish together.
    fading = jnp.minimum(abs(divide(tick.best.value, plan.value, 1.0)), 1)
    checks = Checks(
        jnp.where(first, 0, fading * state.checks.noise),
        jnp.where(first, 1, state.checks.crossings),
        state.checks.jump,
    )
    seen = reading.read(
        tick, sample, plan.shares, plan.outputs, checks, norm(sample.moves - moved[None])
    )

    outcome = _outcome(state, tick, seen)
    search = state.search
    if search is not None:
        search = search._replace(smoothness=_smoothness(state, search, tick, seen, outcome.serious))
        outcome = outcome._replace(
            stretch=search.latest.stretch, smooth=search.smoothness.throughout
        )
    change = metric.change_after(outcome, state.progress.testing > 0)
    audit, discards = _audited(state, tick, seen)
    if tick.given is not None:  # a gradient that failed its check teaches the metric nothing
        change = select(tick.given.alone & ~seen.credible, change.nothing(), change)
    root = jnp.where(first, jnp.diag(first_axes), change.apply(model.root))
    new = seen.cuts
    if model.cuts.points is not None:
        new = new._replace(points=jnp.broadcast_to(tick.probes.bases[:, None], new.gradients.shape))
    cuts = model.cuts.moved(move, tick.distance(move), norm(moved)).without(first | discards)
    accept = first | (seen.finite & seen.credible)
    cuts, ages, support, moves = memory.add(cuts, state.ages, state.support, new, accept)
    scale = jnp.where(first, 1, change.scale)
    carried = state.carried and carrying.follow(
        state.carried, state.support, change, moves, cuts.gradients[len(ages) :] @ root
    )
    first_slopes = abs(seen.cuts.gradients[0, 0])
    step = first_of(
        (~seen.finite, Step.SHRINK), (outcome.serious, Step.SERIOUS), otherwise=Step.NULL
    )
    return state._replace(
        model=model._replace(cuts=cuts).stretched(root, scale, scale),
        ages=ages,
        support=support._replace(weights=jnp.where(first, 0, support.weights)),
        carried=carried,
        plan=plan._replace(slopes=jnp.where(first, first_slopes, plan.slopes)),
        checks=seen.checks._replace(jump=jumps.largest_nearby(state, tick, seen)),
        search=search,
        audit=audit,
    ), step
