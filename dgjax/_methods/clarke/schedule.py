"""DG-Clarke (Algorithm 3): when a stage ends, how the radius shrinks, and when to stop.

Errors in the discrete gradients can make any point look stationary once the radius is small. So
the first stop is not believed: a second pass starts from the widest radius, where gradients are
most accurate, and holds every stage to the final delta. Nor is a short v enough, since it may
be the slope of a long valley: one of those stages must also rule that out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dgjax._methods.clarke.hull import FLATTEST_VALLEY
from dgjax._methods.clarke.scales import Scales
from dgjax._numerics.arrays import first_of, select
from dgjax._phase.tick import Tick, Verdict

# The values in the authors' MATLAB release.
_FIRST_TOLERANCE = 0.1
_LEVEL_STAGES = 3
_SHRINK_RATE = 0.25
# After stages without a serious step, one shrink stands for up to this many.
_MOST_SHRINKS = 8.0
# The final delta is tol to this power: near a solution the gap is far below |v| times |x|.
_FINAL_POWER = 0.8
# v is computed to this many machine epsilons.
_ROUNDING = 30
# Radii, in resolutions: the least to start from, and where gradients become mostly noise.
_COARSEST = 300.0
_FINEST = 30.0
_NEARLY_FINEST = 4 * _FINEST
# The first radius, as a share of the length scale, where f is too flat to have a resolution.
_WIDEST = 100.0


class Stage(NamedTuple):
    number: Array
    tolerance: Array  # epsilon as a share of the length scale, and delta of the slope scale
    shrinks: Array  # how many will follow this stage if it has no serious step
    iterations: Array
    nulls: Array  # in a row
    ticks: Array  # of this pass
    start: Array  # the value at which this pass began
    checking: Array  # an earlier pass has come to a stop
    drowned: Array  # close to the finest radius, v has been lost in the gradients' errors
    enclosed: Array  # a bundle of this checking pass has left no room for a hidden valley
    spread: Array  # of that bundle; see `hull.encloses`


class Evidence(NamedTuple):
    """What the bundle shows; +inf while it is empty."""

    stationarity: Array  # |v|
    variation: Array  # how much f can change within the distance of its gradients
    slope: Array | float = jnp.inf  # their typical norm


def blank(dtype: DTypeLike) -> Stage:
    zero = jnp.int32(0)
    one = jnp.ones((), dtype)
    no = jnp.array(False)
    return Stage(zero, _FIRST_TOLERANCE * one, one, zero, zero, 0 * one, one, no, no, no, one)


def restart(stage: Stage, value: Array, scales: Scales) -> Stage:
    """The first stage of a pass."""
    tolerance = jnp.clip(_COARSEST * scales.resolution / scales.length, _FIRST_TOLERANCE, _WIDEST)
    return blank(value.dtype)._replace(tolerance=tolerance, start=value, checking=stage.checking)


def count(stage: Stage, serious: Array, null: Array) -> Stage:
    return stage._replace(
        ticks=stage.ticks + 1,
        iterations=stage.iterations + (serious | null).astype(jnp.int32),
        nulls=jnp.where(serious, 0, stage.nulls + null.astype(jnp.int32)),
    )


def note(stage: Stage, evidence: Evidence, scales: Scales) -> Stage:
    """Remember if, at a radius near the finest, v would change f by no more than the noise."""
    radius = stage.tolerance * scales.length
    drowned = (radius <= _NEARLY_FINEST * scales.resolution) & (
        evidence.stationarity * radius <= scales.noise
    )
    return stage._replace(drowned=stage.drowned | drowned)


def _final_delta(scales: Scales, tick: Tick) -> Array:
    return tick.tol**_FINAL_POWER * tick.descent / scales.length


def is_over(
    stage: Stage, evidence: Evidence, scales: Scales, tick: Tick, iterations: int | None
) -> Array:
    """Whether DG-MatCSG is done at this radius; `iterations` replaces the test on |v|."""
    if iterations is not None:
        return stage.iterations >= iterations
    delta = jnp.minimum(stage.tolerance, _FIRST_TOLERANCE) * scales.slope
    delta = jnp.where(stage.checking, jnp.minimum(delta, _final_delta(scales, tick)), delta)
    exact = jnp.maximum(FLATTEST_VALLEY / 10, scales.error(stage.tolerance)) * evidence.slope
    delta = jnp.where(may_enclose(stage), jnp.minimum(delta, exact), delta)
    rounding = _ROUNDING * jnp.finfo(delta.dtype).eps * scales.slope
    return (evidence.stationarity <= jnp.maximum(delta, rounding)) | (
        stage.nulls >= _most_nulls(len(tick.best_x))
    )


def largest_error(stage: Stage, scales: Scales) -> Array:
    """Of the gradients of this pass so far, relative to their norm."""
    widest = jnp.maximum(stage.tolerance, _FIRST_TOLERANCE)
    return jnp.maximum(scales.error(stage.tolerance), scales.error(widest))


def may_enclose(stage: Stage) -> Array:
    """Only the widest stages count: later sweeps often cross kinks, which mixes the components."""
    return stage.checking & ~stage.enclosed & (stage.number < _LEVEL_STAGES)


def wants_more_gradients(stage: Stage, n: int) -> Array:
    """Two opposite gradients make v zero, and show nothing of the other directions."""
    return may_enclose(stage) & (stage.number == 0) & (stage.ticks < _most_nulls(n))


def _most_nulls(n: int) -> int:
    """n + 1 gradients can surround zero, so far more null steps than that lead nowhere."""
    return 3 * n + 30


def following(stage: Stage, skips_idle: bool) -> Stage:
    idle = (stage.nulls == stage.iterations) & skips_idle
    number = stage.number + 1
    zero = jnp.int32(0)
    shrunk = stage.tolerance * jnp.exp(-_SHRINK_RATE * jnp.where(idle, stage.shrinks, 1))
    return stage._replace(
        number=number,
        tolerance=jnp.where(number < _LEVEL_STAGES, stage.tolerance, shrunk),
        shrinks=jnp.where(idle, jnp.minimum(2 * stage.shrinks, _MOST_SHRINKS), 1),
        iterations=zero,
        nulls=zero,
    )


def judge(stage: Stage, over: Array, evidence: Evidence, scales: Scales, tick: Tick) -> Array:
    """The `Verdict`. After STUCK the run opens another pass."""
    goal = tick.tol * tick.descent
    stationary = (evidence.stationarity <= _final_delta(scales, tick)) & (
        jnp.maximum(evidence.variation, scales.noise) <= goal
    )
    confirmed = stage.enclosed & (stage.start - tick.best.value <= goal)
    # On a floor every gradient is exactly zero, so there are no errors to distrust. In a narrow
    # stage they may be zero only because the steps are too short to change f.
    confirmed |= (evidence.variation == 0) & (stage.number < _LEVEL_STAGES)
    finest = over & (stage.tolerance * scales.length <= _FINEST * scales.resolution)
    return first_of(
        (stationary & confirmed, Verdict.CERTIFIED),
        (finest & stage.drowned & stage.checking, Verdict.LIMITED),
        (stationary | finest, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )


def advance(stage: Stage, over: Array, verdict: Array, skips_idle: bool) -> Stage:
    stage = select(over, following(stage, skips_idle), stage)
    return stage._replace(checking=stage.checking | (verdict != Verdict.CONTINUE))
