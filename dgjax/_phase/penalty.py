"""The exact penalty that folds constraints into one value, and the best points under it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, first_of, largest, select
from dgjax._numerics.probes import Box, Probes, clip
from dgjax._phase.tick import Readings, Reweighting
from dgjax._problem.outputs import Outputs

# A weight of 1 gives a constraint the slope of f; it must exceed the sum of the multipliers.
_FIRST_BOOST = 10.0
_BOOST_GROWTH = 30.0
# Beyond this the objective has no say, so a remaining violation is the constraints' own.
_LAST_BOOST = 1e7
# A violation this many times a constraint's change over the extent of x is a runaway.
_RUNAWAY = 1e3


class Point(NamedTuple):
    x: Array
    outputs: Outputs

    @property
    def fun(self) -> Array:
        return self.outputs.pieces.max(axis=-1)


class Penalty(NamedTuple):
    boost: Array
    weights: Array
    spreads: Array  # each constraint's change over the extent of x
    tolerances: Array  # a constraint up to this counts as met
    tie: Array  # merits this close are as good as equal
    distances: Array  # from x0 to each constraint by its slope there, in extents of x

    @staticmethod
    def initial(constraints: Array) -> "Penalty":
        ones = jnp.ones_like(constraints)
        boost = jnp.asarray(_FIRST_BOOST, ones.dtype)
        return Penalty(boost, ones, jnp.inf * ones, 0 * ones, 0 * boost, 0 * ones)

    def calibrate(self, spread: Array, changes: Array, values: Array, tol: Array) -> "Penalty":
        """Weigh each constraint so that its units do not matter."""
        distances = jnp.where(values > 0, values / changes, 0)
        distances = jnp.where(jnp.all(self.spreads < jnp.inf), self.distances, distances)
        spreads = jnp.maximum(changes, abs(values))
        spreads = jnp.where(jnp.isfinite(spreads), spreads, 0)
        boost = jnp.maximum(self.boost, 1)
        weights = boost * divide(spread, spreads, self.weights / self.boost)
        return Penalty(boost, weights, spreads, tol * spreads, self.tie, distances)

    def reweighted(self, factors: Reweighting) -> "Penalty":
        return self._replace(
            boost=self.boost * factors.overall, weights=self.weights * factors.each
        )

    @property
    def last_boost(self) -> Array:
        """A far constraint is weighed by its value, and f may steepen all the way there."""
        most = float(jnp.finfo(self.boost.dtype).max) ** 0.25
        return _LAST_BOOST * jnp.minimum(jnp.max(self.distances, initial=1.0), most)

    @property
    def headroom(self) -> Array:
        return jnp.maximum(2 * self.last_boost / self.boost, 1)

    def stiffen(self, needed: Array) -> "Penalty":
        """By more each time, so that constraints which cannot be met cost few attempts."""
        growth = jnp.minimum(jnp.maximum(_BOOST_GROWTH, self.boost / 3), self.headroom)
        growth = jnp.where(needed, growth, 1)
        return self._replace(boost=self.boost * growth, weights=self.weights * growth)

    @property
    def exhausted(self) -> Array:
        return self.boost > self.last_boost

    def excess(self, outputs: Outputs) -> Array:
        weights = jnp.broadcast_to(self.weights, outputs.constraints.shape)
        return jnp.max(weights * outputs.constraints, axis=-1, initial=0.0)

    def merit(self, outputs: Outputs) -> Array:
        value = outputs.pieces.max(axis=-1)
        if not self.weights.size:
            return value
        value = value + self.excess(outputs)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def fall(self, before: Point, after: Point) -> Array:
        """The fall in merit, less what is owed to the boost, which would loosen the stop."""
        fall = self.merit(before.outputs) - self.merit(after.outputs)
        if not self.weights.size:
            return fall
        relief = self.excess(before.outputs) - self.excess(after.outputs)
        # Until the weights are calibrated, the relief is not in the units of f.
        relief = jnp.where(jnp.all(self.spreads < jnp.inf), relief / jnp.maximum(self.boost, 1), 0)
        return jnp.minimum(fall, abs(before.fun - after.fun) + abs(relief))

    def size(self, changes: Array) -> Array:
        """Of changes in f and then in each constraint, in the units of f."""
        weights = jnp.pad(self.weights / self.boost, (1, 0), constant_values=1)
        return largest(weights * jnp.where(jnp.isfinite(changes), changes, 0))

    def feasible(self, outputs: Outputs) -> Array:
        tolerances = jnp.broadcast_to(self.tolerances, outputs.constraints.shape)
        return jnp.all(outputs.constraints <= tolerances, axis=-1)

    def runaway(self, outputs: Outputs) -> Array:
        return jnp.any((outputs.constraints > _RUNAWAY * self.spreads) & (self.spreads > 0))

    def readings(self, outputs: Outputs, unit: Array) -> Readings:
        weights = jnp.broadcast_to(self.weights / unit, outputs.constraints.shape)
        merit = self.merit(outputs) / unit
        constraints = weights * outputs.constraints
        return Readings(merit, outputs.pieces.max(axis=-1) / unit, constraints)


def clean(outputs: Outputs) -> Outputs:
    """NaN becomes +inf, so that every comparison rejects it."""
    pieces, constraints = (jnp.where(jnp.isnan(v), jnp.inf, v) for v in outputs[:2])
    return outputs._replace(pieces=pieces, constraints=constraints)


def outside(probes: Probes, box: Box, extent: Array) -> Array:
    """Each probe's L1 distance from the box, in units of the extent."""
    return probes.sum_over_coordinates(lambda x: abs(x - clip(x, box)) / extent[None])


def _least(scores: Array, probes: Probes, outputs: Outputs, box: Box | None) -> Point:
    index = jnp.argmin(scores)
    return Point(clip(probes.point(index), box), jax.tree.map(lambda v: v[index], outputs))


def lower_merit(penalty: Penalty, first: Point, second: Point) -> Point:
    return select(penalty.merit(second.outputs) < penalty.merit(first.outputs), second, first)


def _standing(penalty: Penalty, outputs: Outputs, least: Array) -> tuple[Array, Array]:
    """A rank and a score within it; lower is better.

    Feasible points that tie with the `least` merit go by violation, so that the answer does not
    trade feasibility for rounding errors in f. Other feasible points go by merit, and the rest by
    violation again.
    """
    merit = penalty.merit(outputs)
    excess = penalty.excess(outputs)
    usable = merit < jnp.inf
    above = merit - least - penalty.tie
    feasible = penalty.feasible(outputs) & usable
    ties = feasible & (above < 0)
    score = jnp.where(feasible | ~usable, merit, excess)
    score = jnp.where(ties, jnp.where(excess > 0, excess, above), score)
    return first_of((ties, 0), (feasible, 1), otherwise=2), score


def update_leaders(
    penalty: Penalty, centre: Point, best: Point, probes: Probes, outputs: Outputs, box: Box | None
) -> tuple[Point, Point]:
    """The point of least merit, which methods work from, and the point to give the user.

    Without constraints they are the same.
    """
    centre = lower_merit(penalty, centre, _least(penalty.merit(outputs), probes, outputs, box))
    if not penalty.weights.size:
        return centre, centre
    least = penalty.merit(centre.outputs)
    ranks, scores = _standing(penalty, outputs, least)
    rival = _least(jnp.where(ranks == ranks.min(), scores, jnp.inf), probes, outputs, box)
    for candidate in (rival, centre):
        (held, held_score), (new, new_score) = (
            _standing(penalty, p.outputs, least) for p in (best, candidate)
        )
        best = select(jnp.where(held == new, new_score < held_score, new < held), candidate, best)
    return centre, best
