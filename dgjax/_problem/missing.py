"""Missing data: masks that JAX would drop, and NaN that has spoilt a start."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dgjax._problem.labels import unlabelled
from dgjax._types import PyTree

# What a masked entry of each kind stands for. Any other is NaN.
_ABSENT = {"pieces": -np.inf, "constraints": -np.inf, "equalities": 0.0}


def refuse_masked(name: str, tree: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a masked array, and JAX would drop its "
                "mask. For missing data, pass array.astype(float).filled(np.nan) and use "
                "jnp.nansum, or pass array.filled(0) and ~array.mask and use sum(where=...)."
            )


def unmasked(name: str, returned: PyTree) -> Any:
    """What the user's function of this `name` returned, without the numbers under any mask."""
    if not isinstance(returned, np.ma.MaskedArray):
        return returned
    if not np.ma.is_masked(returned):
        return returned.data
    return np.where(returned.mask, _ABSENT.get(name, np.nan), returned.data)


def _nans(tree: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """The path of each leaf of floats, and which of its entries are NaN."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.float64(leaf) if type(leaf) is float else unlabelled(leaf)
        if isinstance(array, np.ndarray | np.generic | jax.Array) and array.dtype.kind == "f":
            yield jax.tree_util.keystr(path), np.isnan(array)


def first_nan(tree: PyTree) -> tuple[str, list[int]] | None:
    """The path of the first leaf that holds NaN, and the index of that entry."""
    found = ((path, np.argwhere(nans)[0].tolist()) for path, nans in _nans(tree) if nans.any())
    return next(found, None)


def any_all_nan(tree: PyTree, leading: int = 0) -> Any:
    """Whether one of its arrays holds nothing else, for each entry along so many `leading` axes."""
    rows = (nans.reshape(*nans.shape[:leading], -1) for _, nans in _nans(tree) if nans.size)
    return np.any([nans.all(-1) for nans in rows if nans.shape[-1] > 1], axis=0)
