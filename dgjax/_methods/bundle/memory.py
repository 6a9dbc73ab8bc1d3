"""Which of the older cuts are remembered when a sweep brings new ones.

The objective's all are, in place of those that have gone longest without weight. Of the
constraints' there are too many, so only those with weight are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._numerics.qp.active_set import Support

# A pass over so few fuses with its neighbours, which costs less than a scatter.
_FEW_ENTRIES = 4096


class Moves(NamedTuple):
    """Rows to copy from the latest cuts into the memory; a target past the end is skipped."""

    sources: Array
    targets: Array

    def apply(self, rows: Array) -> Array:
        if len(self.targets) > 1 or rows.size > _FEW_ENTRIES:
            return rows.at[self.targets].set(rows[self.sources], mode="drop")
        hit = np.arange(len(rows), dtype=np.int32) == self.targets
        return jnp.where(jnp.expand_dims(hit, range(1, rows.ndim)), rows[self.sources], rows)


def _moves(
    cuts: Cuts, ages: Array, support: Support, of_objective: np.ndarray, accept: Array
) -> tuple[Moves, Support]:
    """The weights of the objective's cuts follow them.

    Those of the constraints stay for their new cuts, the better warm start if they are smooth.
    """
    rows = len(cuts.values)
    memory = len(ages)
    sources = jnp.asarray(of_objective)
    wanted = jnp.isfinite(cuts.values[of_objective])
    follows = support.rows[:, None] == of_objective[None]
    if len(of_objective) < rows - memory:
        weighted = (support.rows >= memory) & (support.rows < rows) & ~follows.any(axis=1)
        sources = jnp.concatenate([sources, jnp.clip(support.rows, 0, rows - 1)])
        wanted = jnp.concatenate([wanted, weighted])
    wanted &= accept
    ages = jnp.where(jnp.isfinite(cuts.values[:memory]), ages, jnp.iinfo(jnp.int32).max)
    if len(sources) == 1:
        targets = jax.lax.argmax(ages, 0, jnp.int32)[None]
    else:
        stalest = jax.lax.top_k(ages.astype(jnp.float32), min(len(sources), memory))[1]
        targets = stalest[jnp.clip(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0, len(stalest) - 1)]
    followed = jnp.where(follows, targets[None, : len(of_objective)], 0).sum(1, dtype=jnp.int32)
    index = jnp.where(follows.any(axis=1) & accept, followed, support.rows)
    return Moves(sources, jnp.where(wanted, targets, rows)), support._replace(rows=index)


def add(
    cuts: Cuts, ages: Array, support: Support, new: Cuts, accept: Array
) -> tuple[Cuts, Array, Support, Moves]:
    """Make `new`, whose arrays are (sweeps, outputs, ...), the latest cuts if `accept`.

    `ages` counts the ticks since each remembered cut last had weight.
    """
    memory = len(ages)
    sweeps, outputs = new.values.shape
    of_objective = memory + outputs * np.arange(sweeps, dtype=np.int32)
    moves, support = _moves(cuts, ages, support, of_objective, accept)

    def replace_latest(rows: Array, latest: Array) -> Array:
        latest = jnp.where(accept, latest.reshape(-1, *rows.shape[1:]), rows[memory:])
        if rows.size <= _FEW_ENTRIES:
            return jnp.concatenate([moves.apply(rows)[:memory], latest])
        return jax.lax.dynamic_update_slice_in_dim(moves.apply(rows), latest, memory, 0)

    renewed = np.arange(memory, dtype=np.int32)[:, None] == moves.targets[None]
    ages = jnp.where(renewed.any(axis=1), 0, ages)
    return jax.tree.map(replace_latest, cuts, new), ages, support, moves


def grow_older(ages: Array, weights: Array) -> Array:
    return jnp.where(weights[: len(ages)] > 0, 0, ages + 1)
