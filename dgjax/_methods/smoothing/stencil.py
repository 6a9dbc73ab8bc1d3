"""Newton's method on f as it looks through wide, mirrored probes.

A tick evaluates x and x +- a_i, for n axes a_i that are turned at random each time. Each pair gives

    slope_i = (f(x + a_i) - f(x - a_i)) / 2,    rise_i = (f(x + a_i) + f(x - a_i)) / 2 - f(x).

The axes are rescaled until all rises are at one level, as in Glasmachers and Krause's (2020) HE-ES,
and get a BFGS update. The Hessian is then twice the level, so the step is -slope / (2 level).
Off a kink the probes see no rise at all, so a trust region limits the step.

The probes narrow while steps are short, as in implicit filtering (Kelley, 2011), but stay wide
enough for the slopes to show above the noise. Once f stops falling, the window of the trail grows,
and steps and probes shrink with it: stochastic approximation, with Polyak's averaging.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from dgjax._methods.bundle.metric import secant
from dgjax._methods.smoothing.protocol import Observation, Smoother
from dgjax._methods.smoothing.step import Projected, project
from dgjax._methods.subspace.walk import root_mean_square
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, largest, select
from dgjax._numerics.lapack import after
from dgjax._numerics.probes import clip

# Steps, per axis and in its units: the probes narrow under the first, and none exceeds the second.
_DUE_STEP, _LONGEST_STEP = 0.45, 1.5
# The trust radius, in those units: its least, and its change after a rise in f and otherwise.
_LEAST_RADIUS, _CONTRACTION, _EXPANSION = 0.3, 0.5, 1.3
# No probe or step moves a variable by more than this share of its size.
_REACH = 0.3
# The probes widen unless the slopes' variance is this many times what the noise alone gives.
_EXCESS_VARIANCE = 1.4
# The power to which either ratio changes their width, and its largest change in a tick.
_WIDTH_GAIN, _MOST_WIDENING = 0.2, 1.6
# Their width falls as this power of the window, which trades the bias of smoothing against noise.
_NARROWING = 0.85
# The curvature along an axis moves this far towards what was seen, and falls to at least that.
_SHAPE_GAIN, _LEAST_CURVATURE = 0.7, 0.65
# The squared error of a step, per axis, that kinks and third derivatives bring.
_MISFIT = 0.15
# A rise under this share of half the slopes, or of the noise, counts as that share.
_LEAST_RISE = 0.3
# A probe that rises this many times more than most has met a barrier, as has a non-finite one.
_BARRIER = 1e4
# The window covers this share of the ticks since f last fell.
_WINDOW_GROWTH = 0.4
# Up to this window, steps and updates have their full size.
_FULL_GAIN = 2.0
# f is falling while its trend is this one-sided, and the window then shrinks.
_FALLING, _WINDOW_DECAY = 0.6, 0.8


class State(NamedTuple):
    x: Array
    previous: Array
    trail: Array
    axes: Array  # (n, n), a row for each
    least_sizes: Array  # of the variables
    level: Array  # zero before the first tick
    step: Array  # the last one, in units of the axes
    slopes: Array  # of the Lagrangian before it
    multipliers: Array
    radius: Array  # of the trust region
    merits: Array  # before the step: the penalty function and the Lagrangian
    window: Array
    mean: Array  # of the Lagrangian at x, over the window
    trend: Array  # how often it has lain under that mean, in [-1, 1]

    @property
    def gain(self) -> Array:
        return jnp.minimum(_FULL_GAIN / self.window, 1)


@dataclasses.dataclass(frozen=True)
class Stencil(Smoother):
    n: int
    constraints: int

    @property
    def size(self) -> int:
        return 2 * self.n + 1

    @property
    def patience(self) -> float:
        return 40 + self.n

    def start(self, x: Array, lengths: Array, key: Array) -> State:
        zeros = jnp.zeros_like(x)
        zero = jnp.zeros((), x.dtype)
        none = jnp.zeros(self.constraints, x.dtype)
        axes = jnp.diag(lengths)
        sizes = 2 * lengths / _REACH
        return State(
            x=x,
            previous=x,
            trail=x,
            axes=axes,
            least_sizes=sizes,
            level=zero,
            step=zeros,
            slopes=zeros,
            multipliers=none,
            radius=zero + _LONGEST_STEP,
            merits=jnp.full(2, jnp.inf, x.dtype),
            window=zero + 1,
            mean=zero,
            trend=zero + 1,
        )

    def points(self, state: State) -> Array:
        return state.x[None] + jnp.concatenate([0 * state.axes[:1], state.axes, -state.axes])

    def advance(self, state: State, seen: Observation) -> tuple[State, Array]:
        sizes = jnp.maximum(seen.extent, state.least_sizes)
        if seen.box is not None:
            sizes = jnp.minimum(sizes, 2 * (seen.box.upper - seen.box.lower))
        slopes, rises = _read(state, seen)
        learnt, slopes = _reshaped(_with_radius(state, seen), slopes, rises, seen.noise, sizes)
        newton, restored = _steps(learnt, slopes, seen, sizes)
        moved = _moved(learnt, newton, slopes, seen, sizes)
        lost = ~(seen.readings.value[0] < jnp.inf) | ~jnp.isfinite(jnp.sum(moved.axes))
        return select(lost, (_retreated(state), seen.candidate), (moved, restored))


def _read(state: State, seen: Observation) -> tuple[Array, Array]:
    """The slopes of f and of each constraint, (n, outputs), and the Lagrangian's rises."""
    readings = seen.readings
    n = len(state.x)
    outputs = readings.outputs
    heights = outputs[1:] - outputs[:1]
    failed = ~(readings.value[1:] < jnp.inf)
    usual = jnp.nanmedian(jnp.minimum(*abs(heights[:, 0]).reshape(2, n))) + seen.noise
    failed |= (heights[:, 0] > _BARRIER * usual) & (usual > 0)
    heights = jnp.where(jnp.isfinite(heights) & ~failed[:, None], heights, 0)
    barrier = 2 * largest(heights[:, 0]) + state.level + seen.noise
    heights = heights.at[:, 0].add(jnp.where(failed, barrier, 0))
    slopes, rises = (heights[:n] - heights[n:]) / 2, (heights[:n] + heights[n:]) / 2
    rises = _of_lagrangian(rises, state.multipliers)
    if (box := seen.box) is not None:
        ahead, behind = (clip(state.x[None] + side * state.axes, box) for side in (1, -1))
        taken = jnp.where((box.lower < box.upper)[None], (ahead - behind) / 2, state.axes)
        slopes = state.axes @ lu_solve(lu_factor(taken), slopes)
    return jnp.where(jnp.isfinite(slopes), slopes, 0), rises


def _of_lagrangian(per_output: Array, multipliers: Array) -> Array:
    return per_output[..., 0] + per_output[..., 1:] @ multipliers


def _with_radius(state: State, seen: Observation) -> State:
    """Either merit may rise on a good step: one along a curved constraint, the other to it."""
    penalised, objective, constraints = (rows[0] for rows in seen.readings[:3])
    lagrangian = objective + jnp.where(state.multipliers > 0, constraints, 0) @ state.multipliers
    merits = jnp.stack([penalised, lagrangian])
    taken = root_mean_square(state.step) / state.gain
    radius = jnp.where(
        jnp.all(merits > state.merits + seen.noise),
        _CONTRACTION * jnp.minimum(state.radius, taken),
        _EXPANSION * state.radius,
    )
    return state._replace(radius=jnp.clip(radius, _LEAST_RADIUS, _LONGEST_STEP), merits=merits)


def _reshaped(
    state: State, slopes: Array, rises: Array, noise: Array, sizes: Array
) -> tuple[State, Array]:
    """The state with axes along which f rises more evenly, and the slopes along those."""
    gain = state.gain
    gradient = _of_lagrangian(slopes, state.multipliers)
    least = _LEAST_RISE * jnp.maximum(root_mean_square(gradient) / 2, noise * jnp.sqrt(gain))
    typical = jnp.mean(jnp.maximum(rises, least))
    level = state.level + gain * (typical - state.level)
    excess = divide(rises - gain * typical - (1 - gain) * jnp.mean(rises), level)
    reach = largest(divide(state.axes, _REACH * sizes[None]), axis=1)
    shortening = jnp.maximum(
        jnp.sqrt(jnp.maximum(1 + _SHAPE_GAIN * gain * excess, _LEAST_CURVATURE)), reach
    )
    axes = state.axes / shortening[:, None]
    slopes = slopes / shortening[:, None]

    # A secant is believed as far as its step is long beside the errors in the slopes.
    step = state.step * shortening
    slope_change = divide(gradient - state.slopes, 2 * level * shortening)
    belief = step @ step / (step @ step + len(step) * (_MISFIT + divide(noise, level) ** 2))
    left, right = secant(step, step + belief * (slope_change - step), level > 0, smooth=True)
    axes, slopes = (rows + jnp.outer(right, left @ rows) for rows in (axes, slopes))
    return state._replace(axes=axes, level=level), slopes


def _steps(state: State, slopes: Array, seen: Observation, sizes: Array) -> tuple[Projected, Array]:
    """Newton's step, and the candidate after one towards the constraints."""
    wanted = -state.gain * divide(slopes[:, 0], 2 * state.level)
    jacobian = slopes[:, 1:].T

    def projected(given: tuple[Array, Array, Array]) -> Projected:
        return project(*given, jacobian, state.axes, seen.box)

    own = wanted, state.x, seen.readings.constraints[0]
    if not len(jacobian):
        return projected(own), seen.candidate
    both = jax.tree.map(
        lambda *pair: jnp.stack(pair), own, (0 * wanted, seen.candidate, seen.candidate_constraints)
    )
    found = jax.lax.map(projected, both)
    way = jnp.nan_to_num(found.step[1] @ state.axes)
    way /= jnp.maximum(largest(divide(way, _REACH * sizes)), 1)
    return jax.tree.map(lambda pair: pair[0], found), clip(seen.candidate + way, seen.box)


def _moved(
    state: State, newton: Projected, slopes: Array, seen: Observation, sizes: Array
) -> State:
    """Take the step, and turn and rescale the axes for the next tick."""
    gain = state.gain
    length = root_mean_square(newton.step)
    reach = largest(divide(newton.step @ state.axes, _REACH * sizes))
    step = newton.step / jnp.maximum(jnp.maximum(length / state.radius, reach), 1)
    x = clip(state.x + step @ state.axes, seen.box)

    # The QP's multipliers also pay for the way to the constraints, so they are averaged and capped.
    multipliers = (1 - gain) * state.multipliers + 2 * state.level * newton.multipliers
    pull = root_mean_square(slopes[:, 1:] @ multipliers)
    multipliers *= jnp.minimum(divide(2 * root_mean_square(slopes[:, 0]), pull), 1)

    free = jnp.maximum(1 - newton.held / len(x), 0)
    of_noise = free / 2 * divide(seen.noise, 2 * state.level * length / gain, jnp.inf) ** 2
    due = jnp.fmax((root_mean_square(step) / gain / _DUE_STEP) ** 2, _EXCESS_VARIANCE * of_noise)
    widening = jnp.clip(due ** (_WIDTH_GAIN * gain**2), _MOST_WIDENING**-3, _MOST_WIDENING**gain)
    widening *= jnp.exp(-_NARROWING * _WINDOW_GROWTH * (1 - gain) / state.window)
    draws = random.uniform(seen.key, state.axes.shape, x.dtype)
    turning = jnp.linalg.qr(after(slopes[0, 0], draws))[0]

    state = _with_window(state, truncated=length > _LONGEST_STEP)
    return state._replace(
        x=x,
        previous=state.x,
        trail=state.trail + (x - state.trail) / state.window,
        axes=widening * turning @ state.axes,
        level=state.level * widening**1.5,  # between a kink's and a parabola's
        step=turning @ step / widening,
        slopes=widening * turning @ _of_lagrangian(slopes, multipliers),
        multipliers=multipliers,
    )


def _with_window(state: State, truncated: Array) -> State:
    """A `truncated` step counts as a fall, since f may rise on the way to the constraints."""
    value = state.merits[1]
    first = jnp.all(state.x == state.previous) & (state.window == 1)
    mean = jnp.where(first, value, state.mean)
    trend = state.trend + (jnp.where((value < mean) | truncated, 1.0, -1.0) - state.trend) / (
        state.window + 2
    )
    window = jnp.where(
        trend > _FALLING, _WINDOW_DECAY * state.window, state.window + _WINDOW_GROWTH
    )
    return state._replace(
        window=jnp.maximum(window, 1), mean=mean + (value - mean) / (state.window + 1), trend=trend
    )


def _retreated(state: State) -> State:
    """From a point where f is not finite."""
    return state._replace(
        x=state.previous,
        trail=state.trail + (state.previous - state.x) / state.window,
        axes=state.axes / _MOST_WIDENING**state.gain,
        step=0 * state.step,
    )
