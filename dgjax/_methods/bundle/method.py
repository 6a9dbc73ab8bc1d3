"""The settings of "bundle" and "finite_max", which are one algorithm with two views of f."""

import dataclasses
from typing import ClassVar

import numpy as np

from dgjax._methods.bundle import iteration
from dgjax._methods.bundle.search import MOST_TRIALS
from dgjax._methods.bundle.state import State, blank
from dgjax._methods.bundle.style import BLACK_BOX, VISIBLE_PIECES, Style
from dgjax._methods.protocol import Method, Report, Shape, Tick, require_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bundle(Method):
    """A variable-metric bundle method on discrete gradients; the default for a black box.

    Args:
        directions: Discrete gradients per tick. More take fewer ticks and more evaluations,
            which pays where a wide batch is nearly free.
    """

    name: ClassVar[str] = "bundle"
    _learns_metric: ClassVar[bool] = True
    directions: int = 1

    def __post_init__(self) -> None:
        require_count("directions", self.directions)

    def _style(self, dtype: np.dtype) -> Style:
        # In float32 every sweep is in doubt, so its check gets a trial of its own.
        return BLACK_BOX._replace(check_slot=len(BLACK_BOX.ladder) if dtype == np.float32 else 1)

    def _batch(self, shape: Shape) -> tuple[int, int]:
        return self.directions, self._style(shape.dtype).trials

    def _scouts(self, shape: Shape) -> int:
        return MOST_TRIALS if shape.outputs > 1 else 0

    def _init(self, shape: Shape) -> State:
        return blank(shape, self.directions)

    def _tell(self, state: State, tick: Tick) -> tuple[State, Report]:
        return iteration.tell(state, tick, self._style(tick.best_x.dtype), self._sees_pieces)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteMaxMethod(Bundle):
    """The bundle method with a cut for every piece from each sweep."""

    name: ClassVar[str] = "finite_max"
    _sees_pieces: ClassVar[bool] = True

    def _style(self, dtype: np.dtype) -> Style:
        return VISIBLE_PIECES
