"""The cuts that enclose a minimiser, with weights under which their gradients cancel.

The step's own weights will not do: it leaves out any kink that gains less than the cut's error.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import subproblem
from dgjax._methods.bundle.state import State
from dgjax._methods.bundle.stopping import Goal
from dgjax._methods.protocol import Tick, WeightedCuts
from dgjax._numerics.arrays import when
from dgjax._numerics.qp import active_set

# Both the metric that the stopping test has left, and the errors that it saw, are widened by this.
_WIDENING = 100.0


def enclosing_cuts(
    state: State, tick: Tick, errors: Array, goal: Goal, gap: Array
) -> tuple[WeightedCuts, Array]:
    """Also returns the test's `gap`, which stands only once there are such cuts."""
    cuts, root, _ = state.model

    blank = WeightedCuts.of_one(tick.best_x)

    def solve(_: object) -> tuple[WeightedCuts, Array]:
        assert cuts.points is not None
        near = errors + tick.slacks[cuts.owners] <= _WIDENING * goal.margin
        # The test may not have undone the metric's contraction across a kink, so add the first one.
        both = jnp.concatenate([_WIDENING * root.T, jnp.diag(tick.lengths / jnp.sqrt(tick.gain))])
        answer = subproblem.solve(
            tick,
            jnp.linalg.qr(both, mode="r").T,
            cuts,
            jnp.where(near, errors, jnp.inf),
            state.support._replace(weights=0 * state.support.weights),
            None,
            subproblem.enough_pivots(len(root)),
            gap=1e-6,
        )
        points, owners = (active_set.gather(v, answer.active) for v in (cuts.points, cuts.owners))
        if tick.pieces is not None and cuts.pieces is not None:
            top = active_set.gather(cuts.pieces, answer.active)
            owners = jnp.where(owners > 0, owners + tick.pieces.total - 1, top)
        used = slice(len(owners))
        found = WeightedCuts(
            blank.points.at[used].set(points),
            blank.owners.at[used].set(owners),
            blank.weights.at[used].set(answer.active.weights),
            blank.reaction + answer.reaction,
            tick.lengths,
            tick.gain,
        )
        return found, jnp.where(answer.step @ answer.step <= goal.margin, gap, jnp.inf)

    return when(gap < jnp.inf, solve, (blank, gap))
