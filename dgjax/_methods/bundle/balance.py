"""The cuts that enclose a minimiser, with weights under which their gradients cancel.

The step's own weights will not do: it leaves out any kink that gains less than the cut's error.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import subproblem
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.state import State
from dgjax._methods.bundle.stopping import Goal
from dgjax._methods.bundle.subproblem import Answer
from dgjax._numerics.arrays import when
from dgjax._phase.tick import Tick, WeightedCuts

# Both the metric that the stopping test has left, and the errors that it saw, are widened by this.
_WIDENING = 100.0


def balanced(
    state: State, tick: Tick, answer: Answer, errors: Array, goal: Goal, gap: Array
) -> tuple[Answer, Array]:
    """The `answer` with such weights, once the test is passed. Its `gap` stands only with them."""
    cuts, root, _ = state.model

    def solve(_: object) -> tuple[Array, Array, Array, Array]:
        near = errors + tick.slacks[cuts.owners] <= _WIDENING * goal.margin
        # The test may not have undone the metric's contraction across a kink, so add the first one.
        both = jnp.concatenate([_WIDENING * root.T, jnp.diag(tick.lengths / jnp.sqrt(tick.gain))])
        found = subproblem.solve(
            tick,
            jnp.linalg.qr(both, mode="r").T,
            cuts,
            jnp.where(near, errors, jnp.inf),
            state.support._replace(weights=0 * state.support.weights),
            None,
            subproblem.enough_pivots(len(root)),
            gap=1e-6,
        )
        cancels = found.step @ found.step <= goal.margin
        return found.weights, found.shares, none + found.reaction, jnp.where(cancels, gap, jnp.inf)

    none = jnp.zeros_like(tick.best_x)
    held = answer.weights, answer.shares, none + answer.reaction, gap
    weights, shares, reaction, gap = when(gap < jnp.inf, solve, held)
    return answer._replace(weights=weights, shares=shares, reaction=reaction), gap


def weighted_cuts(tick: Tick, cuts: Cuts, answer: Answer) -> WeightedCuts:
    """Those with weight, each under the piece or the constraint that it models."""
    assert cuts.points is not None
    owners = cuts.owners
    if tick.pieces is not None and cuts.pieces is not None:
        owners = jnp.where(owners > 0, owners + tick.pieces.total - 1, cuts.pieces)
    rows = jnp.argsort(-answer.weights)[: len(tick.best_x) + 4]
    weights = answer.weights[rows]
    rows = jnp.where(weights > 0, rows, rows[0])
    reaction = jnp.broadcast_to(answer.reaction, tick.best_x.shape)
    return WeightedCuts(cuts.points[rows], owners[rows], weights, reaction, tick.lengths, tick.gain)
