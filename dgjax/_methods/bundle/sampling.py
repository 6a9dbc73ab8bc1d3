"""Where the next sweeps go, and how long their steps are.

A step must change f by far more than the noise, or its quotient is inexact, and by far less than
the predicted decrease, or the sweep crosses a kink. The geometric mean of the two serves at any
precision and scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle.style import Style
from dgjax._methods.protocol import Tick
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.probes import Probes, clip, step_inside

_LEAST_SIGNAL_TO_NOISE = 10.0
_LEAST_ULPS = 8.0
# Offsets from the step, in units of its length: the first sweep's at most, and the others'.
_LARGEST_OFFSET = 0.3
_SCATTER = 0.5
# Each crossing shortens the steps and widens the offset; a third of the sweeps may cross.
_ON_CROSSING, _ON_CLEAN, _MOST_CARE = 2.0, 0.8, 100.0
_WITNESS_TOLERANCE = 0.1


class Aim(NamedTuple):
    """What the subproblem says of the next step."""

    step: Array  # in the metric's coordinates
    predicted: Array  # decrease
    slopes: Array  # typical size of the active gradients, by variable
    steepness: Array  # their typical norm in the metric


class Sample(NamedTuple):
    move: Array  # to the first sweep's base, in the metric's coordinates
    blur: Array  # relative error to expect in the quotients
    care: Array  # grows while sweeps cross kinks


def crossed_kink(tick: Tick, gradient: Array) -> Array:
    """Whether the first sweep's gradient fails to predict the witness, which is the last trial."""
    values, base = tick.readings.value, tick.probes.bases[0]
    terms = gradient * (tick.probes.trials[-1] - base)
    noise = len(base) ** 0.5 * tick.noise.level(values[0], gradient, base)
    return jnp.abs(values[-1] - values[0] - terms.sum()) > _WITNESS_TOLERANCE * norm(terms) + noise


def adapt_care(care: Array, crossed: Array) -> Array:
    return jnp.clip(jnp.where(crossed, _ON_CROSSING * care, _ON_CLEAN * care), 1, _MOST_CARE)


def next_probes(
    tick: Tick,
    style: Style,
    root: Array,
    widths: Array,
    aim: Aim,
    noise: Array,
    care: Array,
    within: Array,
) -> tuple[Probes, Sample]:
    """Sweeps just off the end of the step, or as far along it as `within` allows."""
    x, shape, dtype = tick.best_x, tick.probes.bases.shape, root.dtype
    noise = noise + tick.noise.relative * aim.predicted
    margin = jnp.maximum(aim.predicted, noise)
    signal = jnp.maximum(jnp.sqrt(noise / care) * jnp.sqrt(margin), _LEAST_SIGNAL_TO_NOISE * noise)
    fineness = divide(signal, margin, 1.0)
    # At a vertex of the model the step can vanish; the sweep must still stand clear of it.
    span = jnp.maximum(norm(aim.step), divide(margin, aim.steepness))

    offset = jnp.minimum(style.offset * jnp.sqrt(care) * fineness**0.4, _LARGEST_OFFSET)
    offsets = span * jnp.where(np.arange(shape[0]) == 0, offset, _SCATTER)
    draws = random.uniform(tick.key, shape, dtype)
    moves = aim.step + (offsets / norm(draws))[:, None] * draws
    ways = jnp.concatenate([aim.step[None], moves]) @ root.T
    shortening = jnp.minimum(1, divide(within, norm(ways[1]), 1.0))
    bases = clip(x + shortening * ways[1:], tick.box)

    steps = jnp.minimum(divide(signal, aim.slopes, jnp.inf), fineness * span * jnp.sqrt(widths))
    ulps = _LEAST_ULPS * jnp.maximum(tick.noise.spacing, tick.noise.relative)
    steps = jnp.maximum(
        steps, ulps * jnp.maximum(jnp.abs(bases), jnp.finfo(dtype).eps * tick.extent)
    )
    ends = step_inside(
        bases, steps * random.signs(random.fold(tick.key, 1), shape, dtype), tick.box
    )

    trials = x + jnp.asarray(style.ladder, dtype)[:, None] * ways[0]
    if style.witnessed:
        flips = random.signs(random.fold(tick.key, 2), x.shape, dtype)
        witness = step_inside(bases[0], (ends[0] - bases[0]) * flips / 2, tick.box)
        trials = jnp.concatenate([trials, witness[None]])
    sample = Sample(shortening * moves[0], divide(noise, signal, 1.0), care)
    return Probes(bases, ends, clip(trials, tick.box)), sample
