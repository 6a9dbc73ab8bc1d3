"""The state machine that every entry point drives: how a run begins, and how it enters a phase.

`main_loop` runs calibration, the survey and the method. Descent and smoothing have batches of other
shapes, and so a `tell` each of their own.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine import transitions
from dgjax._machine.penalty import Penalty, Point, clean
from dgjax._machine.phases import calibration, descent, method, smoothing, survey
from dgjax._machine.phases.protocol import Request, Setup
from dgjax._machine.scales import Precision, Scales
from dgjax._machine.shared import Attempts, Gradients, Roughness, Shared
from dgjax._machine.state import State
from dgjax._machine.transitions import Exit, Phase
from dgjax._methods.calibration.probing import Lengths
from dgjax._methods.protocol import Aggregate, WeightedCuts, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import instead, select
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
    def warm_up(self) -> dict[Phase, Any]:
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
            gradients=Gradients(jnp.int32(0), jnp.array(False))
            if self.shape.counts_jacobians
            else None,
            roughness=Roughness.none(x0.dtype) if self.has(Phase.SMOOTHING) else None,
        )

    def begin(self, space: Space, shared: Shared) -> State:
        """In the first phase after the rows."""
        own = {phase: module.init(self, space, shared) for phase, module in self.warm_up.items()}
        first = self._restart_phase
        request = self.warm_up[first].ask(self, space, shared, own[first])
        return State(
            shared=shared,
            phase=jnp.int32(self.first_phase),
            request=self.rounded(space, request),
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

    def asking(
        self, space: Space, state: State, phase: Phase, due: Array, entered: Array | bool
    ) -> State:
        """With the request of a phase of the warm-up, if that is `due`."""
        module, shared = self.warm_up[phase], state.shared

        def ask() -> tuple[Any, Request]:
            own = select(entered, module.init(self, space, shared), state.own(phase))
            return own, self.rounded(space, module.ask(self, space, shared, own))

        own, request = instead(due, ask, (state.own(phase), state.request))
        return state._replace(request=request).with_own(phase, own)

    def rounded(self, space: Space, request: Request) -> Request:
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
        return self.asking(space, state, self._restart_phase, due, True)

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
