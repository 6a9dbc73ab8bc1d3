"""The linear model of the inner function, from the latest sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from dgjax._methods.bundle import axes
from dgjax._methods.protocol import Outer, Shape, Tick
from dgjax._numerics.arrays import divide, norm, when
from dgjax._numerics.lapack import one_matrix_at_a_time

# More leaves than this share one curvature, since each costs a subgradient.
_MOST_LEAVES = 8


class Linear(NamedTuple):
    base: Array
    inner: Array  # at the base
    jacobian: Array  # (n, m)
    curvatures: Array  # W, roughly that of the outer function in each inner value
    stiffness: Array  # R, with R'R = JWJ'

    @staticmethod
    def blank(shape: Shape) -> "Linear":
        jacobian = jnp.zeros((shape.n, shape.inner), shape.dtype)
        return Linear(
            jacobian[:, 0], jacobian[0], jacobian, jacobian[0], jnp.eye(shape.n, dtype=shape.dtype)
        )

    @staticmethod
    def of(
        tick: Tick, order: Array | None, slopes: Array, size: Array, believed: Array | None
    ) -> "Linear":
        """`slopes` is the outer function's subgradient at the base, and `size` that of f.

        A given Jacobian takes the sweep's place if it is `believed`.
        """
        assert tick.outer is not None and tick.readings.inner is not None
        inner, n = tick.readings.inner, len(tick.best_x)

        def measured(_: object) -> Array:
            return axes.gradients(tick.probes, inner, order)[0].T

        given = tick.given and tick.given.inner
        if believed is None or given is None:
            jacobian = measured(None)
        else:
            jacobian = when(~believed, measured, given)
        curvatures = _curvatures(tick.outer, inner[0], slopes, size)
        rows = jnp.sqrt(curvatures)[:, None] * jacobian.T
        stiffness = jnp.linalg.qr(jnp.pad(rows, ((0, max(n - len(rows), 0)), (0, 0))), mode="r")
        return Linear(tick.probes.bases[0], inner[0], jacobian, curvatures, stiffness)

    @property
    def sensitivities(self) -> Array:
        """The norms of the Jacobian's columns, with each leaf weighted by its curvature."""
        weights = divide(self.curvatures, jnp.max(self.curvatures), 1.0)
        return norm(self.jacobian * jnp.sqrt(weights)[None])

    def at(self, x: Array) -> Array:
        return self.inner + (x - self.base) @ self.jacobian

    def whitening(self, root: Array) -> tuple[Array, Array]:
        """T and its inverse, such that `root @ T` is the root of the metric and model together."""
        identity = np.eye(len(root), dtype=root.dtype)
        triangle = jnp.linalg.qr(jnp.concatenate([self.stiffness @ root, identity]), mode="r")
        return solve_triangular(triangle, identity), triangle


def _curvatures(outer: Outer, inner: Array, slopes: Array, size: Array) -> Array:
    """For each entry, the secant of its leaf over the descent step that would gain `size`.

    That is exact for a sum of squares, and for an L1 norm it is the inverse of a typical residual.
    """
    leaves = outer.leaves if len(outer.leaves) <= _MOST_LEAVES else (sum(outer.leaves),)
    masks = np.repeat(np.eye(len(leaves), dtype=inner.dtype), leaves, axis=1)

    def secant(mask: Array) -> Array:
        step = -mask * slopes * divide(size, mask @ slopes**2)
        return divide((outer.tangent(inner + step)[1] - slopes) @ step, step @ step)

    found = one_matrix_at_a_time(jax.vmap(secant))(masks)
    return jnp.where(jnp.isfinite(found), jnp.abs(found), 0) @ masks
