"""The step: minimise the cuts' maximum plus a quadratic in the metric, inside the box.

With the metric H = BB' and the step d = -Bv, the dual is the QP of `active_set` on the rows B'g.
Bounds add hard constraints. General constraints add a variable t, the penalty paid, which bounds
their cuts and zero from above, so that the subproblem is always feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import Shape, Tick
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.qp.active_set import Quadratic


class Subproblem(NamedTuple):
    quadratic: Quadratic
    box_scale: Array | None  # the length of a bound's row, per unit of its variable


def size(shape: Shape, cuts: int) -> tuple[int, int]:
    """Rows and columns of the QP."""
    elastic = int(shape.constraints > 0)
    return cuts + 2 * shape.n * shape.bounded + elastic, shape.n + elastic


def build(tick: Tick, root: Array, rows: Array, owners: Array, errors: Array) -> Subproblem:
    """`rows` are the cuts' gradients times `root`; `errors` how far each lies under its output."""
    pieces, constraints = tick.best.pieces, tick.best.constraints
    penalty = jnp.max(constraints, initial=0.0)
    slack = jnp.concatenate([jnp.max(pieces) - pieces, penalty - constraints])
    offsets = errors + (slack[owners] if len(slack) > 1 else 0)
    mass = (owners < len(pieces)).astype(rows.dtype)
    if tick.box is None and not len(constraints):
        return Subproblem(Quadratic(rows, offsets, jnp.ones_like(mass)), None)

    # All rows get about the length of the leading piece's, so that one tolerance suits them all.
    length = norm(rows[jnp.argmin(jnp.where(mass > 0, offsets, jnp.inf))])
    length = jnp.maximum(length, jnp.sqrt(penalty))
    length = jnp.where(length > 0, length, 1)
    if len(constraints):
        column = jnp.append(2 * mass - 1, -1)[:, None] * length
        rows = jnp.concatenate([jnp.pad(rows, ((0, 1), (0, 0))), column], axis=1)
        offsets, mass = jnp.append(offsets, penalty), jnp.append(mass, 0)
    if tick.box is None:
        return Subproblem(Quadratic(rows, offsets, mass), None)

    box_scale = divide(length, norm(root), 1.0)
    walls = jnp.pad(box_scale[:, None] * root, ((0, 0), (0, rows.shape[1] - len(root))))
    room = [box_scale * (tick.box.upper - tick.best_x), box_scale * (tick.best_x - tick.box.lower)]
    quadratic = Quadratic(
        jnp.concatenate([rows, walls, -walls]),
        jnp.concatenate([offsets, *room]),
        jnp.pad(mass, (0, 2 * len(root))),
    )
    return Subproblem(quadratic, box_scale)


def box_reaction(subproblem: Subproblem, weights: Array) -> Array | float:
    """The part of the aggregate gradient that the bounds take up."""
    if subproblem.box_scale is None:
        return 0.0
    upper, lower = weights[-2 * len(subproblem.box_scale) :].reshape(2, -1)
    return subproblem.box_scale * (upper - lower)
