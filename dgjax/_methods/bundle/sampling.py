"""Where the next sweeps go, and how long their steps are.

A step must change f by far more than the noise, or its quotient is inexact, and by far less than
the predicted decrease, or the sweep crosses a kink. Its change is a share of the prediction,

    fineness = (noise / predicted)^0.4,

which serves at any precision and scale. Once that share is large, trials are spent on checks: one
tests the gradient, and one measures the noise whenever f has stopped falling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dgjax._methods.bundle import axes as axes_of
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, norm, safe_norm, when
from dgjax._numerics.probes import Probes, clip, step_inside
from dgjax._phase.tick import Tick

# Multiples of the step that are tried.
LADDER = 1.0, 0.3, 3.0
# No variable moves by more than this share of its size.
TRUST_RADIUS = 0.4
_POWER = 0.4
_LEAST_SIGNAL_TO_NOISE = 10.0
# The trial that measures the noise lies this near the centre. Steps are at least twice as long.
NUDGE_ULPS = 4.0
# From the step, in units of its length: the first sweep's at most, and the others'.
_OFFSET = 0.25
# Finer sweeps than this hardly ever cross a kink, nor mind if the noise is misjudged.
_SAFE_FINENESS = 1e-5


class Slots(NamedTuple):
    """Which of the trials test the sweep's gradient."""

    check: int  # one of the `LADDER` serves only when the gradient is in doubt
    mirrored: bool  # the next lies opposite, as a given gradient needs

    @staticmethod
    def of(dtype: DTypeLike, gradients: bool) -> "Slots":
        """In float32 every sweep is in doubt."""
        return Slots(len(LADDER) if gradients or dtype == np.float32 else 1, gradients)

    @staticmethod
    def at(tick: Tick) -> "Slots":
        return Slots.of(tick.best_x.dtype, tick.given is not None)

    @property
    def checks(self) -> range:
        return range(self.check, self.check + 1 + self.mirrored)

    @property
    def trials(self) -> int:
        return max(len(LADDER), self.checks.stop)


class Aim(NamedTuple):
    """What the subproblem says of the next step."""

    step: Array  # in the metric's coordinates
    predicted: Array  # decrease
    steepness: Array  # typical norm of the active gradients in the metric


class Sample(NamedTuple):
    """What is needed to read the batch."""

    moves: Array  # (sweeps, n) to each base, in the metric's coordinates
    length: Array  # of the sweeps' steps, in the metric
    signal: Array  # the change expected over one
    noise: Array  # expected in their values
    order: Array | None  # of the axes
    checks_gradient: Array
    checks_noise: Array  # in place of the ladder's last rung


def next_probes(
    tick: Tick,
    root: Array,
    aim: Aim,
    margin: Array,
    noise: Array,
    crossings: Array,
    idle: Array,
    swept: Array | None = None,
    blocked: Array | bool = False,
) -> tuple[Probes, Sample]:
    """Sweeps just off the end of the step, or so far off that f may have changed by `margin`.

    `crossings` grows from 1 while sweeps cross kinks. `idle` counts the ticks since f last fell.
    Unless it is to be `swept`, a given gradient stands in for it. After one that the edge of f's
    domain has `blocked`, it strays by a whole step, so that the metric learns which way that faces.
    """
    x = tick.best_x
    sweeps, n = tick.probes.bases.shape
    dtype = root.dtype
    noise = noise + tick.noise.relative * aim.predicted
    margin = jnp.maximum(jnp.maximum(aim.predicted, margin), _LEAST_SIGNAL_TO_NOISE**2 * noise)
    fineness = (noise / crossings / margin) ** _POWER
    fineness = jnp.maximum(fineness, _LEAST_SIGNAL_TO_NOISE * noise / margin)
    # At a vertex of the model the step can vanish; the sweep must still stand clear of it.
    span = jnp.maximum(norm(aim.step), divide(margin, aim.steepness, jnp.sqrt(margin)))
    length = fineness * jnp.minimum(span, divide(n**0.5 * margin, aim.steepness, jnp.inf))
    offset = jnp.minimum(jnp.sqrt(crossings) * fineness**_POWER, 1)
    offset = jnp.where(blocked, 1 / _OFFSET, offset)
    offsets = _OFFSET * span * jnp.where(np.arange(sweeps) == 0, offset, 1)

    way = root @ aim.step
    draws = random.uniform(tick.key, (sweeps, n), dtype)
    signs = jnp.sign(draws[:, ::-1])
    flips = random.signs(random.fold(tick.key, 1), (2, n), dtype)
    axes = None
    if tick.box is not None:
        below = x + way - tick.box.lower
        above = tick.box.upper - x - way
        at_bound = jnp.minimum(below, above) < (jnp.max(offsets) + length) * safe_norm(root)
        axes = axes_of.of_metric(root, at_bound)
        assert axes.in_metric is not None
        held = axes.by_axis(at_bound)
        inward = jnp.where(axes.by_axis(below < above), 1, -1) * jnp.sign(axes.diagonal)
        draws = jnp.where(held[None], abs(draws) * inward[None], draws) @ axes.in_metric
        flips = jnp.where(held[None], 1, flips)
    moves = aim.step[None] + (offsets / norm(draws))[:, None] * draws
    bases = clip(x[None] + moves @ root.T, tick.box)

    ulps = NUDGE_ULPS * jnp.maximum(tick.noise.spacing, tick.noise.relative)
    least = 2 * jnp.broadcast_to(ulps, (n,))[None] * abs(bases)
    if tick.pieces is not None:  # whose weights need slopes, also where the metric has collapsed
        resolved = _LEAST_SIGNAL_TO_NOISE**2 * noise / tick.gain * tick.lengths
        least = jnp.maximum(least, resolved[None])

    def sweep(_: object) -> tuple[Array, Array]:
        """Its points, and a random mixture of its steps."""
        along = axes or axes_of.of_metric(root, None)
        steps = _steps_along(along, bases, length * signs, least, tick)
        return clip(bases[:, None] + steps, tick.box), flips[1] @ steps[0] / n**0.5

    if swept is None or axes is not None:
        paths, mixture = sweep(None)
    else:  # the axes cost O(n^3), and any mixture will do
        assert tick.probes.paths is not None
        paths, mixture = when(swept, sweep, (tick.probes.paths, root @ flips[1] * length / n**0.5))

    in_doubt = fineness > _SAFE_FINENESS
    checks_noise = in_doubt & (idle % 2 == 1)
    trials = list(x[None] + jnp.asarray(LADDER, dtype)[:, None] * way[None])
    nudge = ulps * jnp.maximum(abs(x), jnp.minimum(tick.lengths / 10, tick.extent)) * flips[0]
    trials[-1] = jnp.where(checks_noise, step_inside(x, nudge, tick.box), trials[-1])
    slot, mirrored = Slots.at(tick)
    in_doubt |= slot == len(trials)
    rung = trials[min(slot, len(trials) - 1)]
    trials[slot : slot + 1] = [jnp.where(in_doubt, bases[0] + mixture, rung)]
    trials += [bases[0] - mixture] * mirrored
    signal = length * aim.steepness / n**0.5
    sample = Sample(moves, length, signal, noise, axes and axes.order, in_doubt, checks_noise)
    return Probes(bases, paths[:, -1], clip(jnp.stack(trials), tick.box), paths), sample


def _steps_along(
    axes: axes_of.Axes, bases: Array, lengths: Array, least: Array, tick: Tick
) -> Array:
    """(sweeps, n, n). Each step moves its own variable by at least `least`, and inside the box."""
    own = jnp.maximum(abs(lengths * axes.diagonal[None]), axes.by_axis(least))
    own *= jnp.sign(lengths)
    if tick.box is not None:
        starts = axes.by_axis(bases)
        own = step_inside(starts, own, type(tick.box)(*map(axes.by_axis, tick.box))) - starts
    return (own / axes.diagonal[None])[..., None] * axes.directions[None]
