"""The step: minimise the cuts' maximum plus a quadratic in the metric, inside the box.

With the metric H = BB' and the step d = -Bv, the dual is the QP of `active_set` on the rows B'g.
Bounds add hard constraints. General constraints add a variable t, the penalty paid, which bounds
their cuts and zero from above, so that the subproblem is always feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle.carried import Carried
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.protocol import Shape, Tick
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Quadratic, Support


class Subproblem(NamedTuple):
    quadratic: Quadratic
    box_scale: Array | None  # the length of a bound's row, per unit of its variable


class Answer(NamedTuple):
    step: Array  # in the metric's coordinates
    predicted: Array  # decrease
    steepness: Array  # mean norm of the active rows
    reaction: Array | float  # what the bounds add to the aggregate gradient
    support: Support
    carried: Carried | None
    vectors: Array  # every row of the QP, in the metric's coordinates
    offsets: Array

    @property
    def error(self) -> Array:
        """Of the aggregate cut."""
        return jnp.maximum(self.predicted - self.step @ self.step, 0)

    def mean(self, per_row: Array) -> Array:
        return self.support.weights @ active_set.gather(per_row, self.support)

    def cut_support(self, cuts: int) -> Support:
        """The support without the rows of bounds and of the penalty."""
        is_cut = self.support.rows < cuts
        return Support(
            jnp.where(is_cut, self.support.rows, -1), jnp.where(is_cut, self.support.weights, 0)
        )


def size(shape: Shape, cuts: int) -> tuple[int, int]:
    """Rows and columns of the QP."""
    elastic = int(shape.constraints > 0)
    return cuts + 2 * shape.n * shape.bounded + elastic, shape.n + elastic


def _build(tick: Tick, root: Array, rows: Array, owners: Array, errors: Array) -> Subproblem:
    """`rows` are the cuts' gradients times `root`; `errors` how far each lies under its output."""
    pieces, constraints = tick.best.pieces, tick.best.constraints
    penalty = jnp.max(constraints, initial=0.0)
    slack = tick.slacks
    offsets = (
        jnp.where(errors < jnp.inf, errors + slack[owners], errors) if len(slack) > 1 else errors
    )
    mass = (owners < len(pieces)).astype(rows.dtype)
    if tick.box is None and not len(constraints):
        return Subproblem(Quadratic(rows, offsets, jnp.ones_like(mass)), None)

    # All rows get about the length of the leading piece's, so that one tolerance suits them all.
    length = norm(rows[jnp.argmin(jnp.where(mass > 0, offsets, jnp.inf))])
    length = jnp.maximum(length, jnp.sqrt(penalty))
    length = jnp.where(length > 0, length, 1)
    if len(constraints):
        column = jnp.append(2 * mass - 1, -jnp.ones_like(penalty))[:, None] * length
        rows = jnp.concatenate([jnp.pad(rows, ((0, 1), (0, 0))), column], axis=1)
        offsets, mass = jnp.append(offsets, penalty), jnp.pad(mass, (0, 1))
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


def solve(
    tick: Tick,
    root: Array,
    cuts: Cuts,
    errors: Array,
    support: Support,
    carried: Carried | None,
    gap: float,
) -> Answer:
    n = len(root)
    if carried is None:
        quadratic, box_scale = _build(tick, root, cuts.gradients @ root, cuts.owners, errors)
        basis = active_set.factorise(quadratic, active_set.feasible_support(quadratic, support))
    else:
        (quadratic, basis, ticks_left), box_scale = (
            carrying.resume(carried, support, errors, cuts, root),
            None,
        )
    solution = active_set.solve(quadratic, basis, gap, max_pivots=10 * n + 50)
    basis = solution.basis
    reaction: Array | float = 0.0
    if carried is not None:
        carried = Carried(
            quadratic.vectors,
            basis.factor,
            basis.live,
            basis.lift,
            jnp.where(solution.solved, ticks_left, 0),
        )
    if box_scale is not None:
        upper, lower = active_set.scatter(basis.support, len(quadratic.mass))[-2 * n :].reshape(
            2, n
        )
        reaction = box_scale * (upper - lower)
    return Answer(
        -solution.point[:n],
        solution.level,
        solution.steepness,
        reaction,
        basis.support,
        carried,
        quadratic.vectors[:, :n],
        quadratic.offsets,
    )
