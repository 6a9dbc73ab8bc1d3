"""The row method for a loop on the host, which evaluates f between its ticks.

A run takes few ticks, so a dispatch for each costs little. And nothing here depends on the
objective but for its shape and its outer function, so one compilation serves many.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._loops import code_cache
from dgjax._loops.compiling import SHORT, compiled
from dgjax._loops.packing import Packed
from dgjax._machine import row_reporting
from dgjax._machine.any_state import StateAndInfo
from dgjax._machine.limits import Limits
from dgjax._machine.row_state import Record, RowState
from dgjax._machine.rows import RowMachine
from dgjax._methods.rows.state import Stage
from dgjax._result import ARRAYS, History, Info
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status


class Held(NamedTuple):
    """A run between two ticks. What the user gets as arrays is not packed."""

    record: Record
    packed: Packed  # the method's state, the rest of the info, and the row of the history
    arrays: dict[str, Any]  # of the info

    @staticmethod
    def of(state: RowState, info: Info, row: History) -> "Held":
        arrays = {name: getattr(info, name) for name in ARRAYS}
        blank: dict[str, Any] = dict.fromkeys(ARRAYS)
        return Held(state.record, Packed.of((state.method, info._replace(**blank), row)), arrays)

    def reached(self) -> StateAndInfo:
        method, info, row = self.packed.tree
        return StateAndInfo(RowState(self.record, method), info._replace(**self.arrays), row)


class Looked(NamedTuple):
    held: Held
    codes: Array  # the status and the stage
    centre: Array
    ends: Array  # of the next sweep
    trial: Array


class Due(NamedTuple):
    """What the host must do next."""

    status: int
    stage: int

    @property
    def hands_over(self) -> bool:
        return self.stage == Stage.UNSUITED and self.status == Status.RUNNING

    @property
    def wants_jacobian(self) -> bool:
        return self.stage == Stage.JACOBIAN


class RowSteps:
    def __init__(self, machine: RowMachine) -> None:
        self.machine = machine
        short = machine.values <= SHORT
        self.start, self.look = compiled(self._start, short=short), compiled(self._look)
        self.tell, self.hand_over = compiled(self._tell, short=short), compiled(machine.hand_over)

    def _start(
        self, space: Space, x0: Array, outputs: Outputs, seed: Array, limits: Limits
    ) -> Looked:
        return self._look(space, self.machine.init(space, x0, outputs, seed), limits)

    def _look(self, space: Space, state: RowState, limits: Limits) -> Looked:
        machine = self.machine
        info, row = (
            row_reporting.info(machine, space, state, limits),
            row_reporting.history_row(space, state),
        )
        codes = jnp.stack([info.status, state.method.stage])
        points = (
            state.method.centre.x,
            machine.ends(space, state),
            machine.trial_point(space, state),
        )
        return Looked(Held.of(state, info, row), codes, *points)

    def _tell(self, space: Space, held: Held, limits: Limits, tried: Outputs, swept: Any) -> Looked:
        """`swept` is a sweep's outputs or a given Jacobian. Of it and `tried`, one is ignored."""
        machine, state = self.machine, held.reached().state
        setting = machine.setting(space, state.record, limits.tol)
        machine.require_fit(setting, state)
        state = jax.lax.cond(
            state.at(Stage.JACOBIAN),
            lambda: machine.tell_jacobian(space, setting, state, swept),
            lambda: machine.tell_trial(space, setting, state, tried),
        )
        return self._look(space, machine.plan(setting, state), limits)


steps_for = code_cache.cached(RowSteps, 32)
