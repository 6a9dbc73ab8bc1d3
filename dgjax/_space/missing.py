"""Missing data: masks that JAX would drop, and NaN that has spoilt a start."""

from typing import Any

import jax
import numpy as np

from dgjax._space.labels import is_labelled

# What a masked entry of each kind stands for. Any other is NaN.
_ABSENT = {"pieces": -np.inf, "constraints": -np.inf, "equalities": 0.0}


def refuse_masked(name: str, tree: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a masked array, and JAX would drop its "
                "mask. For missing data, pass array.astype(float).filled(np.nan) and use "
                "jnp.nansum, or pass array.filled(0) and ~array.mask and use sum(where=...)."
            )


def unmasked(name: str, returned: Any) -> Any:
    """What the user's function of this `name` returned, without the numbers under any mask."""
    if not isinstance(returned, np.ma.MaskedArray):
        return returned
    if not np.ma.is_masked(returned):
        return returned.data
    return np.where(returned.mask, _ABSENT.get(name, np.nan), returned.data)


def first_nan(tree: Any) -> tuple[str, list[int]] | None:
    """The path of the first leaf that holds NaN, and the index of that entry."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = (
            leaf.to_numpy()
            if is_labelled(leaf)
            else np.float64(leaf)
            if type(leaf) is float
            else leaf
        )
        if isinstance(array, np.ndarray | np.generic | jax.Array) and array.dtype.kind == "f":
            found = np.argwhere(np.isnan(array))
            if len(found):
                return jax.tree_util.keystr(path), found[0].tolist()
    return None
