"""The trust region of the model phase, as in Moré's (1978) Levenberg-Marquardt method.

It is the ellipsoid |Dd| <= radius, where D holds the largest norm that each column of the Jacobian
has had. Single trials settle the step before a sweep is spent on it. One that falls short is
corrected to second order if that bends it only a little, and is otherwise shortened.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.search import Search
from dgjax._methods.composite.linear import Linear
from dgjax._methods.protocol import Shape, Tick
from dgjax._numerics.arrays import largest, norm

# A step that has not gained by then has met a kink of the inner function.
MOST_TRIALS = 20
_MOST_CORRECTIONS = 3
# Reduction ratios under which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.7
# A parameter of little influence is held back as if it had this share of the greatest.
_LEAST_INFLUENCE = 0.1
# After this many steps in a row that each gain less than that share of f, curvature is missing.
_PATIENCE, _SLOW = 10, 1e-4
# A step that is within this share of its prediction is tried longer before a sweep is spent.
_EXACT = 0.01


class Region(NamedTuple):
    active: Array  # the model phase is on
    scales: Array  # D
    radius: Array
    next_radius: Array
    # Of the latest step that was not a correction:
    reach: Array  # |Dd|
    predicted: Array  # decrease
    confined: Array  # a larger region would give more
    fall: Array  # the best of it and its corrections
    corrections: Array
    patience: Array  # slow steps that are still allowed

    @staticmethod
    def blank(shape: Shape) -> "Region":
        scales, no, count = jnp.zeros(shape.n, shape.dtype), jnp.array(False), jnp.int32(0)
        zero = scales[0]
        return Region(no, scales, zero, zero, zero, zero, no, zero, count, count)

    @property
    def root(self) -> Array:
        """Takes the unit ball to the region."""
        return jnp.diag(self.radius / self.scales)

    @property
    def ending(self) -> Array:
        return self.patience < 0

    def after_sweep(self, tick: Tick, linear: Linear, fall: Array, size: Array) -> "Region":
        """`fall` is that of the step. The phase ends when steps fail, or gain little for long."""
        influence = linear.sensitivities * tick.sizes
        influence = jnp.maximum(influence, _LEAST_INFLUENCE * largest(influence))
        scales = jnp.where(influence > 0, influence, 1) / tick.sizes
        scales = jnp.maximum(scales, jnp.where(tick.opening, 0, self.scales))
        radius = jnp.where(tick.opening, norm(scales * tick.sizes), self.next_radius)
        patience = jnp.where(fall < _SLOW * size, self.patience - 1, _PATIENCE)
        patience = jnp.where(tick.opening, _PATIENCE, jnp.where(fall > 0, patience, -1))
        return self._replace(
            active=self.active | tick.opening, scales=scales, radius=radius, patience=patience
        )

    def after_trial(
        self, search: Search, corrected: Array, linear: Linear, missed: Array
    ) -> tuple["Region", Search]:
        """With the next proposal. `missed` is how far the inner values lay from their model."""
        latest, gained = search.latest, search.best.fall > 0
        improved, finite = ~corrected | (latest.fall > self.fall), latest.fall > -jnp.inf
        fall = jnp.where(improved, latest.fall, self.fall)
        ratio, corrections = fall / self.predicted, jnp.where(corrected, self.corrections + 1, 0)
        corrects = finite & improved & (ratio < _GOOD) & (corrections < _MOST_CORRECTIONS)
        corrects &= self._bending(linear, missed) < self.reach

        used = jnp.minimum(self.reach, self.radius)
        shorter = jnp.where(ratio > -100, 0.5, 0.2) * used
        longer = jnp.clip(jnp.abs(1 - ratio) ** -0.25, 2.5, 100) * used
        next_radius = jnp.maximum(self.radius, jnp.where(ratio > _GOOD, longer, 0))
        next_radius = jnp.where(ratio > _POOR, next_radius, shorter)
        lengthens = self.confined & (jnp.abs(1 - ratio) < _EXACT) & (fall >= search.best.fall)
        insists = ~gained | lengthens
        region = self._replace(
            radius=jnp.where(corrects, self.radius, next_radius),
            next_radius=next_radius,
            fall=fall,
            corrections=corrections,
        )
        proposal = search.proposal._replace(
            bend=corrects.astype(fall.dtype), corrects=corrects, insists=insists
        )
        return region, search._replace(
            scouting=(corrects | insists) & (search.trials < MOST_TRIALS),
            proposal=proposal,
            latest=latest._replace(attainable=latest.aim.predicted),
        )

    def _bending(self, linear: Linear, missed: Array) -> Array:
        """About how far a correction would move the step."""
        root = self.root / jnp.sqrt(self.predicted)
        axes = root @ linear.whitening(root)[0]
        return norm(
            self.scales * (axes @ ((linear.jacobian @ (linear.curvatures * missed)) @ axes))
        )
