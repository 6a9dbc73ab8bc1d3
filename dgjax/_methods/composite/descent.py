"""The subproblem, solved by a bundle method of its own that costs no evaluations.

The model of the merit at the step d = Bu is

    max(h(r + Jd), the cuts in memory) + the constraints' penalty.

Each round solves the QP of the bundle method, and adds a tangent of h at its step. In the model
phase the descent moves its own centre u and learns its own metric. It minimises the model plus
wall * |u|^8 / 8, a trust region whose multiplier needs no search. Otherwise it stays at u = 0, and
only finds the tangents that the step in the metric B needs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import metric, subproblem
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.style import BLACK_BOX
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.composite.tangents import Tangents
from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import select, when
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.qp import active_set

# The descent ends once it predicts no more than this share of what it has gained.
_ACCURACY = 1e-5
# Without a descent, a step will do if the model grants it this share of its prediction.
_GRANTED = 0.9


class Problem(NamedTuple):
    tick: Tick
    root: Array  # B
    cuts: Cuts
    offsets: Array  # how far each cut lies under f, or under the penalty
    first: int  # the row of the first tangent
    inner: Array  # r
    jacobian: Array
    ceiling: Array  # the value of h that has no offset
    wall: Array
    transform: Array  # the first metric of the descent
    probe: Array  # unless zero, it starts with a tangent this far along each axis
    negligible: Array
    descends: Array
    adds_tangents: Array  # otherwise one QP is solved


class Descent(NamedTuple):
    tangents: Tangents
    gradients: Array  # of every row
    offsets: Array
    centre: Array  # u
    tops: Array  # the model's change in f there, and in the penalty
    transform: Array  # from its own metric's coordinates to u
    rounds: Array
    done: Array


def _wall(problem: Problem, u: Array) -> tuple[Array, Array]:
    """Its value and gradient."""
    damping = problem.wall * (u @ u) ** 3
    return damping * (u @ u) / 8, damping * u


def _is_piece(problem: Problem) -> Array:
    return problem.cuts.owners < len(problem.tick.best.pieces)


def _heights(problem: Problem, state: Descent, u: Array) -> Array:
    return state.gradients @ (problem.root @ u) - state.offsets


def _tops(problem: Problem, heights: Array) -> Array:
    piece = _is_piece(problem)
    penalty = jnp.max(jnp.where(piece, -jnp.inf, heights), initial=-problem.tick.best.penalty)
    return jnp.stack([jnp.max(jnp.where(piece, heights, -jnp.inf)), penalty])


def _solve_qp(problem: Problem, state: Descent, support: active_set.Support) -> Answer:
    """At the descent's centre, where every piece and every constraint is given the top value."""
    tick, best = problem.tick, problem.tick.best
    tops = jnp.where(_is_piece(problem), state.tops[0], state.tops[1])
    errors = tops - _heights(problem, state, state.centre)
    levelled = best._replace(
        pieces=jnp.zeros_like(best.pieces),
        constraints=jnp.full_like(best.constraints, best.penalty + state.tops[1]),
    )
    return subproblem.solve(
        tick._replace(best_x=tick.best_x + problem.root @ state.centre, best=levelled),
        problem.root @ state.transform,
        problem.cuts._replace(gradients=state.gradients),
        errors,
        support,
        None,
        BLACK_BOX.gap,
        tilt=_wall(problem, state.centre)[1] @ state.transform,
    )


def _add(problem: Problem, state: Descent, slots: Array, points: Array) -> Descent:
    """Take a tangent at each row of `points`. One where h is not finite leaves its slot empty."""
    assert problem.tick.outer is not None
    ways = points @ problem.root.T
    inner = problem.inner[None] + ways @ problem.jacobian
    values, slopes = one_matrix_at_a_time(jax.vmap(problem.tick.outer.tangent))(inner)
    gradients = slopes @ problem.jacobian.T
    offsets = problem.ceiling - values + jnp.sum(gradients * ways, axis=1)
    finite, rows = jnp.isfinite(offsets), problem.first + slots
    return state._replace(
        tangents=state.tangents.put(slots, inner, values, slopes),
        gradients=state.gradients.at[rows].set(jnp.where(finite[:, None], gradients, 0)),
        offsets=state.offsets.at[rows].set(jnp.where(finite, offsets, jnp.inf)),
    )


def _try_step(problem: Problem, answer: Answer, state: Descent) -> Descent:
    """Add the tangent at the QP's step, and move there if the model is lower."""
    transform, tangents = state.transform, state.tangents
    active, trial = answer.active, state.centre + transform @ answer.step
    used = jnp.where(active.rows >= problem.first, active.rows - problem.first, len(tangents.ages))
    tangents = tangents._replace(ages=(tangents.ages + 1).at[used].set(0, mode="drop"))
    slot = jnp.argmax(tangents.staleness).astype(jnp.int32)
    shares = jnp.where(active_set.gather(_is_piece(problem), active), active.weights, 0)
    aggregate = shares @ active_set.gather(state.gradients, active)
    state = _add(problem, state._replace(tangents=tangents), slot[None], trial[None])

    finite, no = state.offsets[problem.first + slot] < jnp.inf, jnp.array(False)
    tops = _tops(problem, _heights(problem, state, trial))
    (before, pushed), (after, pushes) = _wall(problem, state.centre), _wall(problem, trial)
    fall = jnp.sum(state.tops - tops)
    ratio = jnp.where(finite, (fall + before - after) / answer.predicted, -1)
    turn = (state.gradients[problem.first + slot] - aggregate) @ problem.root + pushes - pushed
    # No cut keeps the next step off the wall.
    informative = after - before - pushed @ (trial - state.centre) < answer.predicted / 2
    outcome = metric.Outcome(
        answer.step, turn @ transform, answer.predicted, ratio, ratio, no, informative, finite, no
    )
    change = metric.change_after(outcome, BLACK_BOX, no)
    moves = problem.descends & outcome.serious
    centre, tops = select(moves, (trial, tops), (state.centre, state.tops))
    return state._replace(
        centre=centre,
        tops=tops,
        transform=jnp.where(problem.descends, change.apply(transform), transform),
        done=~problem.descends & (~finite | (ratio >= _GRANTED)),
    )


def solve(
    problem: Problem, tangents: Tangents, support: active_set.Support
) -> tuple[Descent, Answer]:
    """Also returns the answer of the last QP."""
    cuts, transform, probe = problem.cuts, problem.transform, problem.probe
    n, zero, no = len(probe), jnp.zeros_like(probe), jnp.array(False)
    tops, rounds = jnp.zeros(2, zero.dtype), jnp.int32(0)
    state = Descent(tangents, cuts.gradients, problem.offsets, zero, tops, transform, rounds, no)

    def add_stalest(points: Array, state: Descent) -> Descent:
        stalest = jax.lax.top_k(state.tangents.staleness.astype(jnp.float32), len(points))[1]
        return _add(problem, state, stalest, points)

    state = when(
        problem.adds_tangents & (probe[0] != 0), lambda s: add_stalest(jnp.diag(probe), s), state
    )
    state = when(problem.adds_tangents, lambda s: add_stalest(zero[None], s), state)
    start = jnp.maximum(_tops(problem, -state.offsets), 0)
    like = jax.eval_shape(lambda: _solve_qp(problem, state, support))
    blank = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), like)._replace(support=support)

    def one_round(carry: tuple[Descent, Answer]) -> tuple[Descent, Answer]:
        state, answer = carry[0], _solve_qp(problem, carry[0], carry[1].support)
        enough = jnp.maximum(_ACCURACY * jnp.sum(start - state.tops), problem.negligible / 3)
        done = (
            ~(answer.predicted > enough) | ~problem.adds_tangents | (state.rounds >= 20 * n + 100)
        )
        state = state._replace(rounds=state.rounds + 1, done=done)
        return when(~done, partial(_try_step, problem, answer), state), answer

    first = state._replace(tops=start), blank
    return jax.lax.while_loop(lambda carry: ~carry[0].done, one_round, first)
