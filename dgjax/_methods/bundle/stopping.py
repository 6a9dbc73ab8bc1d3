"""The stopping test: do the cuts enclose a minimiser?

A small predicted decrease proves nothing, since a metric that is too small along a valley hides
its slope. So once the step promises next to nothing, it is tested against Dikin's ellipsoid of the
cuts, within which their model stays under a level a little above f:

    M = sum_i w_i g_i g_i' / level,    w_i proportional to 1 / (error_i + level)^2.

If the aggregate gradient and the gradients' own errors are both small in the norm of M^-1, the
cuts rise in every direction. For a convex f and m cuts with weight, the gap is then about

    aggregate error + (sqrt(m) |aggregate gradient| + |gradient error|) * sqrt(level).

Otherwise the metric takes the ellipsoid's shape, and the run goes on: the next sweeps measure the
open directions over longer steps. Closing every direction of a smooth minimum would take n sweeps
or more at this level, so a point that outlasts enough such growth passes too. Either way,
`valleys.py` must have ruled out a valley that is far too long for the metric. The variables' units
and origins play no part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle import valleys
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.metric import MOST_RESHAPING
from dgjax._methods.bundle.subproblem import Answer
from dgjax._methods.bundle.valleys import Ground, Sighting
from dgjax._numerics.arrays import divide, largest, norm, safe_norm
from dgjax._numerics.lapack import after
from dgjax._numerics.probes import clip
from dgjax._phase.certificate import LOST_IN_ROUNDING, Certificate
from dgjax._phase.tick import Tick

# The level, in negligible decreases.
_LEVEL = 30.0
# The new metric is this much wider than the ellipsoid, but at most this much wider than the last.
_STRETCH = 10.0
# Larger errors than this, beside gradients of size 1, could enclose a point by themselves.
_MOST_SLOPE_ERROR = 0.15
# Cuts that are exact enough to enclose anything come from this many times the noise above f.
_CLEARANCE = 1000.0
# That grows up to this many times, and to this part of f, while the noise keeps a test open.
_MOST_RELAXATION = 30.0
# Until a valley is ruled out, a decrease under this many times the noise is negligible.
_COARSE = 300.0
# A direction is followed for no more than so many times the size of x.
_FARTHEST = 1e4
# A valley must be worse conditioned than this to outlast the growth of the metric.
_MOST_CONDITION = 1e15
# Ticks to test for at least. They stretch a flat direction to its end, since nothing pushes back.
_LEAST_TESTING = 10
# An attempt is stuck after this many ticks per variable without a fall that matters.
_PATIENCE = 5


class Goal(NamedTuple):
    size: Array  # of f
    noise: Array
    negligible: Array  # decrease
    digitless: Array  # f is lost in the noise
    horizon: Array  # in sizes of x: beyond it, rounding alone may change f by more than that
    relaxation: Array | float = 1.0  # of the clearance, by a test that drags on

    @staticmethod
    def of(
        known: Certificate, size: Array, noise: Array, resolution: Array, ground: Array
    ) -> "Goal":
        """`tol` must cover the level, and the aggregate error twice. `resolution` is the QP's.

        While the `ground` is in doubt, the cuts must stand far enough above the noise to show it.
        """
        digitless = abs(known.value) <= LOST_IN_ROUNDING * noise
        negligible = jnp.maximum(known.tol * size / (_LEVEL + 3 * SIGNIFICANT), resolution)
        # An f that is little more than that must stay free to fall the rest of its way.
        coarse = jnp.minimum(_COARSE * noise, abs(known.value) / _LEVEL)
        least = jnp.maximum(jnp.where(ground == Ground.DOUBTED, coarse, 0), SIGNIFICANT * noise)
        negligible = jnp.maximum(negligible, least)
        horizon = negligible / (
            SIGNIFICANT * jnp.maximum(noise, known.eps * jnp.sqrt(size) * jnp.sqrt(known.variation))
        )
        horizon = jnp.where(
            (ground <= Ground.DOUBTED) & ~digitless,
            jnp.clip(horizon, _STRETCH, _FARTHEST),
            _STRETCH,
        )
        return Goal(size, noise, negligible, digitless, horizon)

    @property
    def largest_error(self) -> Array:
        """Of the aggregate cut. Where noise sets the limit, it is kept to a few digits of f."""
        least = jnp.where(self.digitless, _CLEARANCE / SIGNIFICANT, 10 * SIGNIFICANT) * self.noise
        carried = jnp.clip(self.size / _CLEARANCE / SIGNIFICANT, least, _CLEARANCE * self.noise)
        carried = jnp.clip(self.size / _MOST_RELAXATION, carried, self.relaxation * carried)
        return jnp.maximum(SIGNIFICANT * self.negligible, carried)

    @property
    def far_fall(self) -> Array:
        """One that leads out of the region that the tests have seen."""
        return _LEVEL**2 * jnp.maximum(self.negligible, _COARSE * self.noise)

    @property
    def margin(self) -> Array:
        """How far above f to sweep while testing."""
        return jnp.maximum(_LEVEL / SIGNIFICANT * self.negligible, self.largest_error)


class Progress(NamedTuple):
    mark: Array  # the value after the last fall that mattered
    idle: Array  # ticks since then
    testing: Array  # those of them since the first test
    growth: Array  # of the metric by failed tests since then; under 1 while it has a debt

    def after(self, tick: Tick, goal: Goal, finite: Array) -> "Progress":
        """A sweep that was not `finite` voids the growth so far, and leaves a debt.

        The edge of f's domain can squeeze the metric without limit, and hide a slope from the test.
        """
        fell = tick.first | (tick.best.value < self.mark - SIGNIFICANT * goal.negligible)
        growth = jnp.where(fell | ~finite, jnp.minimum(self.growth, 1), self.growth)
        return Progress(
            jnp.where(fell, tick.best.value, self.mark),
            jnp.where(fell, 0, self.idle + 1),
            jnp.where(fell | (self.testing == 0), 0, self.testing + 1),
            jnp.where(tick.first, 1, growth * jnp.where(finite, 1, MOST_RESHAPING)),
        )

    def relaxation(self, n: int) -> Array:
        overdue = jnp.maximum(self.testing - _LEAST_TESTING - n, 0).astype(self.mark.dtype)
        return jnp.minimum(1 + overdue, _MOST_RELAXATION)

    def pursuing(self) -> "Progress":
        """A test that follows a valley is no idling."""
        return self._replace(idle=jnp.minimum(self.idle, _PATIENCE + 1))

    def is_stuck(self, n: int) -> Array:
        return self.idle > _PATIENCE * (n + 10)

    def is_settled(self, answer: Answer, goal: Goal) -> Array:
        again = (answer.step @ answer.step <= SIGNIFICANT * goal.negligible) & (
            answer.error <= goal.largest_error
        )
        # Noise can keep the cuts' errors above a negligible decrease for ever.
        waited = (self.testing > 0) | (self.idle > _PATIENCE)
        return jnp.where(waited, again, answer.predicted <= goal.negligible)


def downhill(tick: Tick, cuts: Cuts, reaction: Array | float, goal: Goal) -> Array:
    """A trial down the nearest gradient, far enough to gain the margin unless a kink is there.

    If f is not convex, a far cut can stand for a kink that it does not have. The steps then end
    where that cut meets f, so it is never seen above f, and it would close the test. The metric
    has contracted across that kink, so the trial goes by the variables' lengths.
    """
    nearest = jnp.argmin(jnp.where(cuts.values > -jnp.inf, cuts.values, jnp.inf))
    slope = (cuts.gradients[nearest] + reaction) * tick.lengths
    way = tick.lengths * slope * divide(goal.margin, slope @ slope)
    return clip(tick.best_x - way / jnp.maximum(largest(way / tick.sizes), 1), tick.box)


class Enclosure(NamedTuple):
    transform: Array  # takes the metric's root to the next
    typical: Array  # the geometric mean of its singular values
    most: Array  # about the largest
    unreliable: Array  # for each cut: its errors could fake an enclosure
    progress: Progress
    gap: Array  # +inf unless the test was passed
    sighting: Sighting


def _inverse(triangle: Array) -> Array:
    identity = np.eye(len(triangle), dtype=triangle.dtype)
    return jax.lax.linalg.triangular_solve(triangle, identity, left_side=True)


def _spectral_bound(matrix: Array) -> Array:
    """Schatten's 8-norm, which exceeds the largest singular value by at most n^(1/8)."""
    size = largest(matrix)
    gram = (matrix / size) @ (matrix / size).T
    return size * norm((gram @ gram).ravel()) ** 0.25


def enclose(
    answer: Answer,
    extra: Array,
    cuts: Cuts,
    far: Array,
    influential: Array,
    progress: Progress,
    goal: Goal,
) -> Enclosure:
    """`extra` is what a certificate adds to the errors that the subproblem was given.

    The rows of `far` measure a step against the size of each variable. A direction that is flat
    up to the goal's horizon counts as closed.
    """
    count = len(extra)
    settled = progress.is_settled(answer, goal)
    extra, slope_errors, of_f = (
        jnp.pad(v, (0, len(answer.offsets) - count))
        for v in (extra, cuts.slope_errors, cuts.owners == 0)
    )
    slope_errors = jnp.where(answer.offsets < jnp.inf, slope_errors, 0)
    level = jnp.where(settled, _LEVEL * goal.negligible + answer.error, answer.predicted)
    weights = (level / (answer.offsets + extra + level)) ** 2
    weights /= jnp.sum(weights)
    limits = jnp.sqrt(level) * far / jnp.where(influential, goal.horizon, _STRETCH)[:, None]
    rows = [jnp.sqrt(weights / level)[:, None] * answer.vectors, limits]
    triangle = jnp.linalg.qr(jnp.nan_to_num(jnp.concatenate(rows)), mode="r")
    axes = _inverse(triangle)  # they take the unit ball to the ellipsoid
    widest = _spectral_bound(axes)

    typical_error = jnp.sqrt(weights @ slope_errors**2 / level)
    slope = safe_norm(answer.step @ axes)
    # The ellipsoid is symmetric and the cuts are not, so the slope must be small even in it.
    closed = (slope * _STRETCH) ** 2 <= level * SIGNIFICANT / _LEVEL
    closed &= typical_error * widest < _MOST_SLOPE_ERROR
    support = jnp.sum(answer.support.weights > 0, dtype=jnp.int32)
    # The corners of m cuts lie about sqrt(m) times as far out as their ellipsoid.
    reached = slope * jnp.sqrt(support.astype(slope.dtype))
    bound = (reached + answer.mean(slope_errors) * widest) * jnp.sqrt(level)

    widening = jnp.fmin(widest, _STRETCH)
    growth = progress.growth * jnp.where(settled, jnp.maximum(widening, 1) ** 2, 1)
    outlasted = growth * jnp.maximum(goal.size, level) >= _MOST_CONDITION * goal.negligible
    # Where many cuts meet, it takes about as many null steps to find a way down between them.
    outlasted &= progress.testing > _LEAST_TESTING + support // 2
    # A metric that has collapsed sees nothing in any direction, however much it has grown since.
    outlasted &= jnp.max(norm(triangle, axis=0)) * _STRETCH > 1
    error = answer.error + answer.mean(extra)
    passed = settled & (error <= goal.largest_error) & (closed | outlasted)
    inexact = slope_errors[:count] * widening > _MOST_SLOPE_ERROR * jnp.sqrt(level)
    # The ellipsoid of M + I is narrower than both that of M and the metric.
    capped = jnp.concatenate([after(widest, triangle), np.eye(len(far), dtype=far.dtype)])
    capped = jnp.linalg.qr(jnp.nan_to_num(capped), mode="r")
    narrower = _inverse(capped)
    reach = jnp.where(influential, norm(far @ narrower) * jnp.sqrt(level), 0)
    counted = (answer.offsets < jnp.inf) & (of_f | (answer.offsets <= level))
    idle = jnp.where(influential[:, None], 0, divide(far, norm(far)[:, None]))
    spanned = (
        valleys.are_spanning(after(narrower[0, 0], answer.vectors), slope_errors, counted, idle)
        | goal.digitless
    )
    blur = divide(goal.noise, goal.size, jnp.inf)
    return Enclosure(
        sighting=Sighting(spanned, jnp.where(closed, 0, widest), reach, goal.horizon, blur),
        transform=_STRETCH * narrower,
        typical=_STRETCH * jnp.exp(-jnp.mean(jnp.log(abs(jnp.diagonal(capped))))),
        most=_STRETCH * jnp.fmin(widest, 1),
        unreliable=inexact & (typical_error * widening > _MOST_SLOPE_ERROR),
        progress=progress._replace(
            testing=jnp.maximum(progress.testing, settled.astype(jnp.int32)), growth=growth
        ),
        gap=jnp.where(passed, error + goal.noise + jnp.where(closed, bound, level), jnp.inf),
    )
