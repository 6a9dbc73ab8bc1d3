"""The settings of "composite"."""

import dataclasses
from typing import ClassVar

from dgjax._methods.composite import iteration, region
from dgjax._methods.composite.state import State, blank, style
from dgjax._methods.protocol import Method, Report, Shape, Tick


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompositeMethod(Method):
    """A trust-region method on a linear model of the inner function, then a bundle method."""

    name: ClassVar[str] = "composite"
    _sees_inner: ClassVar[bool] = True
    _learns_metric: ClassVar[bool] = True

    def _batch(self, shape: Shape) -> tuple[int, int]:
        return 1, style(shape.gradients).trials

    def _scouts(self, shape: Shape) -> int:
        return region.MOST_TRIALS

    def _init(self, shape: Shape) -> State:
        return blank(shape)

    def _tell(self, state: State, tick: Tick) -> tuple[State, Report]:
        return iteration.tell(state, tick)
