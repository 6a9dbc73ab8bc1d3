"""The states that a run may be in, and their stored names."""

from typing import Any, NamedTuple

from jax import Array

from dgjax._engine.protocol import Record
from dgjax._machine.penalty import Point
from dgjax._machine.state import State
from dgjax._result import History, Info


class Progress(NamedTuple):
    """A run in its first phase."""

    record: Record
    method: Any  # the phase's own state

    @property
    def nit(self) -> Array:
        return self.record.nit

    @property
    def best(self) -> Point:
        return self.record.best

    def reopened(self, tighter: Any, xp: Any) -> "Progress":
        """A converged run goes on if `tol` is now `tighter`."""
        return self._replace(method=self.method.reopened(tighter, xp))


class Careful(Progress):
    """A run in the careful phase."""


class Doubted(Record):
    """A run that waits for the careful phase. A plain `Record` waits for the black-box method."""


AnyState = Progress | Record | State
# In the order in which a run comes to them.
NAMES: dict[type, str] = {
    Progress: "rows",
    Doubted: "doubted",
    Careful: "careful",
    Record: "record",
    State: "state",
}


class StateAndInfo(NamedTuple):
    """What running some ticks gives."""

    state: Any
    info: Info
    history: History | None  # a row for each of those ticks, then padding


def named(*states: AnyState | None) -> dict[str, Any]:
    return {NAMES[type(state)]: state for state in states if state is not None}
