"""The bundle of discrete gradients around the current point, and its minimal-norm element."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.qp.active_set import Basis
from dgjax._numerics.qp.min_norm import blank_basis, min_norm

_LEAST_CAPACITY = 25
# The direction needs v only roughly: every gradient in the bundle descends at this relative gap.
_GAP = 1e-3
# A capped solve is continued at the next tick, from its weights.
_LEAST_QP_ITERATIONS = 200
# Gradients cannot show a valley that is flatter than this beside its walls. The gap allows for one.
FLATTEST_VALLEY = 1e-6
_CLEAR_SPREAD = 5.0


class Hull(NamedTuple):
    gradients: Array  # (capacity, n)
    distances: Array  # of each one's farthest probe from the current point; +inf in empty rows
    ages: Array
    weights: Array
    basis: Basis | None  # of the fully corrective solver

    @property
    def live(self) -> Array:
        return self.distances < jnp.inf

    @property
    def radius(self) -> Array:
        """Every gradient that has weight was taken within this distance."""
        return jnp.max(jnp.where(self.weights > 0, self.distances, 0))

    @property
    def slopes(self) -> Array:
        """The typical size of each component."""
        return self.weights @ abs(self.gradients)


def encloses(
    hull: Hull, v: Array, error: Array, steepest: Array, ticks: Array
) -> tuple[Array, Array]:
    """Whether no valley can hide behind the gradients' `error`, which is relative to their norm.

    Each variable is measured by its own slope. Either the gradients spread in every direction by
    far more than their errors and v, or those two are next to nothing. A variable on which no
    gradient depends is flat, provided that its `steepest` slope so far would have shown. The
    gradients of the last `ticks` ticks count, also those of earlier stages.

    Also returns their least spread, which is the slope of a valley beside that of its walls.
    """
    recent = (hull.live | (hull.ages < ticks)).astype(v.dtype)
    rows = jnp.sqrt(recent / jnp.sum(recent))[:, None] * hull.gradients
    flat = norm(rows, axis=0) == 0
    slopes = jnp.where(flat, steepest, norm(rows, axis=0))
    error *= norm(rows.ravel())
    unsure = norm(divide(v, slopes, jnp.inf)) + jnp.max(divide(error, slopes, jnp.inf))
    rows = jnp.concatenate([divide(rows, slopes[None]), jnp.diag(flat.astype(v.dtype))])
    spread = jnp.linalg.svd(jnp.nan_to_num(rows), compute_uv=False)[-1]
    is_enclosed = unsure < jnp.maximum(spread / _CLEAR_SPREAD, FLATTEST_VALLEY)
    return jnp.any(hull.live) & is_enclosed, jnp.maximum(spread, FLATTEST_VALLEY)


def blank(n: int, directions: int, dtype: DTypeLike, solver: str) -> Hull:
    capacity = max(n + 3, _LEAST_CAPACITY) + directions - 1
    zeros = jnp.zeros(capacity, dtype)
    basis = blank_basis(capacity, n, dtype) if solver == "fully_corrective" else None
    return Hull(jnp.zeros((capacity, n), dtype), zeros + jnp.inf, zeros, zeros, basis)


def clear(hull: Hull, condition: Array) -> Hull:
    return hull._replace(distances=jnp.where(condition, jnp.inf, hull.distances))


def add(hull: Hull, gradients: Array, distances: Array, admitted: Array) -> Hull:
    """Fill empty rows, then replace the oldest, sparing those that have weight."""
    expendable = jnp.where(hull.weights > 0, -hull.weights, hull.ages)
    _, rows = jax.lax.top_k(jnp.where(hull.live, expendable, jnp.inf), len(gradients))
    rows = jnp.where(admitted, rows, len(hull.ages))
    return Hull(
        hull.gradients.at[rows].set(gradients, mode="drop"),
        hull.distances.at[rows].set(distances, mode="drop"),
        (hull.ages + 1).at[rows].set(0, mode="drop"),
        hull.weights.at[rows].set(0, mode="drop"),
        hull.basis,
    )


def solve(hull: Hull, solver: str) -> tuple[Hull, Array]:
    """The hull with its optimal weights, and the minimal-norm element v."""
    cap = max(_LEAST_QP_ITERATIONS, len(hull.weights))
    found = min_norm(
        hull.gradients, hull.live, hull.weights, solver=solver, tol=_GAP, cap=cap, basis=hull.basis
    )
    return hull._replace(weights=found.weights, basis=found.basis), found.point
