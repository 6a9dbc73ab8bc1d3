"""Where a search looks: within the bounds, or around x0 along the variables that have none."""

import dataclasses
import functools

import numpy as np

from dgjax._problem.geometry import WIDEST_INFORMATIVE_BOUNDS
from dgjax._problem.layout import Layout
from dgjax._problem.space import Space

# Starts lie up to this many sizes from x0, or this many factors of ten.
_REACH = 2.0


@dataclasses.dataclass(frozen=True)
class Region:
    x0: np.ndarray
    layout: Layout
    space: Space
    seed: int

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        box = self.space.box
        far = np.full(len(self.x0), np.inf)
        return np.array((-far, far) if box is None else box, float)

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            width = self.space.restrict(np.diff(self.space.expand(self.bounds), axis=0)[0])
        return width < 2 * WIDEST_INFORMATIVE_BOUNDS

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Of the variables. One that is small beside the rest may only happen to be near zero."""
        own = np.abs(self.x0) if self.space.sized is None else np.ones(len(self.x0))
        known = own[(own > 0) & ~self.bounded]
        return np.maximum(own, np.median(known) if len(known) else 1)

    @functools.cached_property
    def radii(self) -> np.ndarray:
        lower, upper = np.where(self.bounded, self.bounds, 0)
        return np.where(self.bounded, (upper - lower) / 2, _REACH * self.sizes)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Reflected at the bounds, since clipping would crowd them there."""
        nearest = np.clip(points, *self.bounds)
        return np.clip(2 * nearest - points, *self.bounds).astype(self.x0.dtype)

    def at(self, shares: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """From shares in [-1, 1] of the bounds, or of the radii about a `centre`."""
        middle = np.where(self.bounded, np.where(self.bounded, self.bounds, 0).mean(axis=0), centre)
        return self.inside(middle + shares * self.radii)

    def starts(self, count: int, cycle: int) -> np.ndarray:
        """A Latin hypercube. Without bounds or a scale, every other start rescales x0's entries."""
        from scipy.stats import qmc  # slow to import

        rng = np.random.default_rng([self.seed, cycle])
        shares = 2 * qmc.LatinHypercube(len(self.x0), seed=rng).random(count) - 1
        # Rates and other positive parameters are more often wrong by a factor than by an amount.
        common = rng.uniform(-1, 1, (count, 1))
        weight = rng.uniform(size=(count, 1))
        powers = np.clip(common + weight * shares, -1, 1)
        decades = _REACH * np.minimum(powers, powers / 2)
        rescales = (np.arange(count) % 2 == 1)[:, None] & ~self.bounded & (self.x0 != 0)
        rescales &= self.space.sized is None
        return np.where(rescales, self.inside(self.x0 * 10**decades), self.at(shares, self.x0))

    def near(self, points: np.ndarray, x: np.ndarray, share: float) -> np.ndarray:
        """Which of the points lie within that share of every variable's size from x."""
        sizes = np.minimum(self.radii, np.maximum(np.abs(x), self.sizes))
        return np.all(np.abs(points - x) <= share * sizes, axis=-1)
