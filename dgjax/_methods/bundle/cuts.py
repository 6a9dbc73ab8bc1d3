"""The linear models ("cuts") that the bundle method keeps.

Every output, the objective and each constraint, gets a cut from every sweep. The rows are the
memory of older cuts, then the latest tick's, sweep by sweep. As in Kiwiel (1985), a cut does not
keep the point where it was taken: its relation to the centre is updated at every move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._phase.protocol import Setup


class Cuts(NamedTuple):
    gradients: Array  # (rows, n)
    values: Array  # where each was taken; -inf in an empty row
    owners: Array  # which output each row models
    changes: Array  # that each predicts from there to the centre
    radii: Array  # at least the Euclidean length of that way
    distances: Array  # about its length in the metric, where the moves are nearly at right angles
    slope_errors: Array  # of each gradient, along a unit vector of the metric
    least_errors: Array  # positive if a cut went unchecked, or has been seen above its output
    points: Array | None = None  # (rows, n) where each was taken, if that is kept after all
    pieces: Array | None = None  # of a `FiniteMax`: the one on top there

    def moved(self, move: Array, length: Array, distance: Array) -> "Cuts":
        """After the centre's `move`, of this Euclidean `length` and `distance` in the metric."""
        return self._replace(
            changes=self.changes + self.gradients @ move,
            radii=self.radii + length,
            distances=jnp.hypot(self.distances, distance),
        )

    def stretched(self, typical: Array, most: Array) -> "Cuts":
        """After the metric's axes have grown by these factors."""
        return self._replace(
            distances=self.distances / typical, slope_errors=self.slope_errors * most
        )

    def without(self, dropped: Array) -> "Cuts":
        return self._replace(values=jnp.where(dropped, -jnp.inf, self.values))


def empty(setup: Setup, rows: int) -> Cuts:
    zeros = jnp.zeros(rows, setup.dtype)
    gradients = jnp.zeros((rows, setup.n), setup.dtype)
    owners = jnp.zeros(rows, jnp.int32)
    kept = gradients if setup.keeps_points else None, owners if setup.weighs else None
    return Cuts(gradients, zeros - jnp.inf, owners, zeros, zeros, zeros, zeros, zeros, *kept)
