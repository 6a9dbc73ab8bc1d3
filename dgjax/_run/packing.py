"""A pytree as a few vectors. A dispatch pays for every array, and so does the host in a batch."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._types import PyTree

# Larger leaves are cheaper to pass than to copy.
_SMALL = 1024

Packed = dict[str, Any]
_name = functools.cache(str)  # NumPy is slow to name a dtype


def _groups(leaves: list[Any]) -> dict[str, list[int]]:
    """The small leaves by dtype, and each other one alone."""
    groups: dict[str, list[int]] = {}
    for index, leaf in enumerate(leaves):
        name = _name(leaf.dtype if leaf.size <= _SMALL else index)
        groups.setdefault(name, []).append(index)
    return groups


def pack(tree: PyTree, xp: ModuleType = jnp) -> Packed:
    leaves = list(map(xp.asarray, jax.tree.leaves(tree)))
    return {
        name: xp.concatenate([leaves[index].ravel() for index in group])
        for name, group in _groups(leaves).items()
    }


def unpack(like: PyTree, packed: Packed) -> Any:
    """The tree that is `like` this one, with any leading axes that the vectors have.

    The leaves of NumPy's vectors are views of them.
    """
    leaves, structure = jax.tree.flatten(like)
    for name, group in _groups(leaves).items():
        vector = packed.get(name, np.zeros(0))
        start = 0
        if vector.shape[-1] != sum(leaves[index].size for index in group):
            raise ValueError(
                "resume: the checkpoint is from another problem; its arrays have other shapes."
            )
        for index in group:
            part = vector[..., start : (start := start + leaves[index].size)]
            leaves[index] = part.reshape(vector.shape[:-1] + leaves[index].shape)
    return jax.tree.unflatten(structure, leaves)
