"""The online state as the flat tuple that users store in their training checkpoints.

Flax restores a tuple only into one of the same length, so the length stays that of format 1. The
detector and the walk have a leaf for each array, as they had. The run's arrays are packed into
the first two of its slots, and its other slots hold a zero. Orbax checks shapes as well, so those
two keep the lengths of format 2.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics.qp.min_norm import DEFAULT_SOLVER
from dgjax._phase.penalty import Penalty
from dgjax._phase.protocol import Role, Setup
from dgjax._run.loop import Run
from dgjax._types import PyTree

# The leaves before the run's. The first is (2, n).
WALK_LEAVES = 20
# The integers begin with this, and then comes the status. Of an older format only that is used.
_FORMAT = 4
# Of the run's slots in format 1: its status, and the bases of its sweeps.
_STATUS, _BASES = 0, 5


class Padding(NamedTuple):
    slots: int
    integers: int
    floats: int

    @staticmethod
    def of(setup: Setup, sees_pieces: bool) -> "Padding":
        """What this method's state took in the earlier formats."""
        method, n, dtype, sweeps = setup.method, setup.n, setup.dtype, setup.method.directions
        if hasattr(method, "qp"):  # one of the paper's, whose states have since gained one float
            integers, floats = _sizes(jax.eval_shape(lambda: method.blank(setup)))
            floats += (2 * sweeps + method.batch(setup)[1] + 7) * n + 15
            return Padding(76 if method.qp == DEFAULT_SOLVER else 70, integers + 16, floats)
        trials = 2 if sees_pieces else 4 if dtype == np.float32 else 3
        floats = 3 * n * n + (40 + trials) * n + 94 + sweeps * (n * n + 5 * n + 12)
        floats = floats + sees_pieces
        integers = 5 * n + 44 + 3 * sweeps
        if n >= 32:
            floats = floats + 3 * n * n + (14 + 2 * sweeps) * n + 5
            integers = integers + n + 3
        return Padding(62 + sees_pieces + 5 * (n >= 32), integers, floats)

    def blank(self, dtype: DTypeLike) -> tuple[Array, ...]:
        unused = (jnp.zeros((), dtype) for _ in range(self.slots - 2))
        return jnp.zeros(self.integers, jnp.int32), jnp.zeros(self.floats, dtype), *unused

    def fits(self, stored: Sequence[Any]) -> bool:
        return len(stored) == self.slots and all(
            np.ndim(vector) == 1 and len(vector) >= size
            for vector, size in zip(stored, self[1:], strict=False)
        )


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _sizes(tree: PyTree) -> tuple[int, int]:
    """How many integers, and how many floats."""
    leaves = jax.tree.leaves(tree)
    floats = sum(leaf.size for leaf in leaves if _is_float(leaf))
    return sum(leaf.size for leaf in leaves) - floats, floats


# The fields of a `Best` that are copies, only for the result, or used up within a tick.
_LEFT_OUT = (
    *("point", "surveyed", "memory", "sizes", "x0", "first_fun", "njev", "step", "gap", "status"),
    *("stationarity", "radius", "feasible", "jac_failed", "noise_report", "ending", "entered"),
    *("charted", "roughness", "penalty"),
)


def _essential(run: Run) -> tuple[Array, Run]:
    """The status comes first."""
    absent: dict[str, Any] = dict.fromkeys(_LEFT_OUT)
    return run.best.status, run._replace(best=run.best._replace(**absent))


def pack(state: Run, into: Sequence[Array]) -> tuple[Array, ...]:
    """Two vectors with the shapes of `into`, which may have room to spare."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(_essential(state))]
    integers = [leaf.astype(jnp.int32) for leaf in leaves if not _is_float(leaf)]
    parts = ([jnp.full(1, _FORMAT, jnp.int32), *integers], list(filter(_is_float, leaves)))
    vectors = (jnp.concatenate(part) for part in parts)
    return tuple(jnp.pad(v, (0, len(room) - len(v))) for v, room in zip(vectors, into, strict=True))


def unpack(like: Run, stored: Sequence[Array]) -> tuple[Run, Array]:
    """The state, and whether it has an older format, so that only its status means anything."""
    starts = [1, 0]
    outdated = stored[0][0] != _FORMAT
    stored = stored[0], jnp.where(outdated, 0, stored[1])

    def take(leaf: Any) -> Array:
        kind = int(_is_float(leaf))
        start = starts[kind]
        starts[kind] = starts[kind] + leaf.size
        return stored[kind][start : starts[kind]].reshape(leaf.shape).astype(leaf.dtype)

    status, run = jax.tree.map(take, _essential(like))
    own = run.states[Role.METHOD.name].own
    yes = jnp.array(True)
    filled = {name: jax.tree.map(jnp.zeros_like, getattr(like.best, name)) for name in _LEFT_OUT}
    filled |= {"status": status, "ending": status, "entered": yes, "charted": yes}
    filled |= {"point": run.best.centre, "penalty": Penalty.initial(stored[1][:0])}
    filled["memory"] = {name: getattr(own, name) for name in like.best.memory}
    return run._replace(best=run.best._replace(**filled)), outdated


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
