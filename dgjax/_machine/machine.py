"""The state machine that every entry point drives: `init`, `state.request`, `tell`.

It runs the step of the current phase, has the verdict judged, and follows the table of transitions.
Descent and smoothing have batches of other shapes, and so a `tell` each of their own.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine import transitions, verdict
from dgjax._machine.penalty import Penalty, Point, clean
from dgjax._machine.phases import calibration, descent, method, smoothing, survey
from dgjax._machine.phases.protocol import Batch, Outcome, Request, Setup
from dgjax._machine.scales import Precision, Scales
from dgjax._machine.shared import Attempts, Gradients, Roughness, Shared
from dgjax._machine.state import State
from dgjax._machine.transitions import Exit, Phase
from dgjax._methods.calibration.probing import Lengths
from dgjax._methods.protocol import Aggregate, Verdict, WeightedCuts, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import select, when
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
class Machine(Setup):
    """All its functions are pure."""

    @property
    def absent(self) -> set[Phase]:
        present = {
            Phase.DESCENT: self.method._descends_first(self.shape),
            Phase.CALIBRATION: self.calibrates,
            Phase.SMOOTHING: self.smooths and not self.method._keeps_points,
        }
        return {phase for phase, has in present.items() if not has}

    def has(self, phase: Phase) -> bool:
        return phase not in self.absent

    @property
    def _warm_up(self) -> dict[Phase, Any]:
        """The phases that precede each attempt."""
        both = {Phase.CALIBRATION: calibration, Phase.SURVEY: survey}
        return {phase: module for phase, module in both.items() if self.has(phase)}

    @property
    def tick_size(self) -> int:
        sweeps, trials = self.batch
        return sweeps * (self.shape.n + 1) + trials

    @property
    def smoothing_size(self) -> int:
        return smoothing.tick_size(self) if self.has(Phase.SMOOTHING) else self.tick_size

    @property
    def least_cost(self) -> int:
        """No tick is begun with fewer evaluations left."""
        return 1 if self.shape.gradients else min(self.tick_size, self.smoothing_size)

    @property
    def most_cost(self) -> int:
        return max(self.tick_size, self.smoothing_size)

    def most_ticks(self, evaluations: int) -> int:
        lone = self.method._lone_trials(self.shape)
        if self.shape.gradients or not lone:
            return evaluations // self.least_cost
        return (evaluations // (self.shape.n + 1 + lone) + 1) * (1 + lone)

    def wanted(self, state: State) -> Array | None:
        """Which of the probes to evaluate, if not always all."""
        skipped = state.request.skipped
        return None if skipped is None else ~skipped.mask(self.batch[0], self.shape.n)

    def cost(self, state: State) -> Array | int:
        """The evaluations of the request."""
        wanted = self.wanted(state)
        return self.tick_size if wanted is None else jnp.sum(wanted, dtype=jnp.int32)

    @property
    def jacobian_rows(self) -> int:
        """The pieces, or a Composite's inner values, and then the constraints."""
        return (self.shape.inner or self.shape.pieces) + self.shape.constraints

    def init(
        self, space: Space, x0: Array, outputs: Outputs, seed: Array, scales: Scales | None = None
    ) -> State:
        """The state after one evaluation, at x0. `scales` are those of an earlier phase."""
        return self.begin(space, self.first_shared(space, x0, outputs, seed, scales))

    def first_shared(
        self, space: Space, x0: Array, outputs: Outputs, seed: Array, scales: Scales | None
    ) -> Shared:
        start = Point(x0, clean(outputs._replace(inner=None)))
        penalty = Penalty.initial(start.outputs.constraints)
        value, infinity = penalty.merit(start.outputs), jnp.asarray(jnp.inf, x0.dtype)
        weights = outputs.pieces if self.method._sees_pieces else None
        multipliers = penalty.weights if self.calibrates and self.shape.constraints else None
        cuts = WeightedCuts.of_one(x0) if self.method._keeps_points else None
        return Shared(
            status=first_status(space, start),
            nit=jnp.int32(0),
            nfev=jnp.int32(1),
            key=random.fold(np.uint32(0), seed),
            step=jnp.int32(Step.OPENING),
            centre=start,
            best=start,
            certificate=Aggregate(x0, x0, infinity, weights, multipliers, cuts).void(),
            penalty=penalty,
            scales=scales or Scales.at(x0, space.box, space.sized is not None),
            lengths=Lengths.unknown(x0) if self.calibrates else None,
            precision=Precision.unknown(self.layout.spacing(), x0.dtype),
            attempts=Attempts.none(value, jnp.where(space.is_pinned(), value, -infinity)),
            gradients=Gradients(jnp.int32(0), jnp.array(False)) if self.shape.gradients else None,
            roughness=Roughness.none(x0.dtype) if self.has(Phase.SMOOTHING) else None,
        )

    def begin(self, space: Space, shared: Shared) -> State:
        """In the first phase after the rows."""
        own = {phase: module.init(self, space, shared) for phase, module in self._warm_up.items()}
        first = self._restart_phase
        request = self._warm_up[first].ask(self, space, shared, own[first])
        return State(
            shared=shared,
            phase=jnp.int32(self.first_phase),
            request=self._rounded(space, request),
            descent=descent.init(self, space, shared) if self.has(Phase.DESCENT) else None,
            calibration=own.get(Phase.CALIBRATION),
            survey=own[Phase.SURVEY],
            method=method.init(self, space, shared),
            smoothing=smoothing.blank(self, shared.best.x) if self.has(Phase.SMOOTHING) else None,
        )

    @property
    def first_phase(self) -> Phase:
        return transitions.successor(Phase.ROWS, Exit.DONE, self.absent)

    @property
    def _restart_phase(self) -> Phase:
        return transitions.successor(Phase.METHOD, Exit.RESTART, self.absent)

    def tell(
        self,
        space: Space,
        state: State,
        outputs: Outputs,
        tol: Array,
        jacobians: Array | None = None,
        active: Array | bool = True,
    ) -> State:
        """Advance by one tick, given the outputs at `state.request`; or not at all.

        `jacobians` are at the bases: (sweeps, `jacobian_rows`, n). Work that no lane of a `vmap`
        is `active` for is skipped.
        """
        if jacobians is not None and outputs.inner is not None:
            jacobians = _through_outer(space, outputs.inner[0], jacobians)
        shared, outputs = state.shared, clean(outputs._replace(inner=None))
        counted = shared._replace(
            nit=shared.nit + 1, nfev=shared.nfev + self.cost(state), step=jnp.int32(Step.OPENING)
        )
        batch = Batch(*state.request, outputs, jacobians, counted, tol)
        shared = select(active, counted.after(batch.probes, outputs, space.box), shared)
        state, in_method = state._replace(shared=shared), active & state.at(Phase.METHOD)

        exit = first_of((active & state.at(Phase.IMPORTED), Exit.RESTART), otherwise=Exit.STAY)
        outcome = Outcome.of(exit, self.shape.dtype)
        for phase, module in self._warm_up.items():
            step = functools.partial(module.step, self, space, batch=batch)
            held = state.shared, state.own(phase), outcome
            shared, own, outcome = when(active & state.at(phase), lambda v, f=step: f(*v[:2]), held)
            state = state._replace(shared=shared).with_own(phase, own)
        first = state.at(Phase.SURVEY) & (outcome.exit == Exit.DONE)
        state, outcome = self._method_step(space, state, batch, outcome, in_method, first)

        due = outcome.leaves | (outcome.verdict != Verdict.CONTINUE) | ~in_method
        shared, exit = when(
            active & (due | verdict.has_strayed(state.shared)),
            lambda held: verdict.judge(held[0], outcome, tol, self.calibrates),
            (state.shared, outcome.exit),
        )
        state = state._replace(
            shared=shared, phase=transitions.next_phase(state.phase, exit, self.absent)
        )
        for phase in self._warm_up:
            state = self._asking(space, state, phase, active & state.at(phase), exit != Exit.STAY)
        return state

    def _method_step(
        self, space: Space, state: State, batch: Batch, before: Outcome, due: Array, first: Array
    ) -> tuple[State, Outcome]:
        """The survey's last batch is the method's `first`, and the tick ends as the survey did."""

        def step(held: tuple[Any, ...]) -> tuple[Any, ...]:
            shared, own, outcome, request = method.step(self, space, *held[:2], batch, first)
            exit = jnp.where(outcome.leaves, outcome.exit, before.exit)
            outcome = outcome._replace(exit=exit, noise=before.noise)
            return shared, own, outcome, self._rounded(space, request)

        held = state.shared, state.method, before, state.request
        shared, own, outcome, request = when(due | first, step, held)
        return state._replace(shared=shared, method=own, request=request), outcome

    def _asking(
        self, space: Space, state: State, phase: Phase, due: Array, entered: Array | bool
    ) -> State:
        """With the request of a phase of the warm-up, if that is `due`."""
        module, shared = self._warm_up[phase], state.shared

        def ask(held: tuple[Any, Request]) -> tuple[Any, Request]:
            own = select(entered, module.init(self, space, shared), held[0])
            return own, self._rounded(space, module.ask(self, space, shared, own))

        own, request = when(due, ask, (state.own(phase), state.request))
        return state._replace(request=request).with_own(phase, own)

    def _rounded(self, space: Space, request: Request) -> Request:
        probes = jax.tree.map(lambda part: space.round(self.layout, part), request.probes)
        return request._replace(probes=probes)

    def descent_point(self, space: Space, state: State) -> Array:
        assert state.descent is not None
        return descent.point(self, space, state.descent)

    def tell_descent(
        self, space: Space, state: State, outputs: Outputs, gradient: Array, tol: Array
    ) -> State:
        """One tick of that phase. If it is the last, `restarted` must follow."""
        assert state.descent is not None
        stepped = descent.step(self, space, state.shared, state.descent, outputs, gradient, tol)
        return self._after(state, Phase.DESCENT, *stepped)

    def smoothing_points(self, space: Space, state: State) -> tuple[State, Array]:
        """That phase begins here, so that a run which never reaches it compiles none of it."""
        assert state.smoothing is not None
        fresh = smoothing.init(self, space, state.shared)
        own = select(state.smoothing.age == 0, fresh, state.smoothing)
        return state._replace(smoothing=own), smoothing.points(self, space, own)

    def tell_smoothing(
        self, space: Space, state: State, points: Array, outputs: Outputs, tol: Array
    ) -> State:
        """As `tell_descent`, after `smoothing_points`."""
        assert state.smoothing is not None
        stepped = smoothing.step(self, space, state.shared, state.smoothing, points, outputs, tol)
        return self._after(state, Phase.SMOOTHING, *stepped)

    def _after(self, state: State, phase: Phase, shared: Shared, own: Any, done: Array) -> State:
        following = transitions.successor(phase, Exit.DONE, self.absent)
        code = first_of((done, following), otherwise=phase)
        return state._replace(shared=shared, phase=code).with_own(phase, own)

    def restarted(self, space: Space, state: State, due: Array) -> State:
        """With the first request of a new attempt."""
        return self._asking(space, state, self._restart_phase, due, True)

    @property
    def can_widen(self) -> bool:
        return self.calibrates and not self.has(Phase.DESCENT)

    def widened(self, state: State, lengths: Any) -> State:
        """A new state that begins by smoothing f over these `lengths`, if there are any."""
        if lengths is None or (found := state.shared.lengths) is None or state.nit:
            return state
        shared = state.shared._replace(
            lengths=found._replace(each=lengths.astype(self.shape.dtype))
        )
        return state._replace(shared=shared, phase=np.int32(Phase.SMOOTHING))  # type: ignore[arg-type]


def _through_outer(space: Space, inner: Array, jacobians: Array) -> Array:
    """From the Jacobians of a Composite's inner values to the gradients of its total."""
    own, constraints = jnp.split(jacobians, [len(inner)], axis=1)
    total = jnp.einsum("m,smn->sn", space.outer.subgradient(inner), own)
    return jnp.concatenate([total[:, None], constraints], axis=1)
