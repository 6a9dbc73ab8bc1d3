"""Whether f rises in every direction around the centre, or a valley or a plateau leads away.

A metric that is far too small along a valley hides its slope from the stopping test. Every gradient
is then nearly at right angles to the valley. So the metric is trusted once the gradients, as unit
vectors in it, span the space by more than their errors could. Most runs show that with the cuts
that they have at their first test. In any other, the tests go on stretching the open direction,
until f falls along it, or rises, or is flat for as far as rounding lets it be followed.

A variable that is then left loose is moved far outward. If f does not rise, the variable has lost
its influence or is running away, and the point is no minimiser.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import divide, first_of, largest, norm
from dgjax._numerics.probes import clip
from dgjax._phase.tick import Tick

# A gradient counts for less once its error exceeds one part in so many.
_ACCURACY = 10.0
# The least singular value of the unit gradients must exceed this, and so many times their errors.
_SPREAD, _CLEARANCE = 0.3, 6.0
# Both hold up to so many variables. With more, random unit vectors have a smaller least singular
# value, and in float32 even a round bowl leaves it no more than the least clearance.
_FEW, _LEAST_CLEARANCE = 4, 2.0
# An ellipsoid no wider than this, in the metric, has cuts on all sides.
_ROUND = 3.0
# With more rounding than this share of f, a flat direction may hide a slope that the data show.
_FINE = 1e-10
# A variable is loose if f stays level over this share of its size. It is then moved so many sizes.
_LOOSE, _OUTWARD = 0.1, 100.0
# Ticks of testing, for each variable, after which a direction is left open.
_PATIENCE = 25


class Ground(enum.IntEnum):
    """What is known of the ground around the centre."""

    UNKNOWN = 0
    DOUBTED = 1  # the cuts of a test have left a direction open
    BOWL = 2  # f rises in every direction, or is flat without end
    OPEN = 3  # rounding hides whether it does


def are_spanning(vectors: Array, errors: Array, counted: Array, known: Array) -> Array:
    """Of the gradients in the metric that are `counted`. The rows of `known` need no gradient."""
    shares = jnp.where(counted, divide(1, norm(vectors) + _ACCURACY * errors), 0)
    units = jnp.nan_to_num(jnp.concatenate([shares[:, None] * vectors, known]))
    easing = min(_FEW / units.shape[1], 1) ** 0.5
    clearance = _CLEARANCE
    spread = easing * _SPREAD
    if units.dtype == np.float32:
        clearance = max(easing * _CLEARANCE, _LEAST_CLEARANCE)
    least = jnp.maximum(clearance**2 * jnp.sum((shares * errors) ** 2), spread**2)
    shifted = units.T @ units - least * np.eye(units.shape[1], dtype=units.dtype)
    return jnp.isfinite(jnp.linalg.cholesky(shifted)).all()


class Sighting(NamedTuple):
    """What one test shows."""

    spanned: Array
    widest: Array  # axis of its ellipsoid, in the metric
    reach: Array  # of that along each variable with influence, in its sizes
    horizon: Array  # the most that it can reach
    blur: Array  # the rounding of f, relative to its size


def after_test(ground: Array, seen: Sighting, passed: Array, testing: Array) -> Array:
    """A run that is still converging is not disturbed: doubts wait until f has stopped falling."""
    n = len(seen.reach)
    is_round = seen.widest < _ROUND
    is_flat = jnp.max(seen.reach) > seen.horizon / 10
    return first_of(
        (ground > Ground.DOUBTED, ground),
        (seen.spanned | (is_round & (~is_flat | (seen.blur < _FINE))), Ground.BOWL),
        (
            ground == Ground.UNKNOWN,
            first_of((passed | (testing > 4 + n // 2), Ground.DOUBTED), otherwise=ground),
        ),
        (is_round | (testing > _PATIENCE * (n + 10)), Ground.OPEN),
        otherwise=ground,
    )


def outward(tick: Tick, is_dead: Array, reach: Array) -> tuple[Array, Array]:
    """A trial, and whether there is any. A variable `is_dead` if it has no slope.

    Variables that run away together keep their ratios, so all are moved in proportion.
    """
    loose = tick.influential & (is_dead | (tick.grown & (reach > _LOOSE)))
    loose = jnp.where(jnp.any(loose & is_dead), loose & is_dead, loose)
    away = jnp.copysign(jnp.where(is_dead, tick.sizes, tick.extent), tick.best_x - tick.origin)
    return clip(tick.best_x + jnp.where(loose, _OUTWARD * away, 0), tick.box), loose.any()


def is_lost(tick: Tick, centre: Array, margin: Array) -> Array:
    """Whether this batch's first trial went `outward` from the `centre`, and f did not rise."""
    sizes = jnp.maximum(abs(centre - tick.origin), 10 * tick.lengths)
    went = largest((tick.probes.trials[0] - centre) / sizes) > _OUTWARD / 10
    return went & (tick.probes.split(tick.readings.value)[1][0] <= tick.best.value + margin)
