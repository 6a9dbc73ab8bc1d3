"""The units of compilation: phases whose batches have one shape share a loop."""

import enum
from typing import Any

from dgjax._machine.machine import Machine
from dgjax._machine.transitions import Phase


class Loop(enum.IntEnum):
    """Each is compiled when a run first reaches it, and a batch groups its problems by them."""

    ROWS = -1  # the engine's first phase
    CAREFUL = 0
    DESCENT = Phase.DESCENT
    MAIN = Phase.METHOD  # with the calibration and the survey, which every attempt begins with
    SMOOTHING = Phase.SMOOTHING

    @property
    def is_phase(self) -> bool:
        """Whether it is one of the engine's."""
        return self <= Loop.CAREFUL

    @staticmethod
    def of(phase: Any) -> "Loop":
        return Loop(int(phase)) if int(phase) in (Phase.DESCENT, Phase.SMOOTHING) else Loop.MAIN

    @staticmethod
    def first(machine: Machine) -> "Loop":
        return Loop.of(machine.first_phase)

    def runs(self, phase: Any) -> Any:
        if self == Loop.MAIN:
            return (phase != Phase.DESCENT.value) & (phase != Phase.SMOOTHING.value)
        return phase == self.value
