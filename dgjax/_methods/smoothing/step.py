"""The step nearest to a wanted one that keeps the bounds and the linearised constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, safe_norm
from dgjax._numerics.probes import Box
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Quadratic

# Constraints yield to a variable that costs the inverse of this, so the QP always has a solution.
_ELASTICITY = 1e-3


class Projected(NamedTuple):
    step: Array
    multipliers: Array  # of the constraints, for the objective |step - wanted|^2 / 2
    held: Array  # how many constraints and bounds push


def project(
    wanted: Array, x: Array, constraints: Array, jacobian: Array, axes: Array, box: Box | None
) -> Projected:
    """Steps, and the rows of the `jacobian`, are in units of the `axes`."""
    n, m = len(x), len(constraints)
    if box is None and not m:
        return Projected(wanted, constraints, jnp.zeros((), x.dtype))
    rows = jacobian
    room = -constraints
    if box is not None:
        rows = jnp.concatenate([rows, axes.T, -axes.T])
        room = jnp.concatenate([room, box.upper - x, x - box.lower])
    lengths = safe_norm(rows)
    elastic = jnp.where(jnp.arange(len(rows)) < m, -_ELASTICITY, 0 * lengths)
    rows = jnp.concatenate([divide(rows, lengths[:, None]), elastic[:, None]], axis=1)
    problem = Quadratic(
        jnp.concatenate([jnp.pad(-wanted, (0, 1))[None], rows]),
        jnp.pad(divide(room, lengths, jnp.inf), (1, 0)),
        jnp.pad(jnp.ones(1, x.dtype), (0, len(rows))),
    )
    basis = active_set.single(problem, jnp.int32(0), min(len(rows) + 1, n + 3))
    solution = active_set.solve(problem, basis, 1e-9, max_pivots=10 * n + 50)
    forces = active_set.scatter(solution.basis.support, len(rows) + 1)[1:]
    return Projected(
        -solution.point[:n], divide(forces, lengths)[:m], jnp.sum(forces > 0, dtype=x.dtype)
    )
