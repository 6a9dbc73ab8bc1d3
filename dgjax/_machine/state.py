"""The machine's state: a pytree of fixed-shape arrays. Checkpoints store it by field name."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dgjax._machine.penalty import Point
from dgjax._machine.phases.protocol import Request
from dgjax._machine.phases.smoothing import Smoothing
from dgjax._machine.shared import Shared
from dgjax._machine.transitions import Phase
from dgjax._methods.calibration.probing import Calibration
from dgjax._methods.limited import iteration as limited
from dgjax._methods.survey import Survey
from dgjax._status import Status


class State(NamedTuple):
    """After what all share comes each phase's own state, or None if the run does without it."""

    shared: Shared
    phase: Array
    request: Request
    descent: limited.State | None
    calibration: Calibration | None
    survey: Survey
    method: Any
    smoothing: Smoothing | None

    def own(self, phase: Phase) -> Any:
        return getattr(self, phase.name.lower())

    def with_own(self, phase: Phase, own: Any) -> "State":
        return self._replace(**{phase.name.lower(): own})

    def at(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def nit(self) -> Array:
        return self.shared.nit

    @property
    def best(self) -> Point:
        return self.shared.best

    def reopened(self, tighter: Any, xp: Any) -> "State":
        """A converged run goes on if `tol` is now `tighter`."""
        status, attempts = self.shared.status, self.shared.attempts
        shared = self.shared._replace(
            status=xp.where(
                tighter & (status == Status.CONVERGED), np.int32(Status.RUNNING), status
            ),
            attempts=attempts._replace(certified=attempts.certified & ~tighter),
        )
        return self._replace(shared=shared)
