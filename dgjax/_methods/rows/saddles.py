"""The second-order test: a stationary point is a minimum only if f curves upward along its kinks.

The matrix is the Lagrangian's Hessian, plus a steep wall across each row that is held at its kink.
A negative eigenvalue gives a direction in which to step off, and values judge that step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows.model import Model
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import Rows
from dgjax._numerics.arrays import largest, select
from dgjax._numerics.interior_point import Block, Normal, Problem
from dgjax._numerics.normal_equations import inverse
from dgjax._numerics.probes import clip

# An interior point gives a row that only touches its kink about the curvature around it.
_TOUCHING = 0.01
_FIRST_SHARE = 0.25


def held_rows(rows: Rows) -> list[Array]:
    """Those that the solution holds at their kinks, where an interior point's weights soar."""
    pairs = zip(rows.solution.weights, rows.problem.first_weights, strict=True)
    return [last * _TOUCHING > central for last, central in pairs]


def convexified(model: Model, curvature: Array, blocks: list[Block], held: list[Array]) -> Array:
    """The model's Hessian with the operands' `curvature`, made positive semidefinite.

    Only the curvature along the rows that are `held` counts. Across them it may have any sign, and
    to cut off that part would spoil the rest.
    """
    if blocks:
        identity, stiffness = (
            np.eye(len(model.x), dtype=model.x.dtype),
            float(jnp.finfo(model.x.dtype).eps) ** -0.5,
        )
        central = Problem(blocks, model.gradient, model.hessian, model.size, False).first_weights
        walls = [
            w * jnp.where(own, stiffness, 1 / stiffness)
            for w, own in zip(central, held, strict=True)
        ]
        along = inverse(Normal.of(blocks, walls, identity).matrix)
        curvature = along @ curvature @ along
    values, vectors = jnp.linalg.eigh(model.hessian + curvature)
    # Rows can bound a step along which f curves downward. Without any, the curvature must.
    values = jnp.maximum(values, 0) if blocks else abs(values)
    return (vectors * values[None]) @ vectors.T


class Search(NamedTuple):
    """Second order cannot tell the two sides of a saddle apart, so both are tried."""

    due: Array  # the trial under way is a step off it
    share: Array  # of the model's size, that such a step should gain
    tries: Array  # at this share: one side, the other, and the first again if it was the better
    rival: Array  # the gain on the first side, if that was acceptable


def first(zero: Array) -> Search:
    return Search(jnp.array(False), zero + _FIRST_SHARE, jnp.int32(0), zero)


def after_trial(search: Search, gain: Array, acceptable: Array) -> tuple[Search, Array]:
    """Also whether to accept the trial."""
    scouts = search.due & (search.tries == 1)
    accepted = acceptable & ~scouts & ~(search.due & (search.tries == 2) & (gain < search.rival))
    scouted = search._replace(rival=jnp.where(scouts & acceptable, gain, search.rival))
    return select(accepted & search.due, first(0 * search.rival), scouted), accepted


def escape(
    setting: Setting, model: Model, rows: Rows | None, search: Search
) -> tuple[Search, Array, Array]:
    """The search with its next trial under way, that trial's point, and its predicted gain."""
    failed = (search.tries > 2) | ((search.tries == 2) & (search.rival == 0))
    search = select(failed, first(0 * search.rival)._replace(share=search.share / 16), search)
    assert model.care is not None
    matrix = model.hessian + model.care.curvature
    if rows is not None:
        problem, walls = rows.problem, []
        steepest = problem.count * (1 + largest(matrix)) * setting.eps ** (-1 / 4)
        for own, central, last in zip(
            problem.blocks, problem.first_weights, rows.solution.weights, strict=True
        ):
            walls.append(
                jnp.minimum(last * (_TOUCHING if own.term.is_straight else 1), steepest * central)
            )
        matrix = Normal.of(problem.blocks, walls, matrix).matrix
    values, vectors = jnp.linalg.eigh(matrix)
    length = jnp.sqrt(search.share * model.size / jnp.maximum(-values[0], 1))
    move = length * vectors[:, 0] @ model.care.frame.directions
    # Where the two sides are alike, the second is taken. It is the one on which x grows.
    sign = jnp.where((search.tries == 1) == (move.sum() >= 0), 1, -1)
    search = search._replace(due=jnp.array(True), tries=search.tries + 1)
    return search, clip(model.x + sign * move, setting.box), -values[0] * length**2 / 2
