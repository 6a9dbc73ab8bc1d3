"""How the flat vector that the solver works on maps onto the leaves of x0."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.labels import Labels, is_labelled, unlabelled
from dgjax._problem.missing import refuse_masked
from dgjax._problem.pytrees import Skeleton, is_array, is_float, namespace
from dgjax._types import AnyArray, PyTree


def holds_only_numbers(sequence: Any) -> bool:
    if type(sequence) is list or type(sequence) is tuple:
        return all(map(holds_only_numbers, sequence))
    return isinstance(sequence, int | float | complex | np.number)


def as_array_if_numbers(tree: PyTree) -> Any:
    """A list of numbers means an array, as in NumPy and SciPy; so does what NumPy can convert."""
    foreign = hasattr(tree, "__array__") and not is_array(tree) and not is_labelled(tree)
    if (foreign or isinstance(tree, range)) and jax.tree_util.all_leaves([tree]):
        return np.asarray(tree)
    if type(tree) is list and holds_only_numbers(tree):
        try:
            return np.asarray(tree)
        except ValueError:  # ragged, so a pytree after all
            return tree
    return tree


def _promote(x0: PyTree) -> Any:
    """Integers are variables only where no float is: next to floats they are counters."""
    if holds_only_numbers(x0):
        return jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, x0)
    if any(map(is_float, jax.tree.leaves(x0))):
        return x0

    def to_float(leaf: Any) -> Any:
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return namespace(leaf).asarray(leaf, jax.dtypes.canonicalize_dtype(float))
        return float(leaf) if type(leaf) is int else leaf

    return jax.tree.map(to_float, x0)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector maps onto the float leaves of x0."""

    skeleton: Skeleton  # x0 without its floats and arrays
    varies: tuple[bool, ...]  # which of those are floats
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    # Of each float leaf. Compiled code never reads them, so layouts that differ in them share it.
    labels: tuple[Labels | None, ...] = dataclasses.field(compare=False)

    @staticmethod
    def of(x0: PyTree) -> tuple["Layout", Any, list[Any]]:
        """The layout, the flat start, and the array leaves that pass through."""
        refuse_masked("x0", x0)
        given, structure = jax.tree.flatten(as_array_if_numbers(x0))
        leaves = jax.tree.leaves(_promote(jax.tree.unflatten(structure, map(unlabelled, given))))
        labels = [Labels.of(v) for v, leaf in zip(given, leaves, strict=True) if is_float(leaf)]
        # A labelled leaf that is no variable passes through as it came.
        pairs = zip(given, leaves, strict=True)
        x0 = jax.tree.unflatten(
            structure, [v if is_labelled(v) and not is_float(leaf) else leaf for v, leaf in pairs]
        )
        skeleton, taken = Skeleton.of(x0, lambda x: is_array(x) or isinstance(x, float | complex))
        if any(isinstance(x, complex) or getattr(x, "dtype", "") in ("c8", "c16") for x in taken):
            raise TypeError("x0 is complex. Pass its real and imaginary parts as real arrays.")
        varies = tuple(map(is_float, taken))
        floats = [leaf for leaf in taken if is_float(leaf)]
        layout = Layout(
            skeleton,
            varies,
            tuple(np.shape(leaf) for leaf in floats),
            tuple(jax.dtypes.canonicalize_dtype(getattr(x, "dtype", float)) for x in floats),
            tuple(labels),
        )
        if layout.size == 0:
            raise ValueError("x0 is empty: it needs at least one number to optimise.")
        return layout, layout.flatten(floats), [leaf for leaf in taken if not is_float(leaf)]

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The solver's dtype: the widest among the leaves, and at least float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    @property
    def mixed(self) -> bool:
        """Whether some leaf is coarser than the solver's dtype."""
        return any(dtype != self.dtype for dtype in self.dtypes)

    def spacing(self) -> np.ndarray:
        """The machine epsilon of each entry."""
        return np.repeat([float(jnp.finfo(d).eps) for d in self.dtypes], self.sizes).astype(
            self.dtype
        )

    def pick(self, per_leaf: Sequence[Any], floats: bool) -> list[Any]:
        """From one entry for each leaf of x0, those of the floats or those of the other arrays."""
        taken = self.skeleton.pick(per_leaf)
        return [entry for entry, varies in zip(taken, self.varies, strict=True) if varies == floats]

    def flatten(self, floats: Sequence[Any]) -> Any:
        """The inverse of `floats`."""
        return self.joined([namespace(floats).asarray(leaf, self.dtype) for leaf in floats])

    def joined(self, leaves: Sequence[Any]) -> Any:
        """Arrays that are shaped like the float leaves, in whatever dtype they have."""
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        parts = zip(leaves, self.sizes, strict=True)
        return namespace(leaves).concatenate([v.reshape(*leading, n) for v, n in parts], axis=-1)

    def floats(self, flat: AnyArray) -> list[Any]:
        """The float leaves of a flat vector, or of many along leading axes."""
        leaves, start = [], 0
        for shape, size, dtype in zip(self.shapes, self.sizes, self.dtypes, strict=True):
            part = flat[..., start : start + size]
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
            start += size
        return leaves

    def assemble(self, floats: Sequence[Any], rest: Sequence[Any]) -> Any:
        pairs = zip(floats, self.labels, strict=True)
        varying = (labels.attach(v) if labels else v for v, labels in pairs)
        others = iter(rest)
        return self.skeleton.fill([next(varying if varies else others) for varies in self.varies])

    @property
    def unlabelled(self) -> "Layout":
        return dataclasses.replace(self, labels=(None,) * len(self.labels))

    def unflatten(self, flat: AnyArray, rest: Sequence[Any]) -> Any:
        return self.assemble(self.floats(flat), rest)

    def each(self, rows: np.ndarray, rest: Sequence[Any]) -> list[Any]:
        """Flat points as pytrees, in memory of their own."""
        floats = self.floats(rows)
        if jax.tree_util.treedef_is_leaf(self.skeleton.structure) and not self.labels[0]:
            return list(floats[0])
        return [self.assemble(row, rest) for row in zip(*floats, strict=True)]

    def broadcast(
        self, name: str, tree: PyTree, default: float, problems: int | None = None
    ) -> list[Any]:
        """Spread a scalar or a prefix of x0's tree over the float leaves; None means `default`.

        If any leaf has one more axis than its variable, for the `problems`, they all get it.
        """
        refuse_masked(name, tree)
        structure = self.skeleton.structure
        if isinstance(tree, np.ndarray) and tree.dtype == object:
            tree = tree.tolist()  # it holds None
        elif is_array(tree) and not any(self.shapes):  # it may have an entry for each scalar
            if tree.size == structure.num_leaves:
                tree = structure.unflatten(tree.ravel())
            elif tree.shape == (problems, structure.num_leaves):
                tree = structure.unflatten(tree.T)
        tree = jax.tree.map(lambda v: default if v is None else v, tree, is_leaf=_is_none)
        if jax.tree_util.treedef_is_leaf(structure):
            if isinstance(tree, list | tuple):
                tree = np.asarray(tree)
        elif type(tree) is list and holds_only_numbers(tree) and len(tree) == structure.num_leaves:
            tree = structure.unflatten(tree)
        try:
            positions = structure.unflatten(range(structure.num_leaves))
            prefix, outline = jax.tree.flatten(tree)
            parts = cast(Any, outline).flatten_up_to(positions)
            given = [
                v for v, part in zip(prefix, parts, strict=True) for _ in jax.tree.leaves(part)
            ]
            pairs = zip(self.pick(given, floats=True), self.labels, strict=True)
            values = [labels.align(value) if labels else value for value, labels in pairs]
            xp = namespace(values)
            arrays = [xp.asarray(unlabelled(value), float) for value in values]
            shaped = list(zip(arrays, self.shapes, strict=True))
            own = problems is not None and any(v.ndim > len(shape) for v, shape in shaped)
            return [xp.broadcast_to(v, (problems,) * own + shape) for v, shape in shaped]
        except (ValueError, TypeError) as error:
            each = "" if problems is None else f", or to these behind an axis of {problems:,}"
            raise ValueError(
                f"{name} must be a scalar, or a pytree that broadcasts to x0, whose float leaves "
                f"have shapes {list(self.shapes)}{each}: {error}"
            ) from None


def _is_none(leaf: object) -> bool:
    return leaf is None
