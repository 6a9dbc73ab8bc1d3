"""The loop of a black box: warm-up, method, verdict, and again.

Calibration, the survey and the method ask for batches of one shape. The method's ticks are the
many, so they have an inner loop that holds nothing else.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._machine import transitions, verdict
from dgjax._machine.machine import Machine
from dgjax._machine.penalty import clean
from dgjax._machine.phases import method
from dgjax._machine.phases.protocol import Batch, Outcome, Request
from dgjax._machine.shared import Shared
from dgjax._machine.state import State
from dgjax._machine.transitions import Exit, Phase
from dgjax._methods.protocol import first_of
from dgjax._numerics.arrays import in_any_lane, instead, repeat, select
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Step


class Measured(NamedTuple):
    """What the objective gives for one request."""

    outputs: Outputs
    jacobians: Array | None  # at the bases: (sweeps, `jacobian_rows`, n)


class _Trip(NamedTuple):
    state: State
    notes: Any
    surveyed: Outputs  # of the survey's last batch,
    first: Array  # which the method has yet to start from


@dataclasses.dataclass(frozen=True)
class MainLoop:
    """Under `vmap`, work that no lane is due for is skipped."""

    machine: Machine
    space: Space
    tol: Array
    blank: Measured  # only its shapes count
    evaluate: Callable[[Request], Outputs]
    measure: Callable[[Request], Measured]
    goes_on: Callable[[State], Array]
    note: Callable[[Any, State, Array], Any]  # adds a tick to the notes, if it was due

    def run(self, state: State, notes: Any = None) -> tuple[State, Any]:
        """Until the run leaves these phases, or no longer `goes_on`."""
        start = _Trip(state, notes, self._zeros.outputs, jnp.array(False))
        due = lambda trip: trip.first | self._is_due(trip.state)  # noqa: E731
        return repeat(due, lambda trip, _: self._trip(trip), start)[:2]

    @property
    def _zeros(self) -> Measured:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.blank)

    def _is_due(self, state: State) -> Array:
        return self.goes_on(state) & ~state.at(Phase.DESCENT) & ~state.at(Phase.SMOOTHING)

    def _trip(self, trip: _Trip) -> _Trip:
        """A whole attempt of the method, or one tick of the warm-up; and what follows from it."""
        machine, before = self.machine, trip.state.phase
        warms_up = self._is_due(trip.state) & ~trip.state.at(Phase.METHOD)
        # Lanes begin their attempts together, or each would wait for the others' to end.
        trip, outcome = self._attempt(trip, trip.state.at(Phase.METHOD) & ~in_any_lane(warms_up))
        trip, outcome = self._warm_up_tick(trip, outcome, warms_up)
        judged = warms_up | outcome.ends
        shared, exit = verdict.judge(trip.state.shared, outcome, self.tol, machine.calibrates)
        shared, exit = select(judged, (shared, exit), (trip.state.shared, outcome.exit))
        phase = transitions.next_phase(before, exit, machine.absent)
        state = trip.state._replace(shared=shared, phase=phase)
        for next_up in machine.warm_up:
            due, entered = judged & state.at(next_up), exit != Exit.STAY
            state = machine.asking(self.space, state, next_up, due, entered)
        return trip._replace(state=state, first=trip.first | (warms_up & state.at(Phase.METHOD)))

    def _taken_in(self, state: State, measured: Measured) -> tuple[Shared, Batch]:
        """With the batch counted, and its lowest point."""
        (outputs, jacobians), shared = measured, state.shared
        if jacobians is not None and outputs.inner is not None:
            jacobians = _through_outer(self.space, outputs.inner[0], jacobians)
        outputs = clean(outputs._replace(inner=None))
        nfev, step = shared.nfev + self.machine.cost(state), jnp.int32(Step.OPENING)
        shared = shared._replace(nit=shared.nit + 1, nfev=nfev, step=step)
        batch = Batch(*state.request, outputs, jacobians, shared, self.tol)
        return shared.after(batch.probes, outputs, self.space.box), batch

    def _warm_up_tick(self, trip: _Trip, outcome: Outcome, due: Array) -> tuple[_Trip, Outcome]:
        machine, state = self.machine, trip.state
        outputs = instead(due, lambda: self.evaluate(state.request), trip.surveyed)
        shared, batch = self._taken_in(state, Measured(outputs, None))
        shared = select(due, shared, state.shared)
        imported = due & state.at(Phase.IMPORTED)
        outcome = outcome._replace(exit=first_of((imported, Exit.RESTART), otherwise=outcome.exit))
        for phase, module in machine.warm_up.items():
            held = shared, state.own(phase), outcome
            stepped = module.step(machine, self.space, *held[:2], batch)
            shared, own, outcome = select(due & state.at(phase), stepped, held)
            state = state.with_own(phase, own)
        state = state._replace(shared=shared)
        return _Trip(state, self.note(trip.notes, state, due), outputs, trip.first), outcome

    def _attempt(self, trip: _Trip, due: Array) -> tuple[_Trip, Outcome]:
        machine, surveyed = self.machine, self._zeros._replace(outputs=trip.surveyed)

        def goes_on(loop: tuple[State, Any, Array, Outcome]) -> Array:
            state, _, first, outcome = loop
            return due & (first | self.goes_on(state)) & ~outcome.ends

        def tick(loop: tuple[State, Any, Array, Outcome], due: Array) -> Any:
            state, notes, first, _ = loop
            measured = instead(due & ~first, lambda: self.measure(state.request), surveyed)
            shared, batch = self._taken_in(state, measured)
            shared = select(first, state.shared, shared)
            shared, own, outcome, request = method.step(
                machine, self.space, shared, state.method, batch, first
            )
            request = machine.rounded(self.space, request)
            state = state._replace(shared=shared, method=own, request=request)
            state, outcome = select(due, (state, outcome), (loop[0], loop[3]))
            return state, self.note(notes, state, due), first & ~due, outcome

        nothing = Outcome.of(Exit.STAY, machine.shape.dtype)
        state, notes, first, outcome = repeat(goes_on, tick, (*trip[:2], trip.first, nothing))
        return _Trip(state, notes, trip.surveyed, first), outcome


def tell(machine: Machine, space: Space, state: State, measured: Measured, tol: Array) -> State:
    """One tick, given what the objective has for `state.request`."""
    return MainLoop(
        machine,
        space,
        tol,
        measured,
        evaluate=lambda _: measured.outputs,
        measure=lambda _: measured,
        goes_on=lambda now: now.nit == state.nit,
        note=lambda *_: None,
    ).run(state)[0]


def _through_outer(space: Space, inner: Array, jacobians: Array) -> Array:
    """From the Jacobians of a Composite's inner values to the gradients of its total."""
    own, constraints = jnp.split(jacobians, [len(inner)], axis=1)
    total = jnp.einsum("m,smn->sn", space.outer.subgradient(inner), own)
    return jnp.concatenate([total[:, None], constraints], axis=1)
