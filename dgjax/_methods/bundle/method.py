"""The settings of "bundle", and of its forms that follow the row method or serve a derivative."""

import dataclasses
from typing import ClassVar

import numpy as np

from dgjax._methods.bundle import iteration
from dgjax._methods.bundle.search import MOST_TRIALS
from dgjax._methods.bundle.state import State, blank
from dgjax._methods.bundle.style import BLACK_BOX, VISIBLE_PIECES, Style
from dgjax._methods.protocol import Method, Report, Shape, Tick, require_count

# From this size a tick costs more than most gradients, and the metric is slow to learn.
_SMALLEST_WITH_PRELUDE = 32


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

    def _style(self, dtype: np.dtype, gradients: bool) -> Style:
        # In float32 every sweep is in doubt.
        return BLACK_BOX.checking(gradients) if gradients or dtype == np.float32 else BLACK_BOX

    def _batch(self, shape: Shape) -> tuple[int, int]:
        return self.directions, self._style(shape.dtype, shape.gradients).trials

    def _descends_first(self, shape: Shape) -> bool:
        large = shape.n >= _SMALLEST_WITH_PRELUDE
        return shape.gradients and shape.outputs == 1 and large and not self._keeps_points

    def _lone_trials(self, shape: Shape) -> int:
        return MOST_TRIALS if shape.outputs > 1 else 0

    def _init(self, shape: Shape) -> State:
        return blank(shape, self.directions, self._keeps_points)

    def _tell(self, state: State, tick: Tick) -> tuple[State, Report]:
        style = self._style(tick.best_x.dtype, tick.given is not None)
        return iteration.tell(state, tick, style, self._sees_pieces)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteMaxMethod(Bundle):
    """The bundle method with a cut for every piece from each sweep."""

    name: ClassVar[str] = "finite_max"
    _sees_pieces: ClassVar[bool] = True

    def _style(self, dtype: np.dtype, gradients: bool) -> Style:
        return VISIBLE_PIECES.checking(mirrored=True) if gradients else VISIBLE_PIECES


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompositeMethod(Bundle):
    """The bundle method on a Composite's total."""

    name: ClassVar[str] = "composite"
    _sees_inner: ClassVar[bool] = True
    directions: ClassVar[int] = 1  # type: ignore[misc]

    def _descends_first(self, shape: Shape) -> bool:
        return False

    def _lone_trials(self, shape: Shape) -> int:
        """A checkpoint of format 2 may await a tick of which some points were skipped."""
        return MOST_TRIALS


class AfterReadSum(Bundle):
    """The black-box method, where the rows that were read from a loss do not end its run."""

    name: ClassVar[str] = "composite"
    _reads: ClassVar[bool] = True


class AfterReadMaximum(AfterReadSum):
    name: ClassVar[str] = "finite_max"


class AfterReadPieces(FiniteMaxMethod):
    _reads: ClassVar[bool] = True


class Pointed(Bundle):
    """It keeps the point of each cut, for the derivative of a solve."""

    _keeps_points: ClassVar[bool] = True


class PointedFiniteMax(Pointed, FiniteMaxMethod):
    """The same with visible pieces."""
