"""The noise in f, measured along a short line with steps that widen until they rise above it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics import random
from dgjax._numerics.arrays import power_of_two
from dgjax._numerics.noise import ROUNDING_LIMIT, Line, line_positions
from dgjax._numerics.probes import Box, Probes, clip, step_inside

# A step is wide enough when it changes f by this many times the noise.
_SIGNAL_TO_NOISE = 10.0
# Probes wider than this many times max(1, |x|) no longer describe the neighbourhood of x.
_WIDEST = 20.0
_MOST_FAILURES = 8
# Noise that asks for wider steps than this leaves no use for gradients.
_COARSE = 3e-4


class Survey(NamedTuple):
    width: Array  # of a step, relative to the extent of x
    failures: Array  # batches that met non-finite values
    noise: Array  # from the narrowest probes that saw f change; negative until then
    quantised: Array


class Findings(NamedTuple):
    changed: Array  # f did, in this batch
    resolved: Array  # by enough for the method to start from it
    flat: Array  # not even the widest probes changed f
    blocked: Array  # f is not finite around x
    noisy: Array  # by more than rounding explains
    coarse: Array  # so much that only wide probes show its slope


def narrowest(spacing: Any) -> Any:
    """Some hundreds of float32 ulps, or millions of float64's: enough for a usable quotient."""
    return np.max(spacing) ** 0.6


def begin(spacing: Any, dtype: Any) -> Survey:
    width = jnp.asarray(narrowest(spacing), dtype)
    return Survey(width, jnp.int32(0), -jnp.ones_like(width), jnp.array(False))


def probes_near(
    x: Array,
    extent: Array,
    survey: Survey,
    batch: tuple[int, int],
    box: Box | None,
    key: Array,
    repeats: Array,
) -> Probes:
    """Sweeps just off x, with the trials on the line from the first one's base to its end.

    If it `repeats`, they start at x itself.
    """
    sweeps, trials = batch
    shape = (max(sweeps, 1), len(x))
    draws = random.uniform(key, shape, x.dtype)
    # Where f is finite on one side of x only, that side is most often an orthant.
    heading = jnp.where(survey.failures % 3 == 1, 1, -1).astype(x.dtype)
    draws = jnp.where(survey.failures % 3 == 0, draws, heading * jnp.abs(draws))
    # Far more than a step, so that a kink at x is seldom crossed.
    offset = jnp.where(repeats, 0, jnp.maximum(jnp.sqrt(survey.width), survey.width))
    bases = clip(step_inside(x[None], offset * extent[None] * draws, box), box)
    ends = step_inside(bases, survey.width * extent[None] * jnp.sign(draws), box)
    positions = jnp.asarray(line_positions(sweeps, trials), x.dtype)
    line = bases[:1] + positions[:, None] * (ends[:1] - bases[:1])
    return Probes(bases[:sweeps], ends[:sweeps], line)


def assess(
    survey: Survey, seen: Line, finite: Array, extent: Array, terms: Array
) -> tuple[Survey, Findings]:
    """Accept a batch, or set up a wider one.

    `terms` is the size of those in f.
    """
    changed = finite & (seen.signal > 0)
    first = changed & (survey.noise < 0)
    noise = jnp.where(first, seen.noise, survey.noise)
    quantised = survey.quantised | (finite & seen.quantised)
    widest = survey.width * jnp.minimum(jnp.max(extent), 1) >= _WIDEST
    resolved = changed & ((seen.signal >= _SIGNAL_TO_NOISE * noise) | widest)
    wider = jnp.minimum(100 * survey.width, jnp.maximum(jnp.sqrt(survey.width), 4 * survey.width))
    width = jnp.where(finite, jnp.where(resolved, survey.width, wider), survey.width / 2)
    failures = survey.failures + (~finite).astype(jnp.int32)
    exhausted = failures > _MOST_FAILURES
    level = (noise < 0) & quantised
    flat, blocked = level & ((finite & widest) | exhausted), exhausted & ~level
    noisy = noise > ROUNDING_LIMIT * terms
    coarse = changed & noisy & (survey.width >= _COARSE) & (quantised | ~resolved | widest)
    findings = Findings(changed, resolved, flat, blocked, noisy, coarse)
    return Survey(width, failures, noise, quantised), findings


def unit_for(spread: Array, value: Array) -> Array:
    """What values are divided by, so that no square of a slope overflows or underflows."""
    size = jnp.where((spread > 0) & (spread < jnp.inf), spread, jnp.abs(value))
    return power_of_two(jnp.where((size > 0) & (size < jnp.inf), size, 1))
