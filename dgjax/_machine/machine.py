"""The state machine that every entry point drives: `init`, `state.probes`, `tell`.

A run is a series of episodes. Each begins with an opening, which measures the noise and calibrates
the variables and the penalty, and lasts until the method gives a verdict. The machine then checks
that verdict and either stops or opens another episode from the best point.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine import exchange, roughness
from dgjax._machine.limits import Limits
from dgjax._machine.opener import Opener
from dgjax._machine.penalty import Penalty, Point, clean, update_leaders
from dgjax._machine.prelude import Prelude
from dgjax._machine.smoothing import SmoothingEpisode
from dgjax._machine.state import Episode, Gradients, Roughness, Scales, State
from dgjax._machine.verdict import judge
from dgjax._methods.protocol import (
    Aggregate,
    Method,
    Shape,
    Verdict,
    WeightedCuts,
    first_of,
)
from dgjax._methods.smoothing.stencil import Stencil
from dgjax._methods.smoothing.walking import Walking
from dgjax._methods.subspace.method import Subspace
from dgjax._numerics import random
from dgjax._numerics.arrays import safe_norm, select, when
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._numerics.probes import Probes, Skipped
from dgjax._result import History, Info, Terrain
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step


def first_status(space: Space, start: Point) -> Array:
    penalty = Penalty.initial(start.outputs.constraints)
    value = penalty.merit(start.outputs)
    return first_of(
        (~space.is_valid(), Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(start.x)), Status.NONFINITE_START),
        (value == jnp.inf, Status.NONFINITE_VALUE),
        (value == -jnp.inf, Status.UNBOUNDED),
        (space.is_pinned() & penalty.feasible(start.outputs), Status.CONVERGED),
        otherwise=Status.RUNNING,
    )


@dataclasses.dataclass(frozen=True)
class Machine:
    """The static part of a run. All its functions are pure."""

    method: Method
    layout: Layout
    shape: Shape
    repeatable: bool = False  # f is known to give the same value at the same point
    smooths: bool = True  # a rough f gets a `SmoothingEpisode`

    @property
    def batch(self) -> tuple[int, int]:
        return self.method._batch(self.shape)

    @property
    def tick_size(self) -> int:
        sweeps, trials = self.batch
        return sweeps * (self.shape.n + 1) + trials

    @property
    def scouts(self) -> int:
        return self.method._scouts(self.shape)

    @property
    def least_cost(self) -> int:
        """No tick is begun with fewer evaluations left."""
        if self.shape.gradients:
            return 1
        return min(self.tick_size, (self.smoothing or self).tick_size)

    @property
    def most_cost(self) -> int:
        return max(self.tick_size, (self.smoothing or self).tick_size)

    def most_ticks(self, evaluations: int) -> int:
        if self.shape.gradients:
            return evaluations
        if not self.scouts:
            return evaluations // self.least_cost
        return (evaluations // (self.shape.n + 1 + self.scouts) + 1) * (1 + self.scouts)

    def wanted(self, state: State) -> Array | None:
        """Which of the probes to evaluate, if not always all."""
        return None if state.skipped is None else ~state.skipped.mask(self.batch[0], self.shape.n)

    def cost(self, state: State) -> Array | int:
        """The evaluations of the next tick."""
        wanted = self.wanted(state)
        return self.tick_size if wanted is None else jnp.sum(wanted, dtype=jnp.int32)

    @property
    def prelude(self) -> Prelude | None:
        if not self.method._has_prelude(self.shape):
            return None
        return Prelude(self.layout, one_cycle=self.method._learns_metric)

    @property
    def jacobian_rows(self) -> int:
        """The pieces, or a Composite's inner values, and then the constraints."""
        return (self.shape.inner or self.shape.pieces) + self.shape.constraints

    @property
    def takes_jacobians(self) -> bool:
        """In its episodes."""
        return self.shape.gradients and self.method._learns_metric

    @property
    def opener(self) -> Opener:
        calibrates = self.method._learns_metric
        return Opener(self.layout, self.shape, self.batch, calibrates, self.repeatable)

    @property
    def smoothing(self) -> SmoothingEpisode | None:
        if not self.smooths or self.method._keeps_points:
            return None
        if isinstance(self.method, Subspace):
            return SmoothingEpisode(Walking(self.method, self.shape.n), self.opener)
        return SmoothingEpisode(Stencil(self.shape.n, self.shape.constraints), self.opener)

    def init(
        self, space: Space, x0: Array, outputs: Outputs, seed: Array, scales: Scales | None = None
    ) -> State:
        """The state after one evaluation, at x0. `scales` are those of an earlier phase."""
        start = Point(x0, clean(outputs._replace(inner=None)))
        penalty = Penalty.initial(start.outputs.constraints)
        value, infinity = penalty.merit(start.outputs), jnp.asarray(jnp.inf, x0.dtype)
        weights = outputs.pieces if self.method._sees_pieces else None
        constrained = self.method._learns_metric and self.shape.constraints
        multipliers = penalty.weights if constrained else None
        cuts = WeightedCuts.of_one(x0) if self.method._keeps_points else None
        # Noise may have held an earlier phase near a start of zero, whatever the size of x.
        unsized = False if scales is None else scales.collapsed(x0)
        scales, no = scales or Scales.at(x0, space.box, space.sized is not None), jnp.array(False)
        state = State(
            status=first_status(space, start),
            nit=jnp.int32(0),
            nfev=jnp.int32(1),
            key=random.fold(np.uint32(0), seed),
            step=jnp.int32(Step.OPENING),
            probes=Probes(x0, x0, x0),
            skipped=Skipped.nothing(self.batch[1]) if self.scouts or self.takes_jacobians else None,
            centre=start,
            best=start,
            certificate=Aggregate(x0, x0, infinity, weights, multipliers, cuts).void(),
            penalty=penalty,
            scales=scales,
            opening=self.opener.new_opening(),
            calibration=None,
            episode=Episode.first(value, jnp.where(space.is_pinned(), value, -infinity)),
            method=self.method._init(self.shape),
            gradients=Gradients(jnp.int32(0), no) if self.shape.gradients else None,
        )
        if self.smoothing is not None:
            blank = self.smoothing.blank(x0)
            state = state._replace(roughness=Roughness.none(x0.dtype), smoothing=blank)
        state = self.first_opening(space, state, unsized)
        return state if self.prelude is None else self.prelude.begin(space, state)

    @property
    def can_widen(self) -> bool:
        return self.method._learns_metric and self.prelude is None

    def widened(self, state: State, lengths: Any) -> State:
        """A new state that begins by smoothing f over these `lengths`, if there are any."""
        if lengths is None or state.calibration is None:
            return state
        return state._replace(
            calibration=state.calibration._replace(lengths=lengths.astype(self.shape.dtype)),
            episode=state.episode._replace(smoothing=state.nit == 0),
        )

    def first_opening(self, space: Space, state: State, unsized: Any = False) -> State:
        state = state._replace(calibration=self.opener.new_calibration(space, state, unsized))
        return self._asking(space, state, *self.opener.probes(space, state))

    def after_prelude(self, space: Space, state: State, began: Array) -> State:
        """Open the first episode where the prelude has ended, if it `began` the latest ticks."""

        def opened(state: State) -> State:
            scales = state.scales._replace(fall=0 * state.scales.fall)
            scales = scales.follow(state.centre.x, state.scales.fall)
            return self.first_opening(space, state._replace(scales=scales))

        return when(began & ~state.in_prelude, opened, state)

    def tell(
        self,
        space: Space,
        state: State,
        outputs: Outputs,
        tol: Array,
        jacobians: Array | None = None,
    ) -> State:
        """Advance by one tick, given the outputs at `state.probes`.

        `jacobians` are at the bases: (sweeps, `jacobian_rows`, n).
        """
        if jacobians is not None and outputs.inner is not None:
            jacobians = exchange.through_outer(space, outputs.inner[0], jacobians)
        outputs = outputs._replace(inner=None)
        outputs, was_opening, idle = clean(outputs), state.opening.active, state.idle
        state = state._replace(nit=state.nit + 1, nfev=state.nfev + self.cost(state))
        if self.smoothing is not None and not self.repeatable:
            state = roughness.note_repeat(state, outputs)
        state = self.opener.weigh_constraints(state, outputs, tol)
        state, outcome = self.opener.assess(
            space, self._track_leaders(space, state, outputs), outputs, state.value
        )
        tick = exchange.tick(space, state, outputs, was_opening, self.opener.spacing(space), tol)
        if jacobians is not None:
            tick = tick._replace(given=exchange.given(state, jacobians))
        learnt, report = self.method._tell(state.method, tick)
        if tick.given is not None and state.gradients is not None:
            count = state.gradients.taken + jnp.where(tick.given.present, self.batch[0], 0)
            failed = state.gradients.failed | report.distrusts
            state = state._replace(gradients=Gradients(count.astype(jnp.int32), failed))
        elif state.prelude is not None and state.gradients is not None:
            # Values have found a way down where the gradient saw none.
            failed = state.gradients.failed | (state.best.fun < state.prelude.plateau)
            state = state._replace(gradients=state.gradients._replace(failed=failed))

        broken = ~jnp.isfinite(sum(jnp.sum(0 * part) for part in jax.tree.leaves(report.probes)))
        state = exchange.adopt(
            self.shape, state._replace(method=learnt), report, was_opening, broken
        )
        verdict = first_of(
            (state.opening.active, Verdict.CONTINUE),
            (broken, Verdict.STUCK),
            (was_opening, Verdict.CONTINUE),
            otherwise=report.verdict,
        )
        if self.smoothing is not None:
            state = roughness.after_opening(state, outcome, isinstance(self.method, Subspace))
        state, reopen = judge(state, verdict, report, outcome, tol, self.method._learns_metric)
        fresh = (self.opener.new_opening(), self.opener.new_calibration(space, state))
        held = select(reopen, fresh, (state.opening, state.calibration))
        state = state._replace(opening=held[0], calibration=held[1])
        skipped = report.skipped or (state.skipped and Skipped.nothing(self.batch[1]))
        asked, opens = (report.probes, skipped), state.opening.active & ~idle
        asked = when(opens, lambda _: self.opener.probes(space, state), asked)
        return self._asking(space, state, *asked)

    def tell_smoothing(self, space: Space, state: State, outputs: Outputs, tol: Array) -> State:
        """Advance by one tick of a smoothing episode, and open the next if it has ended."""
        assert self.smoothing is not None
        state = self.smoothing.tell(space, state, outputs._replace(inner=None), tol)
        fresh = self.opener.new_opening()
        reopened = self.first_opening(space, state._replace(opening=fresh))
        return select(state.episode.smoothing, state, reopened)

    def status(self, state: State, limits: Limits) -> Array:
        """The one exit test. Limits stay out of the state, so a run can resume under new ones."""
        usable = (
            (state.status <= Status.CONVERGED)
            | (state.status == Status.STALLED)
            | (state.status == Status.FLAT)
            | (state.status == Status.IMPRECISE)
        )
        reached = (state.best.fun + state.error_of_fun <= limits.target) & state.is_feasible
        ended = state.status != Status.RUNNING
        cost: Array | int = self.tick_size
        if self.shape.gradients:  # then most ticks cost far less
            cost = jnp.where(state.in_prelude, 1, self.cost(state))
        if self.smoothing is not None:
            cost = jnp.where(state.episode.smoothing, self.smoothing.tick_size, cost)
            ended &= ~(limits.patient & (state.status == Status.STALLED) & (state.noise > 0))
        return first_of(
            (usable & reached, Status.TARGET_REACHED),
            (ended, state.status),
            (state.nfev > limits.max_evals - cost, Status.MAX_EVALS),
            otherwise=Status.RUNNING,
        )

    def record(self, space: Space, state: State) -> History:
        """Where the run stands, in the user's units."""
        centre, gradient, radius, *_ = state.certificate
        radius = radius + safe_norm(state.best.x - centre)
        if space.scale is not None:
            gradient, radius = gradient / space.scale, radius * jnp.max(space.scale)
        stationarity = safe_norm(gradient)
        radius, stationarity = (jnp.where(jnp.isnan(v), jnp.inf, v) for v in (radius, stationarity))
        return History(state.best.fun, state.nfev, state.step, radius, stationarity)

    def info(self, space: Space, state: State, limits: Limits) -> Info:
        now, (_, constraints, aux, _) = self.record(space, state), state.best.outputs
        return Info(
            status=self.status(state, limits),
            floats=self.layout.floats(space.expand(state.best.x)),
            fun=now.fun,
            nfev=now.nfev,
            nit=state.nit,
            gap=state.gap,
            stationarity=now.stationarity,
            radius=now.radius,
            violation=jnp.max(constraints, initial=0.0),
            weights=state.certificate.weights,
            multipliers=state.certificate.multipliers,
            aux=aux,
            gradients=state.gradients,
            feasible=state.is_feasible,
            terrain=state.roughness
            and Terrain(
                state.noise, state.is_random, state.roughness.samples, state.scales.fall > 0
            ),
        )

    def _asking(self, space: Space, state: State, probes: Probes, skipped: Skipped | None) -> State:
        rounded = jax.tree.map(lambda part: space.round(self.layout, part), probes)
        return state._replace(probes=rounded, skipped=skipped)

    def _track_leaders(self, space: Space, state: State, outputs: Outputs) -> State:
        centre, best = update_leaders(
            state.penalty, state.centre, state.best, state.probes, outputs, space.box
        )
        fall = state.penalty.fall(state.centre, centre)
        if state.calibration is not None:  # rounding must not draw an idle variable out there
            rounding = REORDERING_ULPS * jnp.finfo(fall.dtype).eps * abs(state.value)
            stays = state.calibration.searching.any() & (fall <= rounding)
            centre, best = select(stays, (state.centre, state.best), (centre, best))
        scales = state.scales.follow(centre.x, fall)
        return state._replace(centre=centre, best=best, scales=scales)
