"""The second-order test: a stationary point is a minimum only if f curves upward along its kinks.

The matrix is the Lagrangian's Hessian, plus a steep wall across each row that is held at its kink.
A negative eigenvalue gives a direction in which to step off, and values judge that step.
"""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows.model import Model
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import Rows
from dgjax._numerics.arrays import largest
from dgjax._numerics.interior_point import Block, Normal, Problem
from dgjax._numerics.lapack import in_turn_on_cpu
from dgjax._numerics.normal_equations import inverse
from dgjax._numerics.probes import clip

# An interior point gives a row that only touches its kink about the curvature around it.
_TOUCHING = 0.01
FIRST_SHARE = 0.25
_eigh = in_turn_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


def held_rows(rows: Rows) -> list[Array]:
    """Those that the solution holds at their kinks, where an interior point's weights soar."""
    pairs = zip(rows.solution.weights, rows.problem.first_weights, strict=True)
    return [last * _TOUCHING > central for last, central in pairs]


def convexified(model: Model, curvature: Array, blocks: list[Block], held: list[Array]) -> Array:
    """The model's Hessian with the operands' `curvature`, made positive semidefinite.

    If it is not so already, only the curvature along the rows that are `held` counts. Across them
    it may have any sign, and to cut off that part would spoil the rest.
    """
    if blocks:
        identity = jnp.eye(len(model.x), dtype=model.x.dtype)
        stiffness = float(jnp.finfo(model.x.dtype).eps) ** -0.5
        central = Problem(blocks, model.gradient, model.hessian, model.size, False).first_weights
        walls = [
            w * jnp.where(own, stiffness, 1 / stiffness)
            for w, own in zip(central, held, strict=True)
        ]
        along = inverse(Normal.of(blocks, walls, identity).matrix)
        whole = model.hessian + curvature
        is_convex = jnp.isfinite(inverse(whole + largest(whole) / stiffness * identity)).all()
        curvature = jnp.where(is_convex, curvature, along @ curvature @ along)
    values, vectors = _eigh(model.hessian + curvature)
    # Rows can bound a step along which f curves downward. Without any, the curvature must.
    values = jnp.maximum(values, 0) if blocks else abs(values)
    return (vectors * values[None]) @ vectors.T


def escape(setting: Setting, model: Model, rows: Rows | None, share: Array) -> tuple[Array, Array]:
    """A point that should gain up to this `share` of the model's size, and its predicted gain.

    Second order cannot tell the two sides apart. A positive share takes the side on which x grows,
    since models are mostly written for positive parameters.
    """
    assert model.care is not None
    matrix = model.hessian + model.care.curvature
    if rows is not None:
        problem, walls = rows.problem, []
        steepest = problem.free_rows * (1 + largest(matrix)) * setting.eps ** (-1 / 4)
        for own, central, last in zip(
            problem.blocks, problem.first_weights, rows.solution.weights, strict=True
        ):
            walls.append(
                jnp.minimum(last * (_TOUCHING if own.term.is_straight else 1), steepest * central)
            )
        matrix = Normal.of(problem.blocks, walls, matrix).matrix
    values, vectors = _eigh(matrix)
    length = jnp.sqrt(abs(share) * model.size / jnp.maximum(-values[0], 1))
    move = length * vectors[:, 0] @ model.care.frame.directions
    move *= jnp.where((share > 0) == (move.sum() >= 0), 1, -1)
    return clip(model.x + move, setting.box), -values[0] * length**2 / 2
