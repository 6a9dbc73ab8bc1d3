"""Pytrees split into what is traced and what is compiled in, and tests of their leaves."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from dgjax._types import PyTree


def is_array(leaf: object) -> bool:
    """Whether JAX can trace `leaf` as it is."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_jit() -> bool:
    """Whether operations are being staged, as in `jit` or `scan`, even those on known values."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():  # The first test only spares a plain call the second's transfer.
        is_transformed = state != get_opaque_trace_state()
    return is_transformed and is_traced(jax.device_put(False))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete input, since it dispatches nothing to a device; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


class Static:
    """Any object as part of a cache key: by value if it is hashable, else by identity."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            self._key: object = (type(value), value)
            hash(value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with some of its leaves taken out."""

    structure: PyTreeDef
    kept: tuple[Static | None, ...]

    @staticmethod
    def of(tree: PyTree, take: Callable[[Any], bool]) -> tuple["Skeleton", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        kept = tuple(None if take(leaf) else Static(leaf) for leaf in leaves)
        return Skeleton(structure, kept), [
            x for x, k in zip(leaves, kept, strict=True) if k is None
        ]

    def pick(self, per_leaf: Sequence[Any]) -> list[Any]:
        """From one entry for each leaf, those of the leaves taken out."""
        return [entry for entry, kept in zip(per_leaf, self.kept, strict=False) if kept is None]

    def fill(self, taken: Sequence[Any]) -> Any:
        remaining = iter(taken)
        return self.structure.unflatten([k.value if k else next(remaining) for k in self.kept])


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))
