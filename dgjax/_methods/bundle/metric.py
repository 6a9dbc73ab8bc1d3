"""The metric H = BB', held as its root B so that it stays positive definite in float32.

Steps and gradients here are in the metric's own coordinates, where it is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import divide, largest, norm

# Powell's damping: one update may stretch the metric along the step by at most its inverse.
_LEAST_CURVATURE = 0.1
# Above this curvature y'y / s'y, the change in gradient is taken to come from a kink.
_KINK = 1.5
_STRONGEST_CONTRACTION = 0.25


class Change(NamedTuple):
    """B becomes B (I + left right') * scale."""

    left: Array
    right: Array
    scale: Array

    def apply(self, matrix: Array) -> Array:
        return (matrix + jnp.outer(matrix @ self.left, self.right)) * self.scale


def initial_diagonal(tick: Tick, gradient: Array) -> Array:
    """A first step as long as x is large, and longer than the opening's own steps.

    A restart looks just as far: only long steps give gradients exact enough for a shallow valley.
    """
    width = largest((tick.probes.ends[0] - tick.probes.bases[0]) / tick.extent)
    reach = jnp.maximum(norm(tick.extent) / jnp.max(tick.extent), 10 * width)
    return tick.extent * jnp.sqrt(divide(reach, norm(gradient * tick.extent), reach))


def secant(step: Array, turn: Array, usable: Array) -> tuple[Array, Array]:
    """The rank-one factor for a step s and the turn y in the gradient over it.

    Mild curvature gets the BFGS update. Across a kink that update is an oblique projection, which
    inflates the metric along the step and makes the QP hard; Shor's contraction along y is used.
    """
    ss, sy = step @ step, step @ turn
    usable &= sy > 1e-6 * jnp.sqrt(ss) * norm(turn)
    blend = jnp.where(sy < _LEAST_CURVATURE * ss, (1 - _LEAST_CURVATURE) * ss / (ss - sy), 1)
    turn = blend * turn + (1 - blend) * step
    sy, yy = step @ turn, turn @ turn
    kink = yy > _KINK * sy
    contraction = jnp.sqrt(jnp.clip(sy / yy, _STRONGEST_CONTRACTION, 1))
    bfgs = step / (jnp.sqrt(ss) * jnp.sqrt(sy)) - turn / sy
    left, right = jnp.where(kink, turn, step), jnp.where(kink, (contraction - 1) * turn / yy, bfgs)
    return jnp.where(usable, left, 0), jnp.where(usable, right, 0)
