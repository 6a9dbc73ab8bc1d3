"""Whether a stored run is of the function that it is to be resumed with.

The function is evaluated once more at the stored best point. That works for a function of any
kind, and for a checkpoint of any format. Only if the value differs are more points needed, to
tell a change from rounding or noise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._numerics.probes import Box
from dgjax._phase.best import Best
from dgjax._problem.outputs import Outputs
from dgjax._problem.pytrees import is_array, is_traced, namespace
from dgjax._types import AnyArray, PyTree

_DRAWS, _ULPS = 8, 4
# The stored value of a noisy f is the luckiest of many, so it lies far from any few others.
_LATITUDE = 10.0
# The same terms, summed in another order, agree to this power of the machine epsilon.
_REORDERING = 2 / 3


def summarised(outputs: Outputs) -> Any:
    """The value and the violation, along the last axis."""
    xp = namespace(outputs[:2])
    violation = xp.max(xp.asarray(outputs.constraints), axis=-1, initial=0.0)
    return xp.stack([xp.asarray(outputs.pieces).max(axis=-1), violation], axis=-1)


def has_changed(best: Best, box: Box | None, outputs_at: Callable[[Any], Outputs]) -> Any:
    """For each row of `best`, whether f gives other values at its point than are stored."""

    def compared(outputs: Outputs) -> Any:
        """Each constraint counts, since relaxing one changes no violation; if all are known."""
        xp = namespace(outputs[:2], best.point)
        are_known = xp.isfinite(best.point.outputs.constraints).all(axis=1, keepdims=True)
        return xp.hstack([summarised(outputs), xp.where(are_known, outputs.constraints, 0)])

    def values_at(x: AnyArray) -> Any:
        return compared(outputs_at(x if box is None else namespace(x, box).clip(x, *box)))

    x = best.point.x
    stored = compared(best.point.outputs)
    noise = best.noise_report.noise
    fresh = values_at(x)
    xp = namespace(stored, fresh)
    eps = float(jnp.finfo(x.dtype).eps)

    def distance(first: AnyArray, second: AnyArray) -> Any:
        first, second = (xp.where(xp.isnan(v), np.inf, v) for v in (first, second))
        with np.errstate(invalid="ignore"):
            return xp.where(first == second, 0, abs(first - second))

    # A function may compute in float32 from a float64 x.
    with np.errstate(over="ignore"):
        is_single = (stored.astype(np.float32) == stored).all(axis=1, keepdims=True)
    eps = xp.where(is_single, max(eps, np.finfo(np.float32).eps), eps)
    excess = distance(stored, fresh) - _LATITUDE * xp.reshape(noise, (-1, 1))
    excess -= eps**_REORDERING * xp.where(xp.isfinite(stored), abs(stored), 0)
    scatter = xp.zeros_like(excess)
    if is_traced(excess) or np.any(excess > 0):
        for ulps in np.random.default_rng(0).uniform(-_ULPS, _ULPS, (_DRAWS, 1, x.shape[1])):
            nudged = x + x * (ulps * eps).astype(x.dtype)
            scatter = xp.maximum(scatter, distance(values_at(nudged), fresh))
    return (excess > _LATITUDE * scatter).any(axis=1)


def require_unchanged(changed: np.ndarray) -> None:
    if np.any(changed):
        whose = f" for problem {np.argmax(changed)}" * (len(changed) > 1)
        raise ValueError(
            f"resume: f or its data have changed{whose}, since the stored best point now gives "
            "other values. To warm-start, pass the earlier result's x as x0, without resume and "
            "with a new checkpoint file. A checkpoint holds that x as numpy.load(path)['x/0']."
        )


def checksum(data: PyTree) -> np.ndarray | None:
    """The sum of the words of all its numbers, unless they are traced.

    A change to one piece of a maximum need not show in its value, but it shows here.
    """
    if is_traced(data):
        return None
    total = 0
    for leaf in jax.tree.leaves(data):
        leaf = np.asarray(leaf) if type(leaf) in (float, int) else leaf
        if is_array(leaf) and isinstance(leaf.dtype, np.dtype) and leaf.size:
            is_far = isinstance(leaf, jax.Array) and next(iter(leaf.devices())).platform != "cpu"
            numbers = leaf.ravel() if is_far else np.asarray(leaf).ravel(order="K")
            words = numbers.view(np.uint32 if leaf.dtype.itemsize % 4 == 0 else np.uint8)
            total += int(words.sum(dtype=np.uint32))
    return np.asarray(total % 2**32, np.uint32)
