"""The settings of "bundle", and of its forms that follow the row method or serve a derivative."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import iteration
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.line_search import MOST_TRIALS
from dgjax._methods.bundle.sampling import Slots
from dgjax._methods.bundle.state import State, blank
from dgjax._methods.protocol import Method, Report, Shape, Tick, require_count

# From this size a tick costs more than most gradients, and the metric is slow to learn.
_SMALLEST_WITH_DESCENT = 32
# While a point is under test, a long move must bring one part in so many of the predicted fall.
_OF_PREDICTION = 10.0
# Or, along a slope, this power of the machine epsilon times f.
_SLIGHTEST = 0.8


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

    def _batch(self, shape: Shape) -> tuple[int, int]:
        return self.directions, Slots.of(shape.dtype, shape.gradients).trials

    def _descends_first(self, shape: Shape) -> bool:
        large = shape.n >= _SMALLEST_WITH_DESCENT
        return shape.gradients and shape.outputs == 1 and large and not self._keeps_points

    def _lone_trials(self, shape: Shape) -> int:
        return MOST_TRIALS if shape.constraints else 0

    def _least_fall(self, state: State) -> Array:
        """A step that the trust region has cut short is on a real slope, if a slight one."""
        plan, testing = state.plan, state.progress.testing > 0
        slightest = jnp.finfo(plan.value.dtype).eps ** _SLIGHTEST * abs(plan.value)
        least = jnp.where(plan.truncated, slightest, plan.predicted / _OF_PREDICTION)
        return SIGNIFICANT * state.sample.noise + jnp.where(testing, least, 0)

    def _init(self, shape: Shape) -> State:
        return blank(shape, self.directions, self._sees_pieces, self._keeps_points)

    def _tell(self, state: State, tick: Tick) -> tuple[State, Report]:
        return iteration.tell(state, tick)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _AfterRows(Bundle):
    """It goes on where the row method has given up, and treats f as a black box."""

    def _lone_trials(self, shape: Shape) -> int:
        """A checkpoint of an older format may await a tick of which some points were skipped."""
        return MOST_TRIALS


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteMaxMethod(_AfterRows):
    name: ClassVar[str] = "finite_max"
    _sees_pieces: ClassVar[bool] = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompositeMethod(_AfterRows):
    name: ClassVar[str] = "composite"
    _sees_inner: ClassVar[bool] = True
    directions: ClassVar[int] = 1  # type: ignore[misc]

    def _descends_first(self, shape: Shape) -> bool:
        return False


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
    """The same for a `FiniteMax`."""
