"""The length over which each variable changes f as much as any other, so that units do not matter.

Each variable is probed alone, on alternate sides of x. The last two probes give a slope s and a
curvature c, and the length l solves

    s l / 10 + c l^2 / 2 = gain,

where the gain is the largest fall that one variable has brought. The slope counts for little, since
it depends on where x happens to be. With constraints, one probe is enough:
l is the length that changes a typical one by the gain.

Steps grow or shrink ever faster until they are near that, so the first may be off by any factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics import random
from dgjax._numerics.arrays import divide, safe_norm, select
from dgjax._numerics.probes import Box, Probes, clip, step_inside
from dgjax._numerics.widening import wider
from dgjax._phase.scales import Lengths

# Relative to the variable, as in Nelder and Mead's simplex. Longer ones jump into other basins.
FIRST_STEP = 0.05
_SLOPE_WEIGHT = 0.1
# A step is rescaled by at most this in a round, or by the square of what it was in the last one.
# A parabola is trusted this far from its probes.
_MOST_RESCALING, _MOST_EXTRAPOLATION = 1e3, 50.0
# A round counts for only one part while some step is still on its way through the dtype's range.
_PARTS, _MOST_ROUNDS = 4, 7
# The gain is at least so many ulps of f, and this share of f if that has shown no bend.
_LEAST_ULPS, _LEAST_LINEAR_GAIN = 3000.0, 1e-4


class Calibration(NamedTuple):
    rounds_left: Array  # in parts; probing goes on while this is positive
    x: Array
    sizes: Array  # of the variables before any probe; zero where x gives no hint
    steps: Array  # of the next round; zero for a variable without influence
    last_steps: Array
    last_changes: Array  # in f
    best_fall: Array
    gain: Array

    @property
    def active(self) -> Array:
        return self.rounds_left > 0

    @property
    def searching(self) -> Array:
        """The variables whose next step is far beyond any size that they were thought to have."""
        return self.active & (abs(self.steps) > _MOST_RESCALING * jnp.maximum(self.sizes, 1))


def begin(x: Array, sizes: Array, key: Array) -> Calibration:
    steps = FIRST_STEP * or_one(sizes) * random.signs(key, x.shape, x.dtype)
    zeros = jnp.zeros_like(x)
    rounds = jnp.int32(_PARTS * _MOST_ROUNDS)
    return Calibration(rounds, x, sizes, steps, zeros, zeros, zeros[0], zeros[0])


def probes(
    calibration: Calibration, batch: tuple[int, int], box: Box | None, guess: Array | None = None
) -> Probes:
    """Each variable's step alone. The trials move all at once, to the side that looks lower.

    A `guess` other than x takes the place of the last.
    """
    sweeps, trials = batch
    x = calibration.x
    ends = step_inside(x, calibration.steps, box)
    # A bound can turn a step back onto the last one, and a parabola needs two.
    ends = jnp.where((ends - x) * calibration.last_steps > 0, (x + ends) / 2, ends)
    downhill = jnp.where(calibration.last_changes < 0, calibration.last_steps, ends - x)
    downhill = jnp.where(calibration.searching, 0, downhill)
    shares = np.arange(1, trials + 1) / trials / len(x) ** 0.5
    star = jnp.where(np.eye(len(x), dtype=bool), ends[None], x[None])
    points = clip(x[None] + jnp.asarray(shares, x.dtype)[:, None] * downhill[None], box)
    if guess is not None:
        points = points.at[-1].set(jnp.where(jnp.all(guess == x), points[-1], guess))
    return Probes(
        jnp.broadcast_to(x, (sweeps, len(x))),
        jnp.broadcast_to(ends, (sweeps, len(x))),
        points,
        jnp.broadcast_to(star, (sweeps, *star.shape)),
    )


class _Round(NamedTuple):
    """What the probes so far say of each variable."""

    value: Array  # of f at x
    fall: Array  # to the lowest probe of this round
    changes: Array  # in f, with those in a typical constraint, over this round's steps
    response: Array  # the largest finite change that still counts
    finite: Array  # all those changes were

    @property
    def responds(self) -> Array:
        return self.response > 10 * jnp.finfo(self.value.dtype).eps * abs(self.value)


def _read(calibration: Calibration, swept: Array, constraints: Array) -> _Round:
    """`swept` holds f at x, then at each variable's probe; so do the `constraints`."""
    value = swept[0]
    changes = swept[1:] - swept[0]
    seen = abs(jnp.stack([changes, calibration.last_changes]))
    if constraints.shape[1]:
        changes = _with_constraints(changes, constraints)
        seen = changes[None]
    finite = seen < jnp.inf
    response = jnp.max(jnp.where(finite, seen, 0), axis=0)
    return _Round(value, value - jnp.min(swept[1:]), changes, response, jnp.all(finite, axis=0))


def _with_constraints(changes: Array, constraints: Array) -> Array:
    """Add those of a typical constraint, once each is scaled to change as much as f does."""
    moved = jnp.where(constraints[:1] > -jnp.inf, constraints[1:] - constraints[:1], 0)
    every = jnp.concatenate([changes[:, None], moved], axis=1)
    sizes = _root_mean_square(jnp.where(jnp.isfinite(every), every, 0).T)
    typical = or_one(sizes[0]) * _root_mean_square(moved / or_one(sizes[1:])[None])
    # A step that is lost beside the worst violation has shown nothing, and must grow.
    worst = jnp.argmax(constraints[0])
    blur = jnp.finfo(changes.dtype).eps ** 0.5 * constraints[0, worst]
    is_lost = jnp.max(abs(moved[:, worst])) < blur
    return jnp.where(is_lost, 0, _root_mean_square(jnp.stack([changes, typical], axis=1)))


def _joint_gain(seen: _Round, fall: Array, sized: Array) -> Array:
    """A guess at what the variables can gain together, for a kink where none gains alone.

    A probe may have risen by any amount, so f limits the guess, unless f is as good as zero. Only
    variables that x has `sized` can show that.
    """
    guess = _SLOPE_WEIGHT * _geometric_mean(seen.response, seen.responds)
    whole = abs(seen.value) + fall
    least = jnp.min(jnp.where(seen.responds & sized, seen.response, jnp.inf))
    is_zero = whole <= jnp.where(least < jnp.inf, least, 0) * jnp.finfo(whole.dtype).eps ** 0.5
    return jnp.where(is_zero, guess, jnp.minimum(guess, whole))


def _least_gain(calibration: Calibration, seen: _Round, steps: Array) -> Array:
    """Enough to stand clear of rounding, and more while f is linear over all the probes."""
    last = divide(calibration.last_changes * steps, calibration.last_steps, jnp.inf)
    straight = abs(seen.changes - last) <= abs(seen.changes) / 10
    linear = jnp.all(straight | ~seen.responds) & jnp.all(seen.finite)
    wanted = jnp.minimum(_LEAST_LINEAR_GAIN * abs(seen.value), _MOST_RESCALING * calibration.gain)
    rounding = _LEAST_ULPS * jnp.finfo(steps.dtype).eps * abs(seen.value)
    return jnp.maximum(rounding, jnp.where(linear, wanted, 0))


def _searched(calibration: Calibration, seen: _Round, taken: Array, size: Array) -> Array:
    """The next steps of variables that have been moved further than they are large, in vain.

    One that then changes f by far more than its last step allows has met a distant kink or
    overflowed, and has no influence here.
    """
    last, value = abs(calibration.last_steps), abs(seen.value)
    blur = 10 * jnp.finfo(value.dtype).eps * value
    change = jnp.minimum(abs(seen.changes), jnp.sqrt(abs(seen.changes)) * jnp.sqrt(value))
    was_silent = (last > size) & (taken > last) & (abs(calibration.last_changes) <= blur)
    distant = was_silent & ~(change * (last / taken) <= _MOST_RESCALING * blur)
    silent = ~seen.responds & seen.finite & (taken > size)
    return jnp.where(distant, 0, jnp.where(silent, wider(taken, size, value), jnp.nan))


def advance(
    calibration: Calibration,
    probed: Probes,
    values: Array,
    constraints: Array,
    spacing: Array,
    fall: Array,
    lowest: Array | None = None,
) -> tuple[Calibration, Lengths]:
    """Take in one round of `probes`, with the `values` of f and the `constraints`.

    `fall` is that of f since x0, to the `lowest` point. Without that point, no variable is moved
    further than a thousand times its size.
    """
    values, constraints = (probed.split(rows)[0][0] for rows in (values, constraints))
    seen = _read(calibration, values, constraints)
    steps = probed.ends[0] - probed.bases[0]
    constrained = constraints.shape[1] > 0
    last = calibration.last_steps
    first = jnp.all(last == 0)
    taken = abs(steps)
    best_fall = jnp.maximum(calibration.best_fall, seen.fall)
    guess = _joint_gain(seen, fall, calibration.sizes > 0)
    gain = jnp.maximum(best_fall, jnp.where(first, guess, jnp.minimum(guess, calibration.gain)))
    gain = jnp.maximum(gain, _least_gain(calibration, seen, steps))
    if constrained:
        rescaling = jnp.nan_to_num(gain / seen.changes)
    else:
        before = calibration.last_changes / gain, last / steps
        rescaling = jnp.where(first, 1, jnp.nan_to_num(_due_length(seen.changes / gain, *before)))
    # With constraints there is no second round, and a cap would leave lengths in proportion to x.
    most = jnp.where(constrained & seen.responds, _MOST_RESCALING**2, _MOST_RESCALING)
    pace = divide(steps, last, 1.0) ** 2
    least = jnp.clip(pace, jnp.finfo(gain.dtype).eps ** 4, 1 / _MOST_RESCALING)
    most = jnp.maximum(most, jnp.where(seen.responds, pace, 0))
    far = (rescaling < least) | (rescaling > most)
    rescaling = jnp.clip(rescaling, least, most)
    due = jnp.maximum(taken * rescaling, 8 * spacing * abs(calibration.x))

    size = jnp.maximum(calibration.sizes, 1)
    searched = _searched(calibration, seen, taken, size)
    searching = ~jnp.isnan(searched)
    due = jnp.where(searching, 0 if lowest is None else searched, due)
    idle = (due == 0) | (steps == 0)
    held_by_bounds = (rescaling > 1) & (taken < abs(calibration.steps) / 3)
    near = abs(jnp.log(due / taken)) < jnp.log(_MOST_EXTRAPOLATION)
    near |= constrained & seen.responds & (rescaling > 1)
    unsettled = ~(near | idle | held_by_bounds)
    due = jnp.where(idle, 0, jnp.where(held_by_bounds, taken, due))
    judged = constrained | ~first
    left = calibration.rounds_left
    advanced = calibration._replace(
        rounds_left=jnp.where(
            judged & ~unsettled.any(), 0, left - jnp.where(jnp.any(unsettled & far), 1, _PARTS)
        ),
        steps=-jnp.sign(steps) * due,
        last_steps=steps,
        last_changes=seen.changes,
        best_fall=best_fall,
        gain=gain,
    )
    each = jnp.where(idle | (searching & ~held_by_bounds), FIRST_STEP * size, due)
    rises = jnp.where((due != 0) & (abs(seen.changes) < jnp.inf), abs(seen.changes), 0)
    lengths = Lengths(each, gain, rises, taken, best_fall)
    if lowest is None:
        return advanced, lengths
    # A rate has no influence until its amplitude has left zero, so a search begins from there.
    early = left >= _PARTS * (_MOST_ROUNDS - (not constrained))
    moves = early & judged & jnp.any(unsettled & ~seen.responds & seen.finite) & (best_fall > 0)
    moved = advanced._replace(
        x=lowest,
        steps=jnp.where(seen.responds, advanced.steps, -steps),
        last_steps=0 * steps,
        last_changes=0 * steps,
    )
    moves &= jnp.any((calibration.sizes == 0) & seen.responds)
    return select(moves, moved, advanced), lengths


def _due_length(change: Array, last_change: Array, last_step: Array) -> Array:
    """The length l, in units of the latest step; changes are in units of the gain."""
    last_slope = last_change / last_step
    bend = (change - last_slope) / (1 - last_step)
    slope = jnp.where(abs(last_step) > 1, change - bend, last_slope - bend * last_step)
    slope = _SLOPE_WEIGHT * abs(slope)
    length = 2 / (slope + jnp.sqrt(slope**2 + 4 * abs(bend)))
    # Whatever a parabola through a steep wall says, a probe that changed f little was not too long.
    probes = abs(jnp.stack([1 + 0 * last_step, last_step]))
    changes = jnp.stack([change, last_change])
    harmless = jnp.max(probes / jnp.maximum(abs(changes), 1), axis=0)
    return jnp.fmax(length, harmless)


def _root_mean_square(rows: Array) -> Array:
    """Of each row, safe from overflow; +inf for one that is not finite."""
    mean = safe_norm(rows) / rows.shape[1] ** 0.5
    return jnp.where(jnp.isnan(mean), jnp.inf, mean)


def or_one(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, 1)


def _geometric_mean(values: Array, mask: Array) -> Array:
    """1 for no values."""
    logarithms = jnp.log(jnp.where(mask, values, 1))
    return jnp.exp(jnp.sum(logarithms) / jnp.maximum(jnp.sum(mask, dtype=values.dtype), 1))
