"""One tick of the bundle method: learn from the batch, solve for the step, place the next batch.

The centre is always the best point seen, so a serious step and a null step differ only in what
they say about the metric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle import cuts as cutting
from dgjax._methods.bundle import errors, metric, sampling, stopping, subproblem
from dgjax._methods.bundle.carried import Carried
from dgjax._methods.bundle.cuts import Cuts, Sweeps
from dgjax._methods.bundle.errors import Nonconvexity
from dgjax._methods.bundle.sampling import Aim, Sample
from dgjax._methods.bundle.stopping import Evidence, Settling
from dgjax._methods.bundle.style import Style
from dgjax._methods.protocol import Certificate, Report, Shape, Tick, first_of
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support
from dgjax._status import Step

# Shares of the predicted decrease that make a step serious, and that show the model to be right.
_SERIOUS, _FORESEEN = 0.01, 0.3
# A rise of this many predicted decreases, bending sharply upwards, gives a useless cut.
_WILD_RISE, _WILD_BEND, _WILD_RETREAT = 1000.0, 0.1, 0.1
# Once the metric's share of the prediction is small, a larger metric gains nothing; once it is
# tiny, the metric's size spoils the QP. Shrinking it sooner would hide shallow valleys.
_AMPLE_SHARE, _LEAST_SHARE, _FASTEST_RETREAT = 0.03, 1e-3, 0.25
# The metric may grow to this multiple of the inverse curvature along the step.
_FLAT = 2.0
_FEW_CUTS = 5.0


class State(NamedTuple):
    cuts: Cuts
    support: Support
    carried: Carried | None
    root: Array
    value: Array  # at the centre when the step was chosen
    aim: Aim
    aggregate: Array  # of the cuts' gradients
    shares: Array  # of each output in it
    sample: Sample
    nonconvexity: Nonconvexity
    settling: Settling


class Outcome(NamedTuple):
    serious: Array
    wild: Array


def blank(shape: Shape, sweeps: int) -> State:
    # A vertex needs n + 1 cuts, and as many again keep the near misses.
    cuts = cutting.empty(shape, sweeps, memory=2 * shape.n + 10 + sweeps)
    support = active_set.empty_support(*subproblem.size(shape, len(cuts.values)), shape.dtype)
    zero, vector, count = jnp.zeros((), shape.dtype), jnp.zeros(shape.n, shape.dtype), jnp.int32(0)
    return State(
        cuts=cuts,
        support=support,
        carried=carrying.blank(shape, cuts, support),
        root=jnp.zeros((shape.n, shape.n), shape.dtype),
        value=zero,
        aim=Aim(vector, zero, vector, zero),
        aggregate=vector,
        shares=jnp.zeros(shape.pieces + shape.constraints, shape.dtype),
        sample=Sample(vector, zero, zero + 1),
        nonconvexity=Nonconvexity(zero, zero),
        settling=Settling(zero, zero, zero, count, count),
    )


def _read_sweeps(tick: Tick, blur: Array) -> Sweeps:
    """A sweep that met a non-finite value gives no cut; nor does an output that is -inf."""
    probes, readings = tick.probes, tick.readings
    outputs = jnp.concatenate([readings.pieces, readings.constraints], axis=1)
    gradients = jnp.swapaxes(probes.quotients(outputs), 1, 2)
    finite = jnp.all(jnp.isfinite(probes.split(readings.value)[0]), axis=1)
    valid = jnp.isfinite(jnp.sum(gradients**2, axis=2)) & finite[:, None]
    values = jnp.where(valid, probes.split(outputs)[0][:, 0], -jnp.inf)
    blurs = jnp.full(len(values), blur)
    return Sweeps(jnp.where(valid[..., None], gradients, 0), values, probes.bases, blurs)


def _metric_change(
    state: State, tick: Tick, style: Style, new: Sweeps
) -> tuple[metric.Change, Outcome]:
    predicted, step = state.aim.predicted, state.sample.move
    rises = tick.probes.split(tick.readings.value)[1][: len(style.ladder)] - state.value
    serious = state.value - tick.best.value > _SERIOUS * predicted
    wild = (rises[0] > _WILD_RISE * predicted) & (rises[1] < _WILD_BEND * rises[0])
    wild = ~tick.opening & (wild | ~jnp.any(jnp.isfinite(new.values[0, : len(tick.best.pieces)])))
    turn = (state.shares @ new.gradients[0] - state.aggregate) @ state.root

    # The rank-one factor shapes the metric; its overall size follows the outcome of the step.
    share = jnp.minimum(divide(step @ step, predicted), 1)
    flatness = jnp.where(step @ turn > 0, _FLAT * (step @ step) / (step @ turn), jnp.inf)
    # With many cuts active, a null step only means that one more was missing.
    crowding = jnp.maximum(jnp.sum(state.support.rows >= 0).astype(share.dtype) / _FEW_CUTS, 1)
    factor = jnp.where(serious, 1, style.retreat ** (share / crowding))
    factor = jnp.where(
        -rises[0] > _FORESEEN * predicted, jnp.clip(flatness, 1, style.growth), factor
    )
    if max(style.ladder) > 1:
        factor *= jnp.where(serious & (rises[-1] < jnp.min(rises[:-1])), style.growth, 1)
    factor = jnp.minimum(factor, jnp.maximum(share / _LEAST_SHARE, _FASTEST_RETREAT))
    factor = jnp.where(share < _AMPLE_SHARE, jnp.minimum(factor, 1), factor)
    factor = jnp.where(wild, _WILD_RETREAT, jnp.maximum(factor, state.settling.inflation))
    left, right = metric.secant(step, turn, ~wild & ~tick.opening)
    return metric.Change(left, right, jnp.sqrt(factor)), Outcome(serious, wild)


def _learn(state: State, tick: Tick, style: Style) -> tuple[State, Outcome]:
    """Take the batch into the metric and the cuts."""
    opening, probes = tick.opening, tick.probes
    gradient = probes.quotients(tick.readings.value)[0]
    signal = norm(gradient * (probes.ends[0] - probes.bases[0])) / len(gradient) ** 0.5
    first_blur = divide(tick.noise.level(tick.best.value, gradient, tick.best_x), signal, 1.0)
    new = _read_sweeps(tick, jnp.where(opening, first_blur, state.sample.blur))
    change, outcome = _metric_change(state, tick, style, new)
    diagonal = metric.initial_diagonal(tick, gradient)
    root = jnp.where(opening, jnp.diag(diagonal), change.apply(state.root))

    accept, sample = ~outcome.wild, state.sample
    if style.witnessed:
        crossed = ~opening & sampling.crossed_kink(tick, gradient)
        care = jnp.where(opening, 1, sampling.adapt_care(sample.care, crossed))
        accept, sample = accept & ~crossed, sample._replace(care=care)
    cuts = cutting.forget(state.cuts, opening)
    cuts, support, moves = cutting.add(cuts, state.support, new, len(tick.best.pieces), accept)
    support = support._replace(weights=jnp.where(opening, 0, support.weights))
    carried = state.carried and carrying.follow(
        state.carried, state.support, change, moves, cuts, root
    )
    aim = state.aim._replace(slopes=jnp.where(opening, jnp.abs(gradient), state.aim.slopes))
    return state._replace(
        cuts=cuts, support=support, carried=carried, root=root, sample=sample, aim=aim
    ), outcome


def tell(state: State, tick: Tick, style: Style, sees_pieces: bool) -> tuple[State, Report]:
    state, outcome = _learn(state, tick, style)
    cuts, root, x = state.cuts, state.root, tick.best_x
    noise = tick.noise.level(tick.best.value, state.aim.slopes, x)
    widths = jnp.sum(root * root, axis=1)
    assessed = errors.assess(cuts, tick, widths, state.aim.slopes, noise, state.nonconvexity)
    lowered = assessed.errors + stopping.lowering(state.settling, tick, assessed.distances)
    answer = subproblem.solve(tick, root, cuts, lowered, state.support, state.carried, style.gap)

    active = answer.cut_support(len(cuts.values))
    gradients = active_set.gather(cuts.gradients, active)
    aggregate = active.weights @ gradients
    aim = Aim(
        answer.step, answer.predicted, jnp.sqrt(active.weights @ gradients**2), answer.steepness
    )
    found = Evidence(
        gradient=aggregate + answer.reaction,
        radius=jnp.max(
            jnp.where(active.weights > 0, active_set.gather(assessed.distances, active), 0)
        ),
        blur=active.weights @ active_set.gather(cuts.per_row(cuts.blur), active),
    )
    within = stopping.sampling_radius(state.settling, tick)
    probes, sample = sampling.next_probes(
        tick, style, root, widths, aim, noise, state.sample.care, within
    )
    settling, verdict = stopping.judge(
        state.settling, tick, aim, found, noise, probes.ends[0] - probes.bases[0]
    )

    shares = jnp.ones_like(state.shares)
    if len(shares) > 1:
        shares = jax.ops.segment_sum(
            active.weights, active_set.gather(cuts.owners, active), len(shares)
        )
    state = State(
        cuts=cutting.age(cuts, active),
        support=answer.support,
        carried=answer.carried,
        root=root,
        value=tick.best.value,
        aim=aim,
        aggregate=aggregate,
        shares=shares,
        sample=sample,
        nonconvexity=assessed.nonconvexity,
        settling=settling,
    )
    kind = first_of(
        (outcome.serious, Step.SERIOUS), (outcome.wild, Step.SHRINK), otherwise=Step.NULL
    )
    weights = shares[: len(tick.best.pieces)] if sees_pieces else None
    return state, Report(
        probes, kind, verdict, Certificate(x, found.gradient, found.radius, weights)
    )
