"""One tick of "composite". The bundle method does all but the subproblem.

An episode starts in the model phase, which trusts the linear model of the inner function within a
`Region`. Once that gains no more, the bundle method goes on as "finite_max" does. Its old cuts and
its metric handle what the model lacks, kinks and curvature of the inner function, and its test
stops the run.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import iteration
from dgjax._methods.bundle.iteration import Stock
from dgjax._methods.bundle.sampling import Frame
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.composite import descent, learning, posing
from dgjax._methods.composite.descent import Descent, Problem
from dgjax._methods.composite.state import State, style
from dgjax._methods.protocol import Report, Tick
from dgjax._numerics.arrays import largest, norm, select
from dgjax._numerics.qp import active_set
from dgjax._status import Step

# A step is confined if the wall takes more than this share of its gain.
_CONFINED = 1e-4


def tell(state: State, tick: Tick) -> tuple[State, Report]:
    state, stock, missed = learning.take_in(state, tick)
    bend = state.search.proposal.bend
    correction = jnp.where(bend > 0, bend * missed, 0)
    problem = posing.pose(state, stock, correction)
    found, answer = descent.solve(problem, state.tangents, stock.state.support)
    state, shift = state._replace(tangents=found.tangents), found.tangents.slopes @ correction
    stock = _with_new_tangents(state, stock, found, shift)
    way, answer = _as_one_step(state, problem, found, answer, shift)
    state = _with_planned_step(state, problem, answer)
    state, stock, answer, frame = _in_model_phase(state, stock, way, answer)
    bundle, report = iteration.conclude(stock, answer, style(tick.given is not None), False, frame)
    return state._replace(bundle=bundle), report


def _with_new_tangents(state: State, stock: Stock, found: Descent, shift: Array) -> Stock:
    """The tangents that the descent has left become the latest cuts of their slots.

    `shift` is what the second-order correction has added to each.
    """
    bundle, tick, _, _, errors, extra = stock
    cuts, rows, tangents, linear = bundle.model.cuts, state.rows, found.tangents, state.linear

    def of_the_sweep(per_cut: Array) -> Array:
        return per_cut.at[rows].set(per_cut[rows.start])

    renewed = cuts._replace(
        gradients=found.gradients,
        values=cuts.values.at[rows].set(tangents.at(linear.inner)),
        changes=cuts.changes.at[rows].set(found.gradients[rows] @ (tick.best_x - linear.base)),
        radii=of_the_sweep(cuts.radii),
        distances=of_the_sweep(cuts.distances),
        slope_errors=of_the_sweep(cuts.slope_errors),
    )
    f = tick.best.pieces[0]
    pieces = jnp.minimum(tangents.levels, f).at[0].set(f)
    lowered = jnp.where(pieces > -jnp.inf, found.offsets[rows] + shift - (f - pieces), jnp.inf)
    cuts, pieces, errors, extra = select(
        state.convex,
        (renewed, pieces, errors.at[rows].set(lowered), of_the_sweep(extra)),
        (cuts, tick.best.pieces, errors, extra),
    )
    return stock._replace(
        state=bundle._replace(model=bundle.model._replace(cuts=cuts)),
        tick=tick._replace(best=tick.best._replace(pieces=pieces)),
        errors=errors,
        extra=extra,
    )


def _as_one_step(
    state: State, problem: Problem, found: Descent, last: Answer, shift: Array
) -> tuple[Array, Answer]:
    """The whole descent: in the variables, and as the bundle method's own QP would give it."""
    proposal, stayed = state.search.proposal, jnp.all(found.centre == 0)
    move = jnp.where(stayed, found.transform @ last.step, found.centre)
    way, scale = problem.root @ move, jnp.sqrt(proposal.stretch)
    shift = jnp.where(state.convex, proposal.shift.at[: len(shift)].set(shift), proposal.shift)
    predicted = jnp.where(stayed, last.predicted, 0) - jnp.sum(found.tops)
    return way, last._replace(
        step=move * scale,
        predicted=predicted + jnp.where(state.region.active, 0, last.shares @ shift),
        steepness=last.steepness / scale,
        relief=jnp.where(stayed, last.relief, 0) - found.tops[1],
        confined=largest(way / problem.tick.sizes) > 0.99 * proposal.radius,
    )


def _with_planned_step(state: State, problem: Problem, answer: Answer) -> State:
    """The region judges a correction by the step that it corrects."""
    region, u = state.region, answer.step
    predicted = jnp.maximum(answer.predicted, problem.negligible)
    confined = problem.wall * (u @ u) ** 4 > _CONFINED * predicted
    planned = region._replace(
        reach=region.radius * norm(u),
        predicted=predicted,
        confined=confined & ~answer.sells_feasibility,
    )
    return state._replace(region=select(state.search.proposal.corrects, region, planned))


def _in_model_phase(
    state: State, stock: Stock, way: Array, answer: Answer
) -> tuple[State, Stock, Answer, Frame]:
    """Give the bundle method a metric for the region's step, and the sweep a frame."""
    bundle, region, search, swept = (
        stock.state,
        state.region,
        state.search,
        stock.step != Step.SEARCH,
    )
    (cuts, held, _), active = bundle.model, region.active
    predicted = jnp.maximum(answer.predicted, stock.goal.negligible)
    root = jnp.where(swept, region.root / jnp.sqrt(predicted), held)
    axes, inverse = state.linear.whitening(root)
    rows = active_set.gather(cuts.gradients, answer.active) @ root
    is_piece = active_set.gather(cuts.owners, answer.active) < len(state.tangents.levels)
    steepness = jnp.where(is_piece, answer.active.weights, 0) @ norm(rows @ axes)
    own = answer._replace(
        step=way / jnp.diagonal(root),
        predicted=predicted,
        steepness=jnp.maximum(steepness, jnp.sqrt(predicted)),
        vectors=answer.vectors.at[: len(cuts.values)].set(cuts.gradients @ root),
    )
    # The stopping test needs a metric that holds all of f's curvature, and a sweep along it.
    settles = active & swept & (answer.predicted <= stock.goal.negligible)
    ends = settles | (active & swept & region.ending)
    root, step = select(ends, (root @ axes, inverse @ own.step), (root, own.step))
    identity = jnp.eye(len(root), dtype=root.dtype)
    axes, inverse = select(active & ~ends, (axes, inverse), (identity, identity))
    bundle = bundle._replace(
        model=bundle.model._replace(root=jnp.where(active, root, held)),
        progress=bundle.progress._replace(testing=jnp.where(settles, 1, bundle.progress.testing)),
        search=search._replace(scouting=search.scouting & ~ends),
    )
    state = state._replace(region=region._replace(active=active & ~ends))
    answer = select(active, own._replace(step=step), answer)
    return state, stock._replace(state=bundle), answer, Frame(axes, inverse, active)
