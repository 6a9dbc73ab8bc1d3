"""The state machine that every entry point drives: `init`, `state.probes`, `tell`.

A run is a series of episodes. Each begins with an opening, which measures the noise and calibrates
the penalty, and lasts until the method gives a verdict. The machine then checks that verdict and
either stops or opens another episode from the best point.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine import opening
from dgjax._machine.limits import Limits
from dgjax._machine.opening import Opening, Outcome
from dgjax._machine.penalty import Penalty, Point, clean, outside, update_leaders
from dgjax._machine.state import Episode, Scales, State
from dgjax._machine.verdict import judge
from dgjax._methods.protocol import Certificate, Method, Shape, Tick, Verdict, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, select
from dgjax._numerics.noise import survey, total_change
from dgjax._numerics.probes import Probes
from dgjax._result import History, Info
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step

# The slope outside the box, relative to that of f: above 1 keeps a convex f convex.
_BOX_SLOPE = 2.0
# A smaller `tol` asks more of the value, but not of the constraints.
_TIGHTEST_FEASIBILITY = 1e-9
_FEASIBILITY_ULPS = 10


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
        start = Point(x0, clean(outputs))
        penalty = Penalty.initial(start.outputs.constraints)
        value, infinity = penalty.merit(start.outputs), jnp.asarray(jnp.inf, x0.dtype)
        pinned = (
            jnp.array(False) if space.box is None else jnp.all(space.box.lower == space.box.upper)
        )
        status = first_of(
            (~space.is_valid(), Status.INVALID_INPUT),
            (~jnp.all(jnp.isfinite(x0)), Status.NONFINITE_START),
            (value == jnp.inf, Status.NONFINITE_VALUE),
            (value == -jnp.inf, Status.UNBOUNDED),
            (pinned & penalty.feasible(start.outputs), Status.CONVERGED),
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
            certificate=Certificate(x0, jnp.full_like(x0, jnp.inf), infinity, weights),
            penalty=penalty,
            scales=Scales.at(x0),
            opening=self._new_opening(),
            episode=Episode(value, jnp.int32(0), jnp.array(False)),
            method=self.method._init(self.shape),
        )
        return state._replace(probes=self._rounded(space, self._opening_probes(space, state)))

    def tell(self, space: Space, state: State, outputs: Outputs, tol: Array) -> State:
        """Advance by one tick, given the outputs at `state.probes`."""
        outputs, was_opening = clean(outputs), state.opening.active
        state = state._replace(nit=state.nit + 1, nfev=state.nfev + self.tick_size)
        state = self._calibrate(state, outputs, tol)
        state, outcome = self._assess_opening(
            self._track_leaders(space, state, outputs), outputs, state.value
        )
        tick = self._tick(space, state, outputs, was_opening, tol)
        learnt, (probes, step, verdict, certificate) = self.method._tell(state.method, tick)

        # An opening's one gradient is a poorer certificate than the last episode's.
        keep = state.opening.active | (was_opening & (state.certificate.radius < jnp.inf))
        broken = ~jnp.isfinite(sum(jnp.sum(0 * part) for part in probes))
        certificate = certificate._replace(gradient=certificate.gradient * state.scales.unit)
        state = state._replace(
            method=learnt,
            step=first_of((was_opening, Step.OPENING), otherwise=step),
            certificate=select(keep | broken, state.certificate, certificate),
        )
        verdict = first_of(
            (state.opening.active, Verdict.CONTINUE),
            (broken, Verdict.STUCK),
            (was_opening, Verdict.CONTINUE),
            otherwise=verdict,
        )
        state = judge(state, verdict, outcome, tol, self._new_opening())
        probes = select(state.opening.active, self._opening_probes(space, state), probes)
        return state._replace(probes=self._rounded(space, probes))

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

    def info(self, space: Space, state: State, limits: Limits) -> Info:
        now, (_, constraints, aux) = self.record(space, state), state.best.outputs
        return Info(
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
            state.centre.x, state.extent, state.opening, self.batch, space.box, key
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
        ulps = _FEASIBILITY_ULPS * float(np.max(self.layout.spacing()))
        tol = jnp.maximum(tol, max(ulps, _TIGHTEST_FEASIBILITY))
        penalty = state.penalty.calibrate(opening.unit_for(spread, state.centre.fun), spreads, tol)
        usable = state.opening.active & jnp.all(jnp.isfinite(state.penalty.merit(outputs)))
        return state._replace(penalty=select(usable, penalty, state.penalty))

    def _track_leaders(self, space: Space, state: State, outputs: Outputs) -> State:
        centre, best = update_leaders(
            state.penalty, state.centre, state.best, state.probes, outputs, space.box
        )
        scales = state.scales.follow(centre.x, state.penalty.fall(state.centre, centre))
        return state._replace(centre=centre, best=best, scales=scales)

    def _assess_opening(
        self, state: State, outputs: Outputs, value_before: Array
    ) -> tuple[State, Outcome]:
        values = state.penalty.merit(outputs)
        seen, finite = survey(state.probes, values, value_before), jnp.all(jnp.isfinite(values))
        assessed, outcome = opening.assess(state.opening, seen, finite, state.extent)
        spread = total_change(state.probes, values) / state.opening.width
        scales = state.scales._replace(
            unit=opening.unit_for(spread, state.value),
            noise=assessed.noise,
            magnitude=jnp.abs(state.value) + spread + state.scales.descent,
        )
        episode = state.episode._replace(start=state.value)
        scales, episode = select(outcome.resolved, (scales, episode), (state.scales, state.episode))
        return state._replace(opening=assessed, scales=scales, episode=episode), outcome

    def _tick(
        self, space: Space, state: State, outputs: Outputs, was_opening: Array, tol: Array
    ) -> Tick:
        scales, spacing = state.scales, self.layout.spacing()
        readings = state.penalty.readings(outputs, scales.unit)
        if space.box is not None:
            distance = outside(state.probes, space.box, state.extent)
            readings = readings._replace(value=readings.value + _BOX_SLOPE * distance)
        spacing = space.restrict(spacing) if self.layout.mixed else spacing[0]
        return Tick(
            probes=state.probes,
            readings=readings,
            opening=was_opening,
            best_x=state.centre.x,
            best=state.penalty.readings(state.centre.outputs, scales.unit),
            box=space.box,
            extent=state.extent,
            descent=scales.descent / scales.unit,
            noise=scales.noise_model(jnp.asarray(spacing), tol),
            tol=tol,
            unit=scales.unit,
            key=random.fold(state.key, state.nit),
        )
