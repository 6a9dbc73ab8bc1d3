"""What the host loop asks of whatever advances its problems."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from dgjax._phase.best import Best
from dgjax._phase.protocol import Setup
from dgjax._problem.outputs import Description, Outputs
from dgjax._result import History
from dgjax._run.loop import Stage
from dgjax._run.packing import Packed
from dgjax._run.tiles import Capacity, Tiling
from dgjax._types import PyTree


class Group(NamedTuple):
    """Some problems, with the packed parts of their runs along a leading axis."""

    problems: np.ndarray  # -1 in an empty slot
    parts: dict[str, Packed]
    # The rest is only for a group that is being advanced.
    stage: Stage = ()
    tiling: Tiling = Tiling((1,))
    limits: Any = None
    data: PyTree = None  # whatever the runner keeps with it
    history: History | None = None  # of its latest round


class Runner(Protocol):
    setup: Setup
    blank: Best  # of one problem
    stages: list[Stage]
    capacity: Capacity
    # The seconds of one tick in the latest round, by stage and width.
    timings: dict[Hashable, float]

    @property
    def description(self) -> Description: ...

    def tiling(self, stage: Stage, has_states: bool) -> Tiling: ...

    def loaded(self, group: Group, rows: np.ndarray) -> Group:
        """Ready for its first round. `rows` are its problems, with any one in each empty slot."""

    def is_compiled(self, group: Group) -> bool: ...

    def advanced(self, group: Group, ticks: int) -> Group:
        """After one round, with its summaries on the host. The group itself is left as it was."""

    def outputs_at(self, problems: np.ndarray, x: np.ndarray) -> Outputs:
        """Those of each problem at its row of x, as far as there is time. No run counts them."""
