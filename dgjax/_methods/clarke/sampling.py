"""Where a tick takes its discrete gradients, and how it reads them.

The trials are the line search's long steps, then the origin of each sweep. The first origin is
the line search's short step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.clarke.line_search import LONG_TRIALS, Search
from dgjax._methods.clarke.scales import Scales
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.discrete_gradient import sweep_ends, with_secant
from dgjax._numerics.probes import Probes
from dgjax._phase.tick import Tick

# lambda as a share of the radius, as in the authors' MATLAB release.
_OFFSET = 0.1
# A secant that changes a gradient by more than this share has crossed a kink.
_LARGEST_CORRECTION = 0.1


class Samples(NamedTuple):
    gradients: Array  # (k, n); zero where not finite
    quotients: Array  # the same without the secant, which puts f's curvature into one component
    finite: Array
    origins: Array
    reach: Array  # how far each one's probes lie from its origin
    values: Array  # at the line search's steps


def directions(key: Array, k: int, like: Array) -> Array:
    """k unit vectors: hypercube vertices, blended with rows of a random reflection."""
    n = len(like)
    dtype = like.dtype
    draws = random.uniform(key, (k + 1, n), dtype)
    mirror = draws[0] / norm(draws[0])
    vertices = jnp.sign(draws[1:])
    axes = (key + jnp.arange(k, dtype=key.dtype)) % n
    basis = (axes[:, None] == jnp.arange(n, dtype=key.dtype)[None]).astype(dtype)
    # The vertex is the longer part, so the two never cancel.
    blend = vertices / n**0.5 + (basis - 2 * mirror[axes, None] * mirror[None]) / 2
    return blend / norm(blend)[:, None]


def probes(x: Array, search: Search, radius: Array, scales: Scales, tick: Tick) -> Probes:
    sampled = directions(tick.key, len(tick.probes.bases), x)
    line = x[None] + search.steps[:, None] * search.direction[None]
    # Further origins lean towards the search direction, where the kinks that block it are.
    around = search.direction[None] + sampled[1:]
    origins = jnp.concatenate([line[:1], x[None] + radius * divide(around, norm(around)[:, None])])
    # Rounding errs by resolution / step, and a sweep meets a kink with a chance of step / radius.
    step = jnp.sqrt(jnp.minimum(scales.resolution, radius)) * jnp.sqrt(radius)
    bases = origins + jnp.maximum(_OFFSET * radius, step) * sampled
    spacing = jnp.broadcast_to(tick.noise.spacing, bases.shape)
    ends = sweep_ends(bases, jnp.copysign(step, sampled), spacing)
    return Probes(bases, ends, jnp.concatenate([line[1:], origins]))


def read(tick: Tick) -> Samples:
    """The discrete gradients of a tick. A survey has no origins, and gives bare quotients."""
    batch, values = tick.probes, tick.readings.value
    swept, trials = batch.split(values)
    origins = jnp.where(tick.first, batch.bases, batch.trials[LONG_TRIALS:])
    offsets = batch.bases - origins
    quotients = batch.quotients(values)
    gradients = with_secant(quotients, offsets, swept[:, 0] - trials[LONG_TRIALS:])
    # Across a kink the result is no subgradient of anything near, and could fake stationarity.
    bent = norm(gradients - quotients) > _LARGEST_CORRECTION * norm(quotients)
    gradients = jnp.where(bent[:, None], quotients, gradients)
    finite = jnp.isfinite(norm(gradients))
    return Samples(
        jnp.where(finite[:, None], gradients, 0),
        jnp.where(finite[:, None], quotients, 0),
        finite,
        origins,
        norm(offsets) + norm(batch.ends - batch.bases),
        jnp.roll(trials[: LONG_TRIALS + 1], 1),
    )
