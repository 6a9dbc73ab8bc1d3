"""A low-rank metric that shortens probes and steps along the few steepest directions.

Otherwise those directions take up all of what a few probes can tell, and limit the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from dgjax._numerics.arrays import divide, norm

# An estimate has noise in all n entries, so the axes can turn by only about 1/n of it per tick.
_TURNING = 2.0
_STIFFENING = 0.01
# An axis stiffens while it holds this many times the mean share of the estimates, else it relaxes.
_STEEP_SHARE = 1.2
# Axes are only roughly right, and shortening them further would magnify their errors.
_STIFFEST = 4.0


class Metric(NamedTuple):
    axes: Array  # (rank, n), orthonormal
    stiffness: Array  # each axis is shortened by exp(-stiffness)

    @staticmethod
    def identity(rank: int, n: int, dtype: DTypeLike) -> "Metric":
        rank = min(rank, n)
        combs = (jnp.arange(n)[None] % max(rank, 1) == jnp.arange(rank)[:, None]).astype(dtype)
        return Metric(combs / norm(combs)[:, None], jnp.zeros(rank, dtype))

    def shorten(self, vectors: Array) -> Array:
        return vectors + (vectors @ self.axes.T) @ (jnp.expm1(-self.stiffness)[:, None] * self.axes)

    def learn(self, estimate: Array) -> "Metric":
        """Oja's rule, on a gradient estimate in the metric's own variables with entries near 1."""
        if not len(self.axes):
            return self
        along = self.axes @ estimate
        # A stiff axis has been found already, and need only be refined.
        turns = _TURNING / len(estimate) * jnp.exp(-2 * self.stiffness) * along
        axes = self.axes + jnp.outer(turns, estimate)
        factor = jnp.linalg.cholesky(axes @ axes.T)
        axes = solve_triangular(factor, jnp.eye(len(axes), dtype=axes.dtype), lower=True) @ axes
        shares = divide(along**2, jnp.mean(estimate**2), _STEEP_SHARE)
        stiffness = self.stiffness + _STIFFENING * (shares - _STEEP_SHARE)
        return Metric(axes, jnp.clip(stiffness, 0, _STIFFEST))
