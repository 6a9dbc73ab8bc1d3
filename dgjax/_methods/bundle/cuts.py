"""The linear models ("cuts") that the bundle method keeps.

Every output of the objective, piece or constraint, gets a cut from every sweep. The rows are the
memory of older cuts, then the latest tick's, sweep by sweep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.protocol import Shape
from dgjax._numerics.qp.active_set import Support


class Cuts(NamedTuple):
    gradients: Array  # (rows, n)
    values: Array  # at the anchor; -inf in an empty row
    owners: Array  # which output each row models
    anchors: Array  # (memory + sweeps, n) where the gradients were taken
    blur: Array  # (memory + sweeps,) their relative error
    idle: Array  # (memory,) ticks since each remembered cut last had weight

    @property
    def memory(self) -> int:
        return len(self.idle)

    @property
    def sweeps(self) -> int:
        return len(self.anchors) - self.memory

    @property
    def outputs(self) -> int:
        return (len(self.values) - self.memory) // self.sweeps

    def per_row(self, per_anchor: Array) -> Array:
        if self.outputs == 1:
            return per_anchor
        latest = jnp.repeat(per_anchor[self.memory :], self.outputs)
        return jnp.concatenate([per_anchor[: self.memory], latest])

    def change_to(self, x: Array) -> Array:
        """What each cut predicts for the way from its anchor to x."""
        ways, split = x[None] - self.anchors, self.memory
        if self.outputs == 1:
            return jnp.sum(self.gradients * ways, axis=1)
        remembered = jnp.sum(self.gradients[:split] * ways[:split], axis=1)
        latest = self.gradients[split:].reshape(self.sweeps, -1, len(x))
        return jnp.concatenate([remembered, jnp.sum(latest * ways[split:, None], axis=2).ravel()])


class Sweeps(NamedTuple):
    """The cuts of one tick."""

    gradients: Array  # (sweeps, outputs, n)
    values: Array  # (sweeps, outputs)
    anchors: Array  # (sweeps, n)
    blur: Array  # (sweeps,)


def empty(shape: Shape, sweeps: int, memory: int) -> Cuts:
    outputs = shape.pieces + shape.constraints
    rows = memory + sweeps * outputs
    owners = np.concatenate([np.zeros(memory), np.tile(np.arange(outputs), sweeps)])
    return Cuts(
        jnp.zeros((rows, shape.n), shape.dtype),
        jnp.full(rows, -jnp.inf, shape.dtype),
        jnp.asarray(owners, jnp.int32),
        jnp.zeros((memory + sweeps, shape.n), shape.dtype),
        jnp.zeros(memory + sweeps, shape.dtype),
        jnp.zeros(memory, jnp.int32),
    )


class Moves(NamedTuple):
    """Rows to copy from the latest cuts into the memory; a target past the end is skipped."""

    sources: Array
    targets: Array

    def apply(self, rows: Array, sources: Array | None = None) -> Array:
        moved = rows[self.sources if sources is None else sources]
        return rows.at[self.targets].set(moved, mode="drop")


def _plan_moves(cuts: Cuts, support: Support, pieces: int, accept: Array) -> tuple[Moves, Support]:
    """Choose which of the latest cuts to remember, in place of those idle for longest.

    A black box's cuts are all remembered, and their weights follow them. Of visible pieces and
    constraints only the cuts with weight are, and the weights stay for the new cuts of the same
    outputs, which is the better warm start when outputs are smooth.
    """
    rows, outputs = len(cuts.values), cuts.outputs
    black_box = cuts.memory + outputs * np.arange(cuts.sweeps if pieces == 1 else 0, dtype=np.int32)
    sources, wanted = jnp.asarray(black_box), jnp.isfinite(cuts.values[black_box])
    follows = support.rows[:, None] == black_box[None]
    if outputs > 1:
        weighted = (support.rows >= cuts.memory) & (support.rows < rows) & ~follows.any(axis=1)
        sources = jnp.concatenate([sources, jnp.clip(support.rows, 0, rows - 1)])
        wanted = jnp.concatenate([wanted, weighted])
    wanted &= accept
    idle = jnp.where(jnp.isfinite(cuts.values[: cuts.memory]), cuts.idle, jnp.iinfo(jnp.int32).max)
    if len(sources) == 1:
        targets = jnp.argmax(idle)[None].astype(jnp.int32)
    else:
        stalest = jax.lax.top_k(idle.astype(jnp.float32), min(len(sources), cuts.memory))[1]
        targets = stalest[jnp.clip(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0, len(stalest) - 1)]
    followed = jnp.sum(
        jnp.where(follows, targets[None, : len(black_box)], 0), axis=1, dtype=jnp.int32
    )
    index = jnp.where(follows.any(axis=1) & accept, followed, support.rows)
    return Moves(sources, jnp.where(wanted, targets, rows)), support._replace(rows=index)


def add(
    cuts: Cuts, support: Support, new: Sweeps, pieces: int, accept: Array
) -> tuple[Cuts, Support, Moves]:
    """Make `new` the latest cuts if `accept`."""
    moves, support = _plan_moves(cuts, support, pieces, accept)

    def replace_latest(rows: Array, latest: Array) -> Array:
        latest = jnp.where(accept, latest.reshape(-1, *rows.shape[1:]), rows[cuts.memory :])
        return rows.at[cuts.memory :].set(latest)

    sweeps = cuts.memory + (moves.sources - cuts.memory) // cuts.outputs
    cuts = Cuts(
        replace_latest(moves.apply(cuts.gradients), new.gradients),
        replace_latest(moves.apply(cuts.values), new.values),
        moves.apply(cuts.owners) if cuts.outputs > 1 else cuts.owners,
        replace_latest(moves.apply(cuts.anchors, sweeps), new.anchors),
        replace_latest(moves.apply(cuts.blur, sweeps), new.blur),
        cuts.idle.at[moves.targets].set(0, mode="drop"),
    )
    return cuts, support, moves


def forget(cuts: Cuts, condition: Array) -> Cuts:
    return cuts._replace(values=jnp.where(condition, -jnp.inf, cuts.values))


def age(cuts: Cuts, support: Support) -> Cuts:
    used = jnp.where(support.rows >= 0, support.rows, cuts.memory)
    return cuts._replace(idle=(cuts.idle + 1).at[used].set(0, mode="drop"))
