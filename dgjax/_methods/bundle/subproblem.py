"""The step: minimise the cuts' maximum plus a quadratic in the metric, inside the box.

With the metric H = BB' and the step d = -Bv, the dual is the QP of `active_set` on the rows B'g.
Bounds add hard constraints. General constraints add two variables, so that the subproblem is always
feasible: the change in the penalty, which bounds their cuts and zero from above, and its positive
part, which costs extra. So multipliers that outgrow the penalty's weights show themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import carried as carrying
from dgjax._methods.bundle.carried import Carried
from dgjax._methods.bundle.cuts import Cuts
from dgjax._numerics.arrays import divide, norm, safe_norm
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Quadratic, Support
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Tick

# The price of a rise in the penalty. A hard limit would let degenerate constraints block the step.
ELASTIC_PRICE = 10.0
# The QP's relative duality gap: a rougher step takes fewer pivots.
_ROUGH_GAP = 0.03
# Of the two variables: the penalty is not negative, and its rise is at least its change, and zero.
_ELASTIC_ROWS = np.array([[-1, 0], [1, -1], [0, -1]])


class Answer(NamedTuple):
    step: Array  # in the metric's coordinates
    predicted: Array  # decrease
    steepness: Array  # mean norm of the objective's active rows
    support: Support
    vectors: Array  # every row of the QP, in the metric's coordinates
    offsets: Array
    weights: Array  # of the cuts
    shares: Array  # the weight of each output
    carried: Carried | None = None
    reaction: Array | float = 0.0  # what the bounds add to the aggregate gradient
    relief: Array | float = 0.0  # the fall in the penalty
    confined: Array | bool = False  # by the trust region

    @property
    def error(self) -> Array:
        """Of the aggregate cut."""
        return jnp.maximum(self.predicted - self.step @ self.step, 0)

    @property
    def sells_feasibility(self) -> Array:
        return self.relief < -self.predicted / ELASTIC_PRICE**2

    def mean(self, per_row: Array) -> Array:
        return self.support.weights @ active_set.gather(per_row, self.support)


def size(setup: Setup, cuts: int) -> tuple[int, int]:
    """Rows and columns of the QP."""
    rows, columns = _ELASTIC_ROWS.shape if setup.constraints else (0, 0)
    return cuts + rows + 2 * setup.n * (setup.bounded or setup.constraints > 0), setup.n + columns


def enough_pivots(n: int) -> int:
    """To find a whole new support."""
    return 10 * (n + 5)


def resolution(tick: Tick) -> Array:
    """The rounding in a prediction that the two variables bring, while the penalty is positive."""
    return jnp.finfo(tick.tol.dtype).eps * ELASTIC_PRICE**3 * tick.best.penalty


def _cut_rows(tick: Tick, rows: Array, owners: Array, errors: Array) -> tuple[Quadratic, Array]:
    """The QP without a box, and a typical length of its rows.

    `rows` are the cuts' gradients times the root; `errors` how far each lies under its output.
    """
    offsets = errors
    mass = (owners == 0).astype(rows.dtype)
    if len(tick.outputs) > 1:
        offsets = jnp.where(errors < jnp.inf, errors + tick.slacks[owners], errors)
    # All rows get about the length of the objective's best cut, so that one tolerance suits them.
    length = norm(rows[jnp.argmin(jnp.where(mass > 0, offsets, jnp.inf))])
    if not len(tick.best.constraints):
        return Quadratic(rows, offsets, mass), jnp.where(length > 0, length, 1)

    # The two variables have a quadratic cost too, which must not outweigh the penalty's.
    most = tick.best.penalty - jnp.min(jnp.where(mass > 0, 0, offsets), initial=0.0)
    length = jnp.maximum(length, jnp.sqrt(ELASTIC_PRICE * most))
    length = jnp.where(length > 0, length, 1)
    columns = jnp.stack([2 * mass - 1, (ELASTIC_PRICE - 1) * mass], axis=1)
    columns = length * jnp.concatenate([columns, _ELASTIC_ROWS.astype(rows.dtype)])
    return Quadratic(
        jnp.concatenate([jnp.pad(rows, ((0, 3), (0, 0))), columns], axis=1),
        jnp.append(offsets, jnp.pad(tick.best.penalty[None], (0, 2))),
        jnp.pad(mass, (0, 3)),
    ), length


def _room(tick: Tick) -> Array:
    """How far each variable may rise, and fall."""
    if tick.box is None:
        return jnp.full((2, len(tick.best_x)), jnp.inf, tick.best_x.dtype)
    return jnp.stack([tick.box.upper - tick.best_x, tick.best_x - tick.box.lower])


def _with_box(quadratic: Quadratic, normals: Array, room: Array) -> Quadratic:
    normals = jnp.pad(normals, ((0, 0), (0, quadratic.vectors.shape[1] - len(normals))))
    return Quadratic(
        jnp.concatenate([quadratic.vectors, normals, -normals]),
        jnp.concatenate([quadratic.offsets, room.ravel()]),
        jnp.pad(quadratic.mass, (0, room.size)),
    )


def _cut_weights(tick: Tick, cuts: Cuts, support: Support) -> Array:
    """Where the rows of h and -h both have weight, only the difference means anything."""
    count = len(cuts.values)
    if len(tick.best.constraints) < 2:
        return active_set.scatter(support, count)
    active = support._replace(rows=jnp.where(support.rows < count, support.rows, -1))
    is_constraint = active_set.gather(cuts.owners, active) > 0
    rows = active_set.gather(cuts.gradients, active) * tick.sizes[None]
    lengths = jnp.where(is_constraint, norm(rows), 0)
    units = divide(rows, lengths[:, None])
    cosines = units @ units.T
    forces = active.weights * lengths
    parallel = abs(cosines) > 1 - 100 * jnp.finfo(rows.dtype).eps
    along, against = (
        jnp.where(parallel & side, 1, 0 * cosines) @ forces for side in (cosines > 0, cosines < 0)
    )
    net = active.weights * jnp.maximum(1 - divide(against, along), 0)
    return active_set.scatter(active._replace(weights=net), count)


def solve(
    tick: Tick,
    root: Array,
    cuts: Cuts,
    errors: Array,
    support: Support,
    carried: Carried | None,
    max_pivots: Array | int,
    gap: float = _ROUGH_GAP,
    radii: Array | None = None,
) -> Answer:
    """No variable moves by more than its entry of `radii`.

    After `max_pivots` the answer is rough, but still a valid aggregate.
    """
    n = len(root)
    boxed = tick.box is not None or radii is not None
    if carried is None:
        quadratic, length = _cut_rows(tick, cuts.gradients @ root, cuts.owners, errors)
        if boxed:
            scale = divide(length, safe_norm(root), 1.0)
            room = _room(tick)
            allowed = room if radii is None else jnp.minimum(room, radii[None])
            quadratic = _with_box(quadratic, scale[:, None] * root, scale[None] * allowed)
        solution = active_set.solve_from(quadratic, support, gap, max_pivots)
    else:
        quadratic, basis, ticks_left = carrying.resume(carried, support, errors, cuts, root)
        solution = active_set.solve(quadratic, basis, gap, max_pivots)
    basis = solution.basis
    if carried is not None:
        ticks_left = jnp.where(solution.solved, ticks_left, 0)
        carried = Carried(quadratic.vectors, basis.factor, basis.live, basis.lift, ticks_left)

    weights = _cut_weights(tick, cuts, basis.support)
    shares = jnp.ones_like(tick.outputs)
    if len(shares) > 1:
        shares = jax.ops.segment_sum(weights, cuts.owners, len(shares))
    answer = Answer(
        step=-solution.point[:n],
        predicted=solution.level,
        steepness=solution.steepness,
        support=basis.support,
        vectors=quadratic.vectors[:, :n],
        offsets=quadratic.offsets,
        weights=weights,
        shares=shares,
        carried=carried,
    )
    if len(tick.best.constraints):
        steepness = answer.mean(quadratic.mass * norm(answer.vectors))
        answer = answer._replace(relief=length * solution.point[n], steepness=steepness)
    if not boxed:
        return answer
    forces = active_set.scatter(basis.support, len(quadratic.mass))[-2 * n :].reshape(2, n)
    pushes = jnp.where(allowed < room, 0, forces)
    # A bound closes one side only, so the stopping test may count it just as far as it pushes.
    offsets = jnp.where(pushes > 0, pushes * scale[None] * room, jnp.inf)
    return answer._replace(
        reaction=scale * (pushes[0] - pushes[1]),
        vectors=answer.vectors.at[-2 * n :].multiply(pushes.reshape(-1, 1)),
        offsets=answer.offsets.at[-2 * n :].set(offsets.ravel()),
        confined=jnp.any((allowed < room) & (forces > 0)),
    )
