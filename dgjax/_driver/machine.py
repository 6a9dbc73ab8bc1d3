"""The state machine that every entry point drives: `init`, `state.probes`, `tell`.

A run is a series of episodes. Each begins with an opening, which measures the noise and calibrates
the penalty, and lasts until the method gives a verdict. The machine then checks that verdict and
either stops or opens another episode from the best point.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._driver import merit, opening
from dgjax._driver.limits import Limits
from dgjax._driver.merit import Penalty, Point
from dgjax._driver.opening import ROUNDING_LIMIT, Opening, Outcome
from dgjax._methods.protocol import Certificate, Method, Report, Shape, Tick, Verdict, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import largest, norm, select
from dgjax._numerics.noise import Noise, Survey, survey, total_change
from dgjax._numerics.probes import Probes
from dgjax._result import History, Summary
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step

# Episodes in a row without progress before a run is called stalled.
_PATIENCE = 3
# A change in f under this many times the noise is no evidence of anything.
_NOISE_MARGIN = 10.0
# The slope outside the box, relative to that of f: above 1 keeps a convex f convex.
_BOX_SLOPE = 2.0


class Scales(NamedTuple):
    """The sizes that stand in for absolute constants, in the units of f and of the solver's x."""

    floor: Array  # least extent of a variable: that of the start, or 1 if that is less
    horizon: Array  # beyond this size of x, the run is heading for infinity
    descent: Array  # fall in merit, forgotten as x travels its own extent
    unit: Array
    noise: Array  # as measured
    magnitude: Array  # of the terms of f where the noise was measured


class Episode(NamedTuple):
    start: Array  # merit after the opening
    fruitless: Array  # episodes in a row without progress
    certified: Array  # the last one ended with a certificate that awaits its check


class State(NamedTuple):
    status: Array  # RUNNING until the machine itself stops; see `Machine.status` for the limits
    nit: Array
    nfev: Array
    key: Array
    step: Array
    probes: Probes  # what the machine asks for next
    centre: Point
    best: Point
    certificate: Certificate
    penalty: Penalty
    scales: Scales
    opening: Opening
    episode: Episode
    method: Any


@dataclasses.dataclass(frozen=True)
class Machine:
    """The static part of a run. All its functions are pure."""

    method: Method
    layout: Layout
    shape: Shape

    @property
    def batch(self) -> tuple[int, int]:
        return self.method._batch(self.shape)

    @property
    def tick_size(self) -> int:
        sweeps, trials = self.batch
        return sweeps * (self.shape.n + 1) + trials

    def init(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> State:
        """The state after one evaluation, at x0."""
        start = Point(x0, merit.clean(outputs))
        penalty = Penalty.initial(start.outputs.constraints)
        value, size, zero = penalty.merit(start.outputs), largest(x0), jnp.zeros((), x0.dtype)
        floor = jnp.where(size > jnp.finfo(x0.dtype).tiny ** 0.25, jnp.minimum(size, 1), 1)
        horizon = jnp.maximum(size, 1) / jnp.finfo(x0.dtype).eps ** 2
        status = first_of(
            (~space.is_valid(), Status.INVALID_INPUT),
            (~jnp.all(jnp.isfinite(x0)), Status.NONFINITE_START),
            (value == jnp.inf, Status.NONFINITE_VALUE),
            (value == -jnp.inf, Status.UNBOUNDED),
            otherwise=Status.RUNNING,
        )
        weights = jnp.zeros_like(outputs.pieces) if self.method._sees_pieces else None
        state = State(
            status=status,
            nit=jnp.int32(0),
            nfev=jnp.int32(1),
            key=random.fold(np.uint32(0), seed),
            step=jnp.int32(Step.OPENING),
            probes=Probes(x0, x0, x0),
            centre=start,
            best=start,
            certificate=Certificate(x0, jnp.full_like(x0, jnp.inf), zero + jnp.inf, weights),
            penalty=penalty,
            scales=Scales(floor, horizon, zero, zero + 1, zero, zero + 1),
            opening=self._new_opening(),
            episode=Episode(value, jnp.int32(0), jnp.array(False)),
            method=self.method._init(self.shape),
        )
        return state._replace(probes=self._rounded(space, self._opening_probes(space, state)))

    def tell(self, space: Space, state: State, outputs: Outputs, tol: Array) -> State:
        """Advance by one tick, given the outputs at `state.probes`."""
        outputs = merit.clean(outputs)
        was_opening = state.opening.active
        state = state._replace(nit=state.nit + 1, nfev=state.nfev + self.tick_size)
        state = self._calibrate(state, outputs, tol)
        state = self._track_leaders(space, state, outputs)
        state, seen, outcome = self._assess_opening(state, outputs)
        learnt, report = self.method._tell(
            state.method, self._tick(space, state, outputs, was_opening, tol)
        )

        certificate = report.certificate._replace(
            gradient=report.certificate.gradient * state.scales.unit
        )
        keeps_certificate = was_opening & (state.certificate.radius < jnp.inf)
        state = state._replace(
            method=learnt,
            step=jnp.where(was_opening, jnp.int32(Step.OPENING), report.step),
            certificate=select(
                keeps_certificate | state.opening.active, state.certificate, certificate
            ),
        )
        state = self._judge(state, report, was_opening, seen, outcome, tol)
        probes = select(state.opening.active, self._opening_probes(space, state), report.probes)
        finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(part)) for part in probes]))
        stopped = first_of((~finite, Status.STALLED), otherwise=Status.RUNNING)
        status = jnp.where(state.status == Status.RUNNING, stopped, state.status)
        return state._replace(status=status, probes=self._rounded(space, probes))

    def status(self, state: State, limits: Limits) -> Array:
        """The one exit test. Limits stay out of the state, so a run can resume under new ones."""
        usable = (
            (state.status <= Status.CONVERGED)
            | (state.status == Status.STALLED)
            | (state.status == Status.FLAT)
        )
        reached = (state.best.fun <= limits.target) & state.penalty.feasible(state.best.outputs)
        return first_of(
            (usable & reached, Status.TARGET_REACHED),
            (state.status != Status.RUNNING, state.status),
            (state.nfev > limits.max_evals - self.tick_size, Status.MAX_EVALS),
            otherwise=Status.RUNNING,
        )

    def record(self, space: Space, state: State) -> History:
        """Where the run stands, in the user's units."""
        centre, gradient, radius, _ = state.certificate
        radius = radius + norm(state.best.x - centre)
        if space.scale is not None:
            gradient, radius = gradient / space.scale, radius * jnp.max(space.scale)
        stationarity = state.scales.unit * norm(gradient / state.scales.unit)
        radius = jnp.where(jnp.isnan(radius), jnp.inf, radius)
        return History(state.best.fun, state.nfev, state.step, radius, stationarity)

    def summary(self, space: Space, state: State, limits: Limits) -> Summary:
        now, (_, constraints, aux) = self.record(space, state), state.best.outputs
        return Summary(
            status=self.status(state, limits),
            floats=self.layout.floats(space.expand(state.best.x)),
            fun=now.fun,
            nfev=now.nfev,
            nit=state.nit,
            stationarity=now.stationarity,
            radius=now.radius,
            violation=jnp.max(constraints, initial=0.0),
            weights=state.certificate.weights,
            aux=aux,
        )

    def _new_opening(self) -> Opening:
        return opening.begin(self.layout.spacing(), self.shape.dtype)

    def _opening_probes(self, space: Space, state: State) -> Probes:
        key = random.fold(state.key, -1 - state.nit)
        return opening.probes_near(
            state.centre.x, _extent(state), state.opening, self.batch, space.box, key
        )

    def _rounded(self, space: Space, probes: Probes) -> Probes:
        return Probes(*(space.round(self.layout, part) for part in probes))

    def _calibrate(self, state: State, outputs: Outputs, tol: Array) -> State:
        """At an opening, weigh the constraints against the slope that f has here."""
        if not self.shape.constraints:
            return state
        width, value = state.opening.width, outputs.pieces.max(axis=1)
        spread = jnp.maximum(total_change(state.probes, value) / width, state.scales.descent)
        spreads = total_change(state.probes, outputs.constraints) / width
        spreads = jnp.maximum(spreads, jnp.abs(state.centre.outputs.constraints))
        least_tol = _NOISE_MARGIN * float(np.max(self.layout.spacing()))
        penalty = state.penalty.calibrate(
            opening.unit_for(spread, state.centre.fun), spreads, jnp.maximum(tol, least_tol)
        )
        usable = state.opening.active & jnp.all(jnp.isfinite(state.penalty.merit(outputs)))
        return state._replace(penalty=select(usable, penalty, state.penalty))

    def _track_leaders(self, space: Space, state: State, outputs: Outputs) -> State:
        penalty, before = state.penalty, state.centre
        centre, best = merit.update_leaders(
            penalty, before, state.best, state.probes, outputs, space.box
        )
        state = state._replace(centre=centre, best=best)
        fall = penalty.merit(before.outputs) - penalty.merit(centre.outputs)
        travelled = largest(centre.x - before.x) / jnp.max(_extent(state))
        descent = (state.scales.descent + jnp.where(fall < jnp.inf, fall, 0)) * jnp.exp(-travelled)
        return state._replace(scales=state.scales._replace(descent=descent))

    def _assess_opening(self, state: State, outputs: Outputs) -> tuple[State, Survey, Outcome]:
        values, value = state.penalty.merit(outputs), state.penalty.merit(state.centre.outputs)
        seen = survey(state.probes, values)
        finite = jnp.all(jnp.isfinite(values))
        assessed, outcome = opening.assess(state.opening, seen, finite, _extent(state))
        outcome = Outcome(*(flag & state.opening.active for flag in outcome))
        spread = total_change(state.probes, values) / state.opening.width
        scales = state.scales._replace(
            unit=opening.unit_for(spread, value),
            noise=assessed.noise,
            magnitude=jnp.abs(value) + spread + state.scales.descent,
        )
        state = state._replace(
            opening=select(state.opening.active, assessed, state.opening),
            scales=select(outcome.resolved, scales, state.scales),
            episode=select(outcome.resolved, state.episode._replace(start=value), state.episode),
        )
        return state, seen, outcome

    def _tick(
        self, space: Space, state: State, outputs: Outputs, was_opening: Array, tol: Array
    ) -> Tick:
        scales, extent, dtype = state.scales, _extent(state), self.shape.dtype
        readings = state.penalty.readings(outputs, scales.unit)
        if space.box is not None:
            distance = merit.outside(state.probes, space.box, extent)
            readings = readings._replace(value=readings.value + _BOX_SLOPE * distance)
        eps = jnp.finfo(dtype).eps
        noise = Noise(
            relative=jnp.where(
                _rounding_only(scales), jnp.maximum(scales.noise / scales.magnitude, eps), eps
            ),
            absolute=jnp.where(_rounding_only(scales), 0, scales.noise / scales.unit),
            spacing=space.restrict(jnp.asarray(self.layout.spacing()))
            if self.layout.mixed
            else jnp.asarray(eps, dtype),
        )
        return Tick(
            probes=state.probes,
            readings=readings,
            opening=was_opening,
            best_x=state.centre.x,
            best=state.penalty.readings(state.centre.outputs, scales.unit),
            box=space.box,
            extent=extent,
            descent=scales.descent / scales.unit,
            noise=noise,
            tol=tol,
            unit=scales.unit,
            key=random.fold(state.key, state.nit),
        )

    def _judge(
        self,
        state: State,
        report: Report,
        was_opening: Array,
        seen: Survey,
        outcome: Outcome,
        tol: Array,
    ) -> State:
        """Turn the method's verdict, or an opening's outcome, into a status or a new episode."""
        scales, episode, penalty = state.scales, state.episode, state.penalty
        info = jnp.finfo(self.shape.dtype)
        value = penalty.merit(state.centre.outputs)
        feasible = penalty.feasible(state.centre.outputs)
        verdict = jnp.where(was_opening, jnp.int32(Verdict.CONTINUE), report.verdict)
        size = jnp.abs(value) + scales.descent
        negligible = jnp.maximum(tol * scales.descent, _NOISE_MARGIN * info.eps * size)

        # Noise can fake a certificate, so one stands only if a new opening finds none to speak of.
        confirmed = episode.certified & feasible & ~(seen.noise > negligible)
        diverged = (largest(state.centre.x) > scales.horizon) | (value < -info.max * info.eps)
        runaway = ~feasible & (diverged | penalty.runaway(state.centre.outputs))
        rescale = (
            ~was_opening
            & (jnp.abs(jnp.log(size / scales.unit)) > -1.5 * np.log(info.eps))
            & (size > 0)
        )
        ended = verdict != Verdict.CONTINUE
        too_soft = (ended & ~feasible) | runaway
        fruitful = episode.start - value > jnp.maximum(negligible, _NOISE_MARGIN * scales.noise)
        fruitless = jnp.where(fruitful | too_soft, 0, episode.fruitless + ended.astype(jnp.int32))
        at_precision = (verdict == Verdict.LIMITED) & (fruitless > 0) & _rounding_only(scales)
        certified = (verdict == Verdict.CERTIFIED) & feasible
        stalled = (fruitless >= _PATIENCE + certified.astype(jnp.int32)) & ended
        coarse = state.opening.quantised & ~_rounding_only(scales)
        status = first_of(
            (diverged & feasible, Status.UNBOUNDED),
            (confirmed | at_precision, Status.CONVERGED),
            ((too_soft & penalty.exhausted) | (outcome.flat & ~feasible), Status.INFEASIBLE),
            (outcome.flat | (stalled & coarse), Status.FLAT),
            (stalled | outcome.blocked, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        if self.shape.constraints:
            penalty = penalty.stiffen(too_soft)
            centre = select(
                runaway, state.best, merit.lower_merit(penalty, state.centre, state.best)
            )
            scales = scales._replace(descent=jnp.where(runaway, 0, scales.descent))
            state = state._replace(centre=centre, penalty=penalty, scales=scales)
        return state._replace(
            status=status,
            opening=select(ended | runaway | rescale, self._new_opening(), state.opening),
            episode=Episode(episode.start, fruitless, certified),
        )


def _extent(state: State) -> Array:
    return jnp.maximum(jnp.abs(state.centre.x), state.scales.floor)


def _rounding_only(scales: Scales) -> Array:
    return scales.noise <= ROUNDING_LIMIT * scales.magnitude
