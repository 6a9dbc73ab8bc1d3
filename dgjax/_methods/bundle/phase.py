"""The bundle method as a phase, with its settings."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import iteration
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.bundle.sampling import Slots
from dgjax._methods.bundle.state import State, blank
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Report, Tick
from dgjax._problem.limits import require_count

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
    learns_metric: ClassVar[bool] = True
    kept: ClassVar[tuple[str, ...]] = ("audit",)
    directions: int = 1

    def __post_init__(self) -> None:
        require_count("directions", self.directions)

    def batch(self, setup: Setup) -> tuple[int, int]:
        return self.directions, Slots.of(setup.dtype, setup.gradients).trials

    def least_fall(self, state: State) -> Array:
        """A step that the trust region has cut short is on a real slope, if a slight one."""
        plan = state.plan
        testing = state.progress.testing > 0
        slightest = jnp.finfo(plan.value.dtype).eps ** _SLIGHTEST * abs(plan.value)
        least = jnp.where(plan.truncated, slightest, plan.predicted / _OF_PREDICTION)
        return SIGNIFICANT * state.sample.noise + jnp.where(testing, least, 0)

    def blank(self, setup: Setup) -> State:
        return blank(setup, self.directions)

    def step(self, state: State, tick: Tick) -> tuple[State, Report]:
        return iteration.tell(state, tick)
