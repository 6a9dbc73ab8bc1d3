"""Data that JAX would spoil in narrowing it to 32 bits, as it does unless x64 is enabled."""

from collections.abc import Sequence

import jax
import numpy as np

from dgjax._types import PyTree

# Rounding may move an entry by this share of the range of its column.
_LARGEST_ERROR = 1e-3
# A range under this share of the entries is the rounding of float64 itself.
_CONSTANT = 1e-13
_X64 = "call jax.config.update('jax_enable_x64', True)"


def _columns(problems: np.ndarray) -> np.ndarray:
    """The last axis runs along one column of one problem's table, or else over all its entries."""
    shape = problems.shape[1:]
    if len(shape) == 2 and max(shape) >= 2 * min(shape):
        return problems.swapaxes(1, 2) if shape[0] > shape[1] else problems
    return problems.reshape(len(problems), -1)


def _loses_its_digits(problems: np.ndarray) -> bool:
    columns = _columns(problems)
    single = np.finfo(np.float32)
    first, middle = columns[..., 0], columns[..., columns.shape[-1] // 2]
    # Two entries clear nearly every column, so that a large batch is not read once more.
    least = np.maximum(single.eps * abs(first), single.tiny) / _LARGEST_ERROR
    columns = columns[~(abs(first - middle) > least) | (abs(first - middle) > single.max)]
    columns = np.where(np.isfinite(columns), columns, np.nan)
    rounded = np.where(abs(columns) < single.tiny, 0, columns.astype(np.float32))
    error, size, high, low = (
        np.fmax.reduce(v, axis=1) for v in (abs(rounded - columns), abs(columns), columns, -columns)
    )
    varies = high + low > _CONSTANT * size
    return bool(np.any(varies & (error > _LARGEST_ERROR * (high + low))))


def refuse_narrowed(name: str, tree: PyTree, batched: Sequence[bool] = ()) -> None:
    """The leaves that are `batched` have a leading axis of problems."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return
    for place, (path, data) in enumerate(jax.tree.leaves_with_path(tree)):
        label = name + jax.tree_util.keystr(path)
        if not isinstance(data, np.ndarray | np.generic) or not data.size:
            continue
        data = np.asarray(data)
        if data.dtype in (np.int64, np.uint64):
            limits = np.iinfo(jax.dtypes.canonicalize_dtype(data.dtype))
            if data.min() < limits.min or data.max() > limits.max:
                raise ValueError(
                    f"{label} holds integers beyond {limits.dtype}, which JAX would wrap around. "
                    f"Convert them to floats, or {_X64}."
                )
        elif data.dtype == np.float64:
            with np.errstate(all="ignore"):
                lost = _loses_its_digits(data if batched and batched[place] else data[None])
            if lost:
                raise ValueError(
                    f"{label} is float64, and JAX would round it to float32, which cannot hold its "
                    f"values. Centre or rescale it in NumPy before you pass it, or {_X64}."
                )
