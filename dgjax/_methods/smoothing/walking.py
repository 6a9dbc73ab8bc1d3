"""The subspace method's walk as a smoother, where there are too many variables for a stencil."""

import dataclasses

from jax import Array

from dgjax._methods.smoothing.protocol import Observation, Smoother
from dgjax._methods.subspace import walk as walking
from dgjax._methods.subspace.metric import Metric
from dgjax._methods.subspace.phase import Subspace
from dgjax._methods.subspace.walk import Walk, root_mean_square
from dgjax._numerics.probes import clip

# The window grows by a tenth of the ticks, so this leaves it free in all but the longest runs.
_LONGEST_WINDOW = 1000.0


@dataclasses.dataclass(frozen=True)
class Walking(Smoother):
    settings: Subspace
    n: int

    @property
    def size(self) -> int:
        return walking.LANDMARKS + self.settings.directions

    @property
    def patience(self) -> float:
        return 100 + 10 * self.n / self.settings.directions

    def start(self, x: Array, lengths: Array, key: Array) -> Walk:
        metric = Metric.identity(self.settings.rank, self.n, x.dtype)
        radius = root_mean_square(lengths)
        size = 20 * radius
        return walking.start(x, size, walking.FIRST_STEP * size, metric, key)

    def points(self, state: Walk) -> Array:
        return walking.points(state, self.settings.directions)

    def advance(self, state: Walk, seen: Observation) -> tuple[Walk, Array]:
        walk = walking.advance(state, seen.readings.value, _LONGEST_WINDOW)
        return walk._replace(x=clip(walk.x, seen.box)), seen.candidate
