"""From what a tick has learnt to the subproblem of the `descent`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle.iteration import Stock
from dgjax._methods.composite.descent import Problem
from dgjax._methods.composite.state import State
from dgjax._methods.protocol import Tick
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, select
from dgjax._numerics.probes import Box
from dgjax._status import Step

# The wall's height, and the least damping of the first metric, as shares of the expected gain.
_WALL, _LEAST_DAMPING = 0.3, 0.01
# A test needs tangents from where f may have risen by this many negligible amounts.
_RISE = 30.0


def pose(state: State, stock: Stock, correction: Array) -> Problem:
    """`correction` is added to the linear model of the inner values."""
    tick, tangents, linear, rows = stock.tick, state.tangents, state.linear, state.rows
    (cuts, root, _), proposal = state.bundle.model, state.search.proposal
    inner, ceiling = _model_at_centre(state, stock)
    offsets = stock.errors + tick.slacks[cuts.owners] - proposal.shift[cuts.owners]
    offsets = jnp.where(stock.errors < jnp.inf, offsets, jnp.inf)
    with_tangents = (
        cuts.gradients.at[rows].set(tangents.slopes @ linear.jacobian.T),
        offsets.at[rows].set(ceiling - tangents.at(inner + correction)),
    )
    gradients, offsets = select(state.convex, with_tangents, (cuts.gradients, offsets))

    descends, identity = state.region.active, jnp.eye(len(root), dtype=root.dtype)
    root = jnp.where(descends, state.region.root, root * jnp.sqrt(proposal.stretch))
    least = tick.best.penalty + stock.goal.negligible
    gain, transform = _first_guess(linear.stiffness @ root, gradients[rows.start] @ root, least)
    testing = state.bundle.progress.testing > 0
    distance = jnp.where(testing, jnp.sqrt(_RISE * stock.goal.negligible), 0)
    # A search that has ended takes its best trial.
    needed = ~tick.ignored & ((stock.step != Step.SEARCH) | state.search.scouting)
    return Problem(
        tick=tick._replace(box=_within(tick, proposal.radius * tick.sizes)),
        root=root,
        cuts=cuts._replace(gradients=gradients),
        offsets=offsets,
        first=rows.start,
        inner=inner + correction,
        jacobian=linear.jacobian,
        ceiling=ceiling,
        wall=jnp.where(descends, _WALL * gain, 0),
        transform=jnp.where(descends, transform, identity),
        probe=distance * random.signs(tick.key, tick.best_x.shape, root.dtype),
        negligible=stock.goal.negligible,
        descends=descends,
        adds_tangents=state.convex & needed,
    )


def _model_at_centre(state: State, stock: Stock) -> tuple[Array, Array]:
    """The inner values there, and the level from which the tangents' errors are measured.

    Unless the inner function is smooth, its model is lowered as any cut would be.
    """
    tick, cuts, row = stock.tick, state.bundle.model.cuts, state.rows.start
    assert tick.outer is not None
    smooth = state.search.smoothness.throughout & (state.bundle.progress.testing == 0)
    inner = jnp.where(smooth, state.tangents.centre, state.linear.at(tick.best_x))
    f = tick.best.pieces[0]
    locality = stock.errors[row] - (f - cuts.values[row] - cuts.changes[row])
    drop = jnp.fmax(jnp.maximum(locality, 2 * (tick.outer.tangent(inner)[0] - f)), 0)
    return inner, f + jnp.where(smooth, 0, drop)


def _within(tick: Tick, radii: Array) -> Box:
    lower, upper = tick.best_x - radii, tick.best_x + radii
    if tick.box is None:
        return Box(lower, upper)
    return Box(jnp.maximum(lower, tick.box.lower), jnp.minimum(upper, tick.box.upper))


def _first_guess(stiffness: Array, gradient: Array, least: Array) -> tuple[Array, Array]:
    """The gain of a quadratic model within the unit ball, and the root of its damped inverse."""
    _, singular, axes = jnp.linalg.svd(jnp.nan_to_num(stiffness))
    slopes = axes @ gradient
    dampings = (norm(slopes) + least) * (0.5 ** np.arange(60)).astype(gradient.dtype)
    steps = slopes[None] / (singular[None] ** 2 + dampings[:, None])
    gains = steps @ slopes + least
    usable = (norm(steps) <= 1) & (dampings >= _LEAST_DAMPING * gains)
    last = jnp.maximum(jnp.sum(usable, dtype=jnp.int32) - 1, 0)
    return gains[last], axes.T / jnp.sqrt(singular**2 + dampings[last])[None]
