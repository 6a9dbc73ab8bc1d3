"""A pytree's small leaves as one vector per dtype, since a dispatch pays for every array."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._space.layout import namespace

# Larger leaves are cheaper to pass than to copy.
_SMALL = 1024


@dataclasses.dataclass(frozen=True)
class _Places:
    structure: Any
    leaves: tuple[tuple[str, int, tuple[int, ...]] | None, ...]  # dtype, start and shape

    def __hash__(self) -> int:
        return len(self.leaves)  # hashed at every dispatch, and rarely unequal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Packed:
    vectors: dict[str, Any]
    large: list[Any]
    places: _Places = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Any, leading: int = 0) -> "Packed":
        """Every leaf may have so many `leading` axes, which the vectors then have too."""
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Any]] = {}
        places: list[Any] = []
        large = []
        for leaf in leaves:
            size = math.prod(shape := leaf.shape[leading:])
            if size > _SMALL or not isinstance(leaf.dtype, np.dtype):
                large.append(leaf)
                places.append(None)
            else:
                alike = parts.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(v.shape[-1] for v in alike), shape))
                alike.append(leaf.reshape(*leaf.shape[:leading], size))
        xp = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
        vectors = {name: xp.concatenate(alike, axis=-1) for name, alike in parts.items()}
        return Packed(vectors, large, _Places(structure, tuple(places)))

    @functools.cached_property
    def tree(self) -> Any:
        """Outside a trace, the small leaves come back as NumPy arrays."""
        vectors = {name: namespace(v).asarray(v) for name, v in self.vectors.items()}
        large = iter(self.large)

        def cut(name: str, start: int, shape: tuple[int, ...]) -> Any:
            part = vectors[name][..., start : start + math.prod(shape)]
            return part.reshape(part.shape[:-1] + shape)

        leaves = [cut(*place) if place else next(large) for place in self.places.leaves]
        return self.places.structure.unflatten(leaves)
