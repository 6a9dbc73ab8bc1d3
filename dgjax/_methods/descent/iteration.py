"""One tick on one point: which stage reads it, and which comes next.

A cycle is a check of the gradient, the bundle method, and once kinks have stopped that, another
check and a walk. Each walk adapts more slowly than the last, and so gets further.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.descent import line_check, momentum, quasi_newton
from dgjax._methods.descent.line_check import Line
from dgjax._methods.descent.momentum import Walk
from dgjax._methods.descent.quasi_newton import Descent
from dgjax._numerics.arrays import first_of, largest, norm, power_of_two, when
from dgjax._numerics.probes import Box
from dgjax._phase.certificate import Certificate
from dgjax._phase.tick import MOST_FAULTS, Verdict
from dgjax._status import Status, Step

# The first step is Polyak's for a minimum of zero, within these shares of the extent of x.
_FIRST_STEP = 0.01, 0.4
# Kinks have stopped the bundle method once its metric has shrunk by this logarithm.
_COLLAPSE = 3.0
# Pairs that the metric takes to find its size.
_SETTLING = 16
# So has rounding, after this many ticks without a fall or a smaller gradient.
_PATIENCE = 30
# A walk's steps start at this share of the way that x has come since the last.
_RESTART = 0.1
_FIRST_RATE, _SLOWING = 0.13, 5.0
# The error in a value, in roundings of its terms.
_ULPS = 10


class Stage(enum.IntEnum):
    OVER = 0
    MIDDLE = 1  # of the line that checks the gradient
    END = 2  # of that line, where no gradient is needed
    DESCENT = 3
    WALK = 4


class Observation(NamedTuple):
    """One evaluated point. NaN values have become +inf."""

    x: Array
    value: Array
    gradient: Array
    best_x: Array  # this one included
    best_value: Array
    fall: Array  # since x0
    box: Box | None
    extent: Array
    spacing: Array  # of the coarsest floats in x
    tol: Array
    key: Array


class Watch(NamedTuple):
    """What shows the bundle method's end."""

    value: Array
    slope: Array  # the least since f fell: what the aggregate cut can gain over the extent of x
    marked: Array  # the slope when it last halved
    peak: Array  # of the logarithm of the metric since then
    idle: Array


class State(NamedTuple):
    stage: Array
    ticks: Array
    unit: Array  # of the values that the stages see
    line: Line
    faults: Array  # checks failed in a row
    descent: Descent
    watch: Watch
    descended: Array  # in this cycle
    walk: Walk
    anchor: Array  # where the last walk began
    mark: Array  # the best value when this cycle began
    plateau: Array  # the value where the gradient vanished altogether, or -inf

    @property
    def point(self) -> Array:
        """To evaluate next."""
        points = self.line.middle, self.line.end, self.descent.trial
        return jnp.select([self.stage == stage for stage in list(Stage)[1:4]], points, self.walk.x)

    @property
    def wants_gradient(self) -> Array:
        return self.stage != Stage.END

    @property
    def distrusts(self) -> Array:
        return self.faults >= MOST_FAULTS


class Answer(NamedTuple):
    step: Array  # a `Step`
    verdict: Array  # a `Verdict`
    lower_bound: Array  # on the value, with a certificate


def begin(seen: Observation) -> State:
    x = seen.best_x
    zero = jnp.zeros_like(seen.value)
    no = jnp.array(False)
    return State(
        stage=jnp.int32(Stage.MIDDLE),
        ticks=jnp.int32(0),
        unit=zero + 1,
        line=_new_line(seen),
        faults=jnp.int32(0),
        descent=quasi_newton.start(x, 1 + 0 * x),
        watch=Watch(zero, zero, zero, zero, jnp.int32(0)),
        descended=no,
        walk=momentum.start(x, x, x, zero + _FIRST_RATE * _SLOWING),
        anchor=x,
        mark=zero + jnp.inf,
        plateau=zero - jnp.inf,
    )


def tell(state: State, seen: Observation, one_cycle: bool) -> tuple[State, Answer]:
    """With `one_cycle`, it only prepares the way for another method, and gives no verdict."""
    stage = state.stage
    moved = seen.value <= seen.best_value
    steepest = largest(seen.gradient * seen.extent)
    renews = (stage == Stage.MIDDLE) & ~state.descended & (steepest > 0) & (steepest < jnp.inf)
    state = state._replace(unit=jnp.where(renews, power_of_two(steepest), state.unit))
    scaled = seen._replace(value=seen.value / state.unit, gradient=seen.gradient / state.unit)

    line = when(
        stage == Stage.MIDDLE,
        lambda line: line_check.at_middle(line, seen.x, seen.value, seen.gradient),
        state.line,
    )
    descent, watch = when(
        stage == Stage.DESCENT, lambda held: _descend(*held, scaled), (state.descent, state.watch)
    )
    finite = jnp.isfinite(scaled.value + jnp.sum(scaled.gradient))
    walk = when(
        stage == Stage.WALK,
        lambda walk: momentum.advance(walk, scaled.gradient, finite, seen.best_x, seen.box),
        state.walk,
    )
    state = state._replace(
        ticks=state.ticks + 1, line=line, descent=descent, watch=watch, walk=walk
    )
    state = state._replace(stage=first_of((stage == Stage.MIDDLE, Stage.END), otherwise=stage))

    ends = (stage == Stage.END) | ((stage == Stage.WALK) & walk.ended)
    ends |= (stage == Stage.DESCENT) & (_is_flat(state, seen, 0) | _has_stopped(state))
    going_on = Answer(
        jnp.int32(0), jnp.int32(Verdict.CONTINUE), jnp.full_like(seen.value, -jnp.inf)
    )
    state, answer = when(
        ends, lambda held: _next_stage(held[0], seen, one_cycle), (state, going_on)
    )
    step = first_of((stage <= Stage.END, Step.OPENING), (moved, Step.SERIOUS), otherwise=Step.NULL)
    return state, answer._replace(step=step)


def _noise(seen: Observation, gradient: Array) -> Array:
    return _ULPS * seen.spacing * (abs(seen.value) + norm(gradient * seen.x))


def _descend(descent: Descent, watch: Watch, seen: Observation) -> tuple[Descent, Watch]:
    noise = jnp.nan_to_num(_noise(seen, descent.aggregate), posinf=0)
    descent = quasi_newton.advance(descent, seen.x, seen.value, seen.gradient, noise, seen.box)
    free = quasi_newton.free_part(descent.aggregate, descent.centre, seen.box)
    slope = descent.error + norm(free * seen.extent)
    fell = descent.value < watch.value - noise
    gained = fell | (slope < watch.slope)
    # A smaller gradient shows that no kinks are in the way, so it starts the count afresh.
    renewed = (descent.metric.updates <= _SETTLING) | (slope < watch.marked / 2)
    return descent, Watch(
        value=jnp.minimum(descent.value, watch.value),
        slope=jnp.where(fell, slope, jnp.minimum(slope, watch.slope)),
        marked=jnp.where(renewed, slope, watch.marked),
        peak=jnp.maximum(jnp.where(renewed, -jnp.inf, watch.peak), descent.log_size),
        idle=jnp.where(gained, 0, watch.idle + 1),
    )


def _has_stopped(state: State) -> Array:
    collapsed = ~(state.descent.log_size > state.watch.peak - _COLLAPSE)
    return collapsed | (state.watch.idle > _PATIENCE)


def _certificate(state: State, seen: Observation) -> Certificate:
    """f varies over the extent of x as the metric's curvature says, or by less if it fell less."""
    bend = state.unit * jnp.sum(seen.extent**2 / state.descent.metric.diagonal)
    variation = jnp.fmin(bend, seen.fall)
    eps = seen.spacing
    rounding = eps * (abs(seen.best_value) + eps * variation)
    sizes = variation, rounding, variation, seen.fall
    return Certificate(seen.best_value, *sizes, seen.tol, eps, resolved=False, measured=0 * eps)


def _negligible(state: State, seen: Observation) -> Array:
    return seen.tol * _certificate(state, seen).size


def _is_flat(state: State, seen: Observation, hidden: Array | float) -> Array:
    """The cut leaves nothing to gain within the extent of x."""
    return state.watch.slope * state.unit + hidden <= _negligible(state, seen)


def _new_line(seen: Observation) -> Line:
    width = seen.spacing**0.45  # curvature and rounding then hide about as much of an error
    return line_check.through(seen.best_x, seen.best_value, seen.extent, width, seen.box, seen.key)


def _next_stage(state: State, seen: Observation, one_cycle: bool) -> tuple[State, Answer]:
    """At the end of a check, a descent or a walk: the verdict, and the stage that follows.

    Only a check can certify, since it bounds what an error in the gradient could hide.
    """
    checked = state.stage == Stage.END
    walked = state.stage == Stage.WALK
    line = state.line
    gradient = line.gradient / state.unit
    noise = state.unit * _noise(seen._replace(value=seen.value / state.unit), gradient)
    wrong, hidden = line_check.at_end(line, seen.x, seen.value, noise, seen.box)
    faults = jnp.where(checked, jnp.where(wrong, state.faults + 1, 0), state.faults)
    passed = checked & ~wrong
    lower_bound = (state.watch.value - state.watch.slope) * state.unit - hidden - noise
    rounding = state.unit * _noise(seen._replace(value=0 * noise), state.descent.aggregate)
    least_gain = jnp.fmax(_negligible(state, seen), jnp.minimum(rounding, abs(state.mark) / 2))
    fruitless = ~(seen.best_value < state.mark - least_gain)
    # Once a cycle gains nothing, a larger gap may do.
    ended = _is_flat(state, seen, hidden) | fruitless
    gap = seen.best_value - lower_bound
    certified = passed & state.descended & ended & (gap >= 0)
    certified &= _certificate(state, seen).status(gap) == Status.CONVERGED
    # Values find the way off a plateau, and around what is not finite.
    lost = passed & ~(jnp.isfinite(hidden) & (largest(gradient) > 0))
    stuck = walked & fruitless
    done = walked | certified if one_cycle else jnp.array(False)
    stage = first_of(
        (done | lost | (faults >= MOST_FAULTS), Stage.OVER),
        (~passed, Stage.MIDDLE),
        (state.descended, Stage.WALK),
        otherwise=Stage.DESCENT,
    )
    verdict = first_of(
        (one_cycle | lost, Verdict.CONTINUE),
        (certified, Verdict.CERTIFIED),
        (stuck & ((state.watch.idle > _PATIENCE) | (rounding >= least_gain)), Verdict.LIMITED),
        (stuck, Verdict.STUCK),
        otherwise=Verdict.CONTINUE,
    )
    state = state._replace(
        stage=stage,
        line=_new_line(seen),
        faults=faults,
        descended=(state.descended | (state.stage == Stage.DESCENT)) & ~walked,
        mark=jnp.where(walked, seen.best_value, state.mark),
        plateau=jnp.where(lost & (largest(gradient) == 0), seen.best_value, state.plateau),
    )
    state = when(stage == Stage.DESCENT, lambda held: _start_descent(held, seen, line), state)
    state = when(stage == Stage.WALK, lambda held: _start_walk(held, seen, gradient), state)
    return state, Answer(jnp.int32(0), verdict, jnp.where(certified, lower_bound, -jnp.inf))


def _start_descent(state: State, seen: Observation, line: Line) -> State:
    """The first starts at the middle of the line, whose gradient is known and clear of kinks."""
    gradient = line.gradient / state.unit
    first = state.mark == jnp.inf
    reach = abs(line.value) / state.unit / norm(gradient) / norm(seen.extent)
    length = jnp.clip(reach, *_FIRST_STEP) * norm(seen.extent) / norm(gradient)
    fresh = quasi_newton.start(jnp.where(first, line.middle, seen.best_x), length + 0 * gradient)
    middle = seen._replace(x=line.middle, value=line.value / state.unit, gradient=gradient)
    unknown = jnp.full_like(length, jnp.inf)
    held = fresh, Watch(unknown, unknown, unknown, -unknown, jnp.int32(0))
    descent, watch = when(first, lambda held: _descend(*held, middle), held)
    return state._replace(descent=descent, watch=watch)


def _start_walk(state: State, seen: Observation, gradient: Array) -> State:
    way = abs(seen.best_x - state.anchor)
    lengths = _RESTART * (way + jnp.mean(way)) + state.line.width * seen.extent
    walk = momentum.start(seen.best_x, lengths, gradient, state.walk.rate / _SLOWING)
    return state._replace(walk=walk, anchor=seen.best_x)
