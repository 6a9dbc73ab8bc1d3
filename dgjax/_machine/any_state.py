"""The states that a run may be in, of the row method or the machine, and their stored names."""

from typing import Any, NamedTuple

from dgjax._machine.machine import Machine
from dgjax._machine.row_state import Record, RowState
from dgjax._machine.rows import RowMachine
from dgjax._machine.state import State
from dgjax._result import History, Info

# A `Record` is a run between the two: the row method has given up, and the machine not yet begun.
AnyState = RowState | Record | State
NAMES: dict[type, str] = {RowState: "rows", Record: "record", State: "state"}


class StateAndInfo(NamedTuple):
    """What running some ticks gives."""

    state: Any
    info: Info
    history: History | None  # a row for each of those ticks, then padding


def named(*states: AnyState | None) -> dict[str, Any]:
    return {NAMES[type(state)]: state for state in states if state is not None}


def rows_before(machine: Machine) -> RowMachine | None:
    return RowMachine(machine) if machine.method._starts_with_rows else None
