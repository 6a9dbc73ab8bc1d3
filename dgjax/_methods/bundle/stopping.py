"""The stopping test, and the two nudges that make it decidable.

With V the fall in f near x and L the extent of x, a point is certified when the predicted decrease
is at most tol * V, the aggregate gradient is at most sqrt(tol) * V / 10L, and every cut in it
was taken within 20 sqrt(tol) * L. Once the first holds, the metric is inflated until the second
does, since a small metric would hide a slope. Far cuts are lowered until near ones replace them,
since on a nonconvex f a stale cut can fake stationarity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.sampling import Aim
from dgjax._methods.protocol import Tick, Verdict, first_of
from dgjax._numerics.arrays import divide, norm

_SLOPE = 0.1
# A valley this steep, relative to V / L, can still hide a gap that matters at any default tol.
_STEEPEST_STATIONARY = 2e-4
_RADIUS = 10.0
_LEAST_INFLATION, _MOST_INFLATION = 4.0, 100.0
_FIRST_LOWERING, _LOWERING_GROWTH, _LOWERING_MEMORY = 100.0, 4.0, 0.9
# Inexact gradients can surround zero by their errors alone, so blurrier ones certify nothing.
_MOST_BLUR = 3e-3
_NOISE_MARGIN = 3.0
_CANCELLATION = 0.01


class Settling(NamedTuple):
    inflation: Array  # wanted of the metric at the next tick, or 0
    lowering: Array  # of cuts far outside the radius
    mark: Array  # the value after the last fall that mattered
    idle: Array  # ticks since then
    quiet: Array  # those of them that predicted nothing that matters


class Evidence(NamedTuple):
    """The aggregate of the cuts that have weight."""

    gradient: Array
    radius: Array
    blur: Array


def radius(tick: Tick) -> Array:
    return _RADIUS * jnp.sqrt(tick.tol) * jnp.max(tick.extent)


def lowering(settling: Settling, tick: Tick, distances: Array) -> Array:
    outside = jnp.maximum(1 - divide(radius(tick), distances, 1.0), 0)
    return jnp.where(tick.opening, 0, settling.lowering * outside)


def sampling_radius(settling: Settling, tick: Tick) -> Array:
    """While far cuts are being replaced, new ones must be near."""
    replacing = ~tick.opening & (settling.lowering > tick.tol * tick.descent / 10)
    return jnp.where(replacing, radius(tick), jnp.inf)


def judge(
    settling: Settling, tick: Tick, aim: Aim, found: Evidence, noise: Array, steps: Array
) -> tuple[Settling, Array]:
    """The next nudges and the verdict; `steps` are those of the next sweep."""
    n, goal = len(steps), tick.tol * tick.descent
    slope = jnp.maximum(
        10 * tick.tol, jnp.minimum(_SLOPE * jnp.sqrt(tick.tol), _STEEPEST_STATIONARY)
    )
    matters = jnp.maximum(goal, _NOISE_MARGIN * noise)
    settled = aim.predicted <= matters
    level = norm(found.gradient) * jnp.max(tick.extent) <= slope * tick.descent
    near = found.radius <= 2 * radius(tick)
    certified = settled & level & near & (noise <= goal)

    inflation = jnp.clip(
        divide(_NOISE_MARGIN * matters, aim.step @ aim.step, jnp.inf),
        _LEAST_INFLATION,
        _MOST_INFLATION,
    )
    held = jnp.where(tick.opening, 0, settling.lowering)
    raised = jnp.maximum(_LOWERING_GROWTH * held, _FIRST_LOWERING * matters)
    fell = tick.opening | (tick.best.value < settling.mark - matters)
    drowned = aim.predicted <= _NOISE_MARGIN * matters
    settling = Settling(
        inflation=jnp.where(settled & ~level, inflation, 0),
        lowering=jnp.where(settled & ~near, raised, _LOWERING_MEMORY * held),
        mark=jnp.where(fell, tick.best.value, settling.mark),
        idle=jnp.where(fell, 0, settling.idle + 1),
        quiet=jnp.where(fell, 0, settling.quiet + drowned.astype(jnp.int32)),
    )

    # Collecting the cuts of one vertex can take some multiple of n null steps.
    patience = 10 + n // 2
    resolution = jnp.maximum(noise * n**0.5, _CANCELLATION * norm(aim.slopes * steps))
    unresolved = (
        (settling.quiet > patience) & drowned & (norm(found.gradient * steps) <= resolution)
    )
    stuck = (settling.idle > 3 * n + 30) | (settling.quiet > 2 * patience)
    verdict = first_of(
        (certified & (found.blur <= _MOST_BLUR), Verdict.CERTIFIED),
        (certified | unresolved, Verdict.LIMITED),
        (stuck, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )
    return settling, verdict
