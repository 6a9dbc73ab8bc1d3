"""The online state as the flat tuple that users store in their training checkpoints.

Flax restores a tuple only into one of the same length, so the length stays that of format 1. The
detector and the walk have a leaf for each array, as they had. The machine's arrays are packed into
the first two of its slots, and its other slots hold a zero.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.machine import Machine
from dgjax._machine.state import State
from dgjax._numerics.qp.min_norm import DEFAULT_SOLVER

# The leaves before the machine's. The first is (2, n).
WALK_LEAVES = 20
# The integers begin with this, unless they come from format 1 and hold nothing but its status.
_FORMAT = 2
# Of the machine's slots in format 1: its status, and the bases of its sweeps.
_STATUS, _BASES = 0, 5


def slots(machine: Machine) -> int:
    """How many arrays the machine's state had in format 1."""
    method: Any = machine.method
    if hasattr(method, "qp"):
        return 76 if method.qp == DEFAULT_SOLVER else 70
    return 62 + method._sees_pieces + 5 * (machine.shape.n >= 32)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _sizes(state: Any) -> tuple[int, int]:
    """How many integers, with the format's number, and how many floats."""
    leaves = jax.tree.leaves(state)
    floats = sum(leaf.size for leaf in leaves if _is_float(leaf))
    return 1 + sum(leaf.size for leaf in leaves) - floats, floats


def blank(machine: Machine, state: State) -> tuple[Array, ...]:
    (integers, floats), dtype = _sizes(state), machine.shape.dtype
    unused = (jnp.zeros((), dtype) for _ in range(slots(machine) - 2))
    return jnp.zeros(integers, jnp.int32), jnp.zeros(floats, dtype), *unused


def fits(machine: Machine, like: State, stored: Sequence[Any]) -> bool:
    return len(stored) == slots(machine) and all(
        np.ndim(vector) == 1 and len(vector) >= size
        for vector, size in zip(stored, _sizes(like), strict=False)
    )


def pack(state: State, into: Sequence[Array]) -> tuple[Array, ...]:
    """Two vectors with the shapes of `into`, which may have room to spare."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(state)]
    integers = [leaf.astype(jnp.int32) for leaf in leaves if not _is_float(leaf)]
    parts = ([jnp.full(1, _FORMAT, jnp.int32), *integers], list(filter(_is_float, leaves)))
    vectors = (jnp.concatenate(part) for part in parts)
    return tuple(jnp.pad(v, (0, len(room) - len(v))) for v, room in zip(vectors, into, strict=True))


def unpack(like: State, stored: Sequence[Array]) -> tuple[State, Array]:
    """The state, and whether it comes from format 1, so that only its status means anything."""
    starts = [1, 0]

    def take(leaf: Any) -> Array:
        kind = int(_is_float(leaf))
        start, starts[kind] = starts[kind], starts[kind] + leaf.size
        return stored[kind][start : starts[kind]].reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(take, like), stored[0][0] != _FORMAT


def upgraded(leaves: Any) -> Any:
    """Leaves in format 1 get the shapes of this one. Anything else is returned as it is.

    They do not name their method, so the vectors get room for any.
    """
    if not _is_format_1(leaves):
        return leaves
    old = leaves[WALK_LEAVES:]
    status, dtype, batch = old[_STATUS], old[_BASES].dtype, old[_STATUS].shape
    room = 2 * sum(math.prod(leaf.shape[len(batch) :]) for leaf in old)
    xp: Any = np if isinstance(status, np.ndarray | np.generic) else jnp
    integers = xp.where(np.arange(room) == 1, status[..., None], 0).astype(np.int32)
    unused = (xp.zeros(batch, dtype) for _ in old[2:])
    return *leaves[:WALK_LEAVES], integers, xp.zeros((*batch, room), dtype), *unused


def _is_format_1(leaves: Any) -> bool:
    """A state's pytree may hold anything: shardings, shapes, or the norms of its arrays."""
    if not isinstance(leaves, tuple | list) or len(leaves) <= WALK_LEAVES + _BASES:
        return False
    if not all(isinstance(leaf, np.ndarray | np.generic | jax.Array) for leaf in leaves):
        return False
    recent, status, bases = leaves[0], leaves[WALK_LEAVES + _STATUS], leaves[WALK_LEAVES + _BASES]
    return recent.ndim == bases.ndim == status.ndim + 2
