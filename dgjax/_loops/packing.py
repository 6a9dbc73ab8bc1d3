"""A pytree's small leaves as one vector per dtype, since a dispatch pays for every array."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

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
    def of(tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Any]] = {}
        places: list[Any] = []
        large = []
        for leaf in leaves:
            if leaf.size > _SMALL:
                large.append(leaf)
                places.append(None)
            else:
                alike = parts.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(map(len, alike)), leaf.shape))
                alike.append(leaf.ravel())
        vectors = {name: jnp.concatenate(alike) for name, alike in parts.items()}
        return Packed(vectors, large, _Places(structure, tuple(places)))

    @functools.cached_property
    def tree(self) -> Any:
        """Outside a trace, the small leaves come back as NumPy arrays."""
        vectors = {name: namespace(v).asarray(v) for name, v in self.vectors.items()}
        large = iter(self.large)

        def cut(name: str, start: int, shape: tuple[int, ...]) -> Any:
            return vectors[name][start : start + math.prod(shape)].reshape(shape)

        leaves = [cut(*place) if place else next(large) for place in self.places.leaves]
        return self.places.structure.unflatten(leaves)
