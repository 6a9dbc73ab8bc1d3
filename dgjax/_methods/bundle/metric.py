"""The metric H = BB', held as its root B so that it stays positive definite in float32.

Steps and gradients here are in the metric's own coordinates, where it is the identity. A secant
gives the metric its shape, and the outcome of the step its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, norm, select

# One update changes the metric along a direction by at most this factor, or its inverse.
MOST_RESHAPING = 0.1
# Above this curvature y'y / s'y, the change in gradient is taken to come from a kink.
_KINK = 2.0
# The reduction ratio that makes a step serious.
_SERIOUS = 0.01
# Of the metric, at most, after a step that the model foresaw.
_GROWTH = 4.0
# Halves the step.
_BACKTRACK = 0.25
# At the edge of f's domain the whole metric shrinks by only this; the rest is along the move.
_AT_EDGE = 0.5
# Once the proximal term is this small a share of the prediction, the metric's size spoils the QP.
_LEAST_SHARE = 1e-3


class Change(NamedTuple):
    """B becomes B (I + left right') * scale."""

    left: Array
    right: Array
    scale: Array

    def apply(self, matrix: Array) -> Array:
        return (matrix + jnp.outer(matrix @ self.left, self.right)) * self.scale

    def nothing(self) -> "Change":
        return Change(
            jnp.zeros_like(self.left), jnp.zeros_like(self.right), jnp.ones_like(self.scale)
        )


class Outcome(NamedTuple):
    """What became of a step."""

    step: Array
    slope_change: Array  # in the gradient of the Lagrangian, over the step
    ratio: Array  # of the decrease at the step to the predicted decrease
    best_ratio: Array  # the same for the best point of the batch
    informative: Array  # the new cuts rule the step out, and do not lie above f at the centre
    finite: Array  # the sweep was
    truncated: Array  # by the trust region
    best_multiple: Array | float = 1.0  # of the step, among the trials; at least 1
    proximal_share: Array | float = 1.0  # of the predicted decrease
    stretch: Array | None = None  # that the line search gave the metric
    smooth: Array | bool = False
    far: Array | bool = False  # the move was long, for the variables' sizes

    @property
    def curvature(self) -> Array:
        return divide(self.step @ self.slope_change, self.step @ self.step)

    @property
    def serious(self) -> Array:
        return self.best_ratio > _SERIOUS


def change_after(outcome: Outcome, certifying: Array) -> Change:
    """`certifying` says that the metric has been enlarged on purpose."""
    step, slope_change = outcome.step, outcome.slope_change
    # With one variable, a secant would undo all of the enlargement, and the test go in circles.
    usable = ~certifying if len(step) == 1 else jnp.array(True)
    factor = jnp.where(outcome.serious, _growth(outcome), _retreat(outcome))
    newton = outcome.smooth & outcome.serious & ~certifying
    if outcome.stretch is not None:
        kept = jnp.minimum(outcome.stretch, jnp.where(outcome.serious, _GROWTH, 1))
        factor = jnp.where(newton, _self_scaling(outcome, outcome.stretch), factor * kept)
        first = jnp.where(newton, jnp.sqrt(factor), 1)
        step, slope_change = step / first, slope_change * first
    most = jnp.maximum(outcome.proximal_share / _LEAST_SHARE, _BACKTRACK)
    factor = jnp.where(certifying, factor, jnp.minimum(factor, most))
    failed = jnp.where(outcome.far, MOST_RESHAPING, _AT_EDGE)
    factor = jnp.where(outcome.finite, factor, failed)
    curved = secant(step, slope_change, usable, outcome.smooth & ~certifying)
    turned = _away_from_edge(jnp.where(outcome.far, 0, step))
    return Change(*select(outcome.finite, curved, turned), jnp.sqrt(factor))


def _away_from_edge(move: Array) -> tuple[Array, Array]:
    """The rank-one factor for a short move that ended where f is not finite.

    Shorter steps alone would jam against that edge. Failed moves lean towards its normal, so
    contracting along them turns the steps along the edge (Arnold and Hansen, 2012).
    """
    contraction = (MOST_RESHAPING / _AT_EDGE) ** 0.5
    return move, divide((contraction - 1) * move, move @ move)


def _growth(outcome: Outcome) -> Array:
    """To the least of the parabola through the step's value (Kiwiel, 1990), or to a better trial.

    Among many kinks a step brings little of its prediction even when it is too short, and only
    the longer trial shows that.
    """
    least = 1 / jnp.clip(2 * (1 - outcome.ratio), 1 / _GROWTH, 1)
    return jnp.where(outcome.truncated, 1, jnp.maximum(least, outcome.best_multiple))


def _self_scaling(outcome: Outcome, stretch: Array) -> Array:
    """Before a BFGS update, which is slow to mend a metric that is too small (Al-Baali, 1998)."""
    most = jnp.maximum(stretch, _GROWTH)
    return jnp.where(outcome.truncated, 1, 1 / jnp.clip(outcome.curvature, 1 / most, 1))


def _retreat(outcome: Outcome) -> Array:
    """Proximity control: a null step that teaches nothing must lead to a shorter one.

    So a smooth f always gets a descent step in the end, whatever cuts are in memory. One that adds
    a missing cut is no reason to shrink the metric.
    """
    return jnp.where(outcome.informative, jnp.ones_like(outcome.ratio), _BACKTRACK)


def secant(
    step: Array, slope_change: Array, usable: Array, smooth: Array | bool = False
) -> tuple[Array, Array]:
    """The rank-one factor for a step s and the change y in the gradient over it.

    Mild or `smooth` curvature gets the BFGS update with Powell's damping. Across a kink that update
    is an oblique projection, which inflates the metric along the step and makes the QP hard; there
    the metric contracts along y by s'y / y'y, as in Shor's r-algorithm.
    """
    ss, sy = step @ step, step @ slope_change
    usable &= (sy > 1e-6 * jnp.sqrt(ss) * norm(slope_change)) | (smooth & (ss > 0))
    blend = jnp.where(sy < MOST_RESHAPING * ss, (1 - MOST_RESHAPING) * ss / (ss - sy), 1)
    slope_change = blend * slope_change + (1 - blend) * step
    sy, yy = step @ slope_change, slope_change @ slope_change
    kink = (yy > _KINK * sy) & jnp.logical_not(smooth)
    contraction = jnp.sqrt(jnp.maximum(sy / yy, MOST_RESHAPING))
    bfgs = step / (jnp.sqrt(ss) * jnp.sqrt(sy)) - slope_change / sy
    left = jnp.where(kink, slope_change, step)
    right = jnp.where(kink, (contraction - 1) * slope_change / yy, bfgs)
    return jnp.where(usable, left, 0), jnp.where(usable, right, 0)
