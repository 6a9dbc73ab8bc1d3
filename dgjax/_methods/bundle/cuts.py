"""The linear models ("cuts") that the bundle method keeps.

Every output of the objective, piece or constraint, gets a cut from every sweep. The rows are the
memory of older cuts, then the latest tick's, sweep by sweep. As in Kiwiel (1985), a cut does not
keep the point where it was taken: its relation to the centre is updated at every move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.protocol import Shape
from dgjax._numerics.arrays import norm
from dgjax._numerics.qp.active_set import Support


class Cuts(NamedTuple):
    gradients: Array  # (rows, n)
    values: Array  # where each was taken; -inf in an empty row
    owners: Array  # which output each row models
    changes: Array  # that each predicts from there to the centre
    radii: Array  # at least the Euclidean length of that way
    distances: Array  # about its length in the metric, where the moves are nearly at right angles
    slope_errors: Array  # of each gradient, along a unit vector of the metric
    least_errors: Array  # positive once a cut has been seen above its output
    points: Array | None = None  # (rows, n) where each was taken, if that is kept after all

    def moved(self, move: Array, distance: Array) -> "Cuts":
        return self._replace(
            changes=self.changes + self.gradients @ move,
            radii=self.radii + norm(move),
            distances=jnp.hypot(self.distances, distance),
        )

    def stretched(self, typical: Array, most: Array) -> "Cuts":
        """After the metric's axes have grown by these factors."""
        return self._replace(
            distances=self.distances / typical, slope_errors=self.slope_errors * most
        )

    def without(self, dropped: Array) -> "Cuts":
        return self._replace(values=jnp.where(dropped, -jnp.inf, self.values))


def empty(shape: Shape, rows: int, keeps_points: bool) -> Cuts:
    zeros = jnp.zeros(rows, shape.dtype)
    gradients, owners = jnp.zeros((rows, shape.n), shape.dtype), jnp.zeros(rows, jnp.int32)
    points = gradients if keeps_points else None
    return Cuts(gradients, zeros - jnp.inf, owners, zeros, zeros, zeros, zeros, zeros, points)


class Moves(NamedTuple):
    """Rows to copy from the latest cuts into the memory; a target past the end is skipped."""

    sources: Array
    targets: Array

    def apply(self, rows: Array) -> Array:
        return rows.at[self.targets].set(rows[self.sources], mode="drop")


def _plan_moves(
    cuts: Cuts, ages: Array, support: Support, black_box: np.ndarray, accept: Array
) -> tuple[Moves, Support]:
    """Choose which of the latest cuts to remember, in place of those idle for longest.

    A black box's cuts are all remembered, and their weights follow them. Of visible pieces and
    constraints only the cuts with weight are, and the weights stay for the new cuts of the same
    outputs, which is the better warm start when outputs are smooth.
    """
    rows, memory = len(cuts.values), len(ages)
    sources, wanted = jnp.asarray(black_box), jnp.isfinite(cuts.values[black_box])
    follows = support.rows[:, None] == black_box[None]
    if len(black_box) < rows - memory:
        weighted = (support.rows >= memory) & (support.rows < rows) & ~follows.any(axis=1)
        sources = jnp.concatenate([sources, jnp.clip(support.rows, 0, rows - 1)])
        wanted = jnp.concatenate([wanted, weighted])
    wanted &= accept
    ages = jnp.where(jnp.isfinite(cuts.values[:memory]), ages, jnp.iinfo(jnp.int32).max)
    if len(sources) == 1:
        targets = jnp.argmax(ages)[None].astype(jnp.int32)
    else:
        stalest = jax.lax.top_k(ages.astype(jnp.float32), min(len(sources), memory))[1]
        targets = stalest[jnp.clip(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0, len(stalest) - 1)]
    followed = jnp.sum(
        jnp.where(follows, targets[None, : len(black_box)], 0), axis=1, dtype=jnp.int32
    )
    index = jnp.where(follows.any(axis=1) & accept, followed, support.rows)
    return Moves(sources, jnp.where(wanted, targets, rows)), support._replace(rows=index)


def add(
    cuts: Cuts, ages: Array, support: Support, new: Cuts, pieces: int, accept: Array
) -> tuple[Cuts, Array, Support, Moves]:
    """Make `new`, whose arrays are (sweeps, outputs, ...), the latest cuts if `accept`.

    `ages` counts the ticks since each remembered cut last had weight.
    """
    memory, (sweeps, outputs) = len(ages), new.values.shape
    black_box = memory + outputs * np.arange(sweeps if pieces == 1 else 0, dtype=np.int32)
    moves, support = _plan_moves(cuts, ages, support, black_box, accept)

    def replace_latest(rows: Array, latest: Array) -> Array:
        latest = jnp.where(accept, latest.reshape(-1, *rows.shape[1:]), rows[memory:])
        return moves.apply(rows).at[memory:].set(latest)

    cuts = jax.tree.map(replace_latest, cuts, new)
    return cuts, ages.at[moves.targets].set(0, mode="drop"), support, moves


def grow_older(ages: Array, support: Support) -> Array:
    return (ages + 1).at[jnp.where(support.rows >= 0, support.rows, len(ages))].set(0, mode="drop")
