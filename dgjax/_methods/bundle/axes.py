"""The directions of a sweep: orthonormal in the metric, so that they follow a valley.

Steps along the coordinates would give a valley's slope as a small difference of steep ones. Of all
orthonormal sets, the triangular one is taken. Rounding and clipping leave the steps triangular,
so one substitution gives the gradient from the steps that were really taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from dgjax._numerics.arrays import norm, safe_norm
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._numerics.probes import Probes


class Axes(NamedTuple):
    """Axis j moves the variables `order[:j + 1]`."""

    directions: Array  # (n, n), a row for each axis
    order: Array | None  # None is the natural one
    in_metric: Array | None  # the same rows in the metric's coordinates; only with bounds

    def by_axis(self, per_variable: Array) -> Array:
        return per_variable if self.order is None else per_variable[..., self.order]

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.by_axis(self.directions))


def of_metric(root: Array, at_bound: Array | None) -> Axes:
    """A variable at a bound is moved by one axis only, which moves no other such variable."""
    if at_bound is None:
        return Axes(jnp.linalg.qr(root[::-1].T, mode="r")[::-1, ::-1], None, None)
    free, held = (jnp.cumsum(mask, dtype=jnp.int32) for mask in (~at_bound, at_bound))
    places = jnp.where(at_bound, free[-1] + held, free) - 1
    order = jnp.zeros_like(places).at[places].set(jnp.arange(len(root), dtype=jnp.int32))
    rotation, triangle = jnp.linalg.qr(root[order[::-1]].T)
    triangle = triangle[::-1, ::-1]
    identity = np.eye(len(root), dtype=root.dtype)
    coupled = at_bound[order][:, None] & at_bound[order][None]
    # Rows are scaled first, since the variables' units may differ by any amount.
    block = jnp.where(coupled, triangle / safe_norm(triangle, axis=0)[None], identity)
    mixing = solve_triangular(block, identity, lower=True)
    mixing /= norm(mixing)[:, None]
    directions = jnp.where(coupled & (identity == 0), 0, mixing @ triangle)
    return Axes(directions[:, places], order, mixing @ rotation.T[::-1])


def gradients(probes: Probes, outputs: Array, order: Array | None) -> Array:
    """The gradients as (sweeps, outputs, n); zero along a step of no length."""
    assert probes.paths is not None
    steps = probes.paths - probes.bases[:, None]
    swept = probes.split(outputs)[0]
    steps = steps if order is None else steps[..., order]
    still = jnp.diagonal(steps, axis1=1, axis2=2)[..., None] == 0
    steps = jnp.where(still, np.eye(steps.shape[1], dtype=steps.dtype)[None], steps)
    changes = jnp.where(still, 0, swept[:, 1:] - swept[:, :1])

    def substitute(steps: Array, changes: Array) -> Array:
        if changes.shape[1] > len(steps):  # BLAS would wake its threads for so many columns
            solved = (
                solve_triangular(steps, np.eye(len(steps), dtype=steps.dtype), lower=True) @ changes
            )
        else:
            solved = solve_triangular(steps, changes, lower=True)
        return (solved if order is None else jnp.zeros_like(solved).at[order].set(solved)).T

    if len(steps) == 1:
        return substitute(steps[0], changes[0])[None]
    return one_matrix_at_a_time(jax.vmap(substitute))(steps, changes)
