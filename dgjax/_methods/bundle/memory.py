"""Which of the older cuts are remembered when a sweep brings new ones.

A black box's cuts all are, in place of those idle for longest. Of visible pieces there are too
many, so those nearest to the top are kept, unless the new cut of their piece repeats them. A piece
with a kink of its own, as abs(r) or a hinge, is then known on both sides of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import SIGNIFICANT
from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import divide, norm
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Support


class Moves(NamedTuple):
    """Rows to copy from the latest cuts into the memory; a target past the end is skipped."""

    sources: Array
    targets: Array

    def apply(self, rows: Array) -> Array:
        return rows.at[self.targets].set(rows[self.sources], mode="drop")


def _by_age(
    cuts: Cuts, ages: Array, support: Support, black_box: np.ndarray, accept: Array
) -> tuple[Moves, Support]:
    """The weights of the black box's cuts follow them.

    Of constraints only the cuts with weight are remembered, and the weights stay for the new cuts
    of the same outputs, which is the better warm start when outputs are smooth.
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


def remoteness(cuts: Cuts, new: Cuts, tick: Tick, noise: Array) -> Array:
    """How far x must move before each cut is on top; +inf for one that adds nothing to `new`."""
    heights, owners = cuts.values + cuts.changes, cuts.owners
    at_base = heights + cuts.gradients @ (tick.probes.bases[0] - tick.best_x)
    inexactness = cuts.slope_errors * (cuts.distances + new.distances[0, 0])
    repeated = jnp.abs(at_base - new.values[0, owners]) <= SIGNIFICANT * (noise + inexactness)
    depths = jnp.abs(tick.outputs[owners] - heights) + tick.slacks[owners] + cuts.least_errors
    ways = divide(depths, norm(cuts.gradients * tick.lengths[None]), jnp.inf)
    return jnp.where(repeated | jnp.isnan(ways), jnp.inf, ways).astype(jnp.float32)


def _by_nearness(
    cuts: Cuts, memory: int, support: Support, remoteness: Array, accept: Array
) -> tuple[Cuts, Moves, Support]:
    """The nearest of the latest cuts take the places of the remotest in memory."""
    rows = len(remoteness)
    is_cut = support._replace(rows=jnp.where(support.rows < rows, support.rows, -1))
    weighted = jnp.any(is_cut.rows[:, None] == np.arange(rows, dtype=np.int32)[None], axis=0)
    remoteness = jnp.where(weighted & (remoteness < jnp.inf), -1, remoteness)
    count = min(memory, rows - memory)
    nearness, sources = jax.lax.top_k(-remoteness[memory:], count)
    remotest, targets = jax.lax.top_k(remoteness[:memory], count)
    moves = Moves(memory + sources, jnp.where(accept & (-nearness < remotest), targets, rows))
    useless = accept & (remoteness == jnp.inf)
    replaced = jnp.any(moves.targets[:, None] == is_cut.rows[None], axis=0)
    left = replaced | (active_set.gather(useless, is_cut) & (support.rows < memory))
    support = Support(jnp.where(left, -1, support.rows), jnp.where(left, 0, support.weights))
    return cuts.without(useless), moves, support


def add(
    cuts: Cuts,
    ages: Array,
    support: Support,
    new: Cuts,
    pieces: int,
    remoteness: Array | None,
    accept: Array,
) -> tuple[Cuts, Array, Support, Moves]:
    """Make `new`, whose arrays are (sweeps, outputs, ...), the latest cuts if `accept`.

    `ages` counts the ticks since each remembered cut last had weight. It decides what is
    forgotten, unless the `remoteness` of every cut is given.
    """
    memory, (sweeps, outputs) = len(ages), new.values.shape
    if remoteness is None:
        black_box = memory + outputs * np.arange(sweeps if pieces == 1 else 0, dtype=np.int32)
        moves, support = _by_age(cuts, ages, support, black_box, accept)
    else:
        cuts, moves, support = _by_nearness(cuts, memory, support, remoteness, accept)

    def replace_latest(rows: Array, latest: Array) -> Array:
        latest = jnp.where(accept, latest.reshape(-1, *rows.shape[1:]), rows[memory:])
        return moves.apply(rows).at[memory:].set(latest)

    cuts = jax.tree.map(replace_latest, cuts, new)
    return cuts, ages.at[moves.targets].set(0, mode="drop"), support, moves


def grow_older(ages: Array, support: Support) -> Array:
    return (ages + 1).at[jnp.where(support.rows >= 0, support.rows, len(ages))].set(0, mode="drop")
