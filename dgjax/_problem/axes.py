"""The inputs of a batch: which leaves differ between problems, and along which axis."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dgjax._problem.labels import is_labelled, unlabelled
from dgjax._problem.layout import Layout, as_array_if_numbers
from dgjax._problem.missing import refuse_masked
from dgjax._problem.narrowing import refuse_narrowed
from dgjax._problem.pytrees import is_array
from dgjax._types import PyTree


def _leading(leaf: Any, axis: int) -> Any:
    """The batch axis first. An array on a device stays there."""
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"in_axes asks for axis {axis} of an input with shape {np.shape(leaf)}. "
            "Use None for what all problems share."
        )
    if is_labelled(leaf):
        return unlabelled(leaf) if leaf.ndim == 1 else leaf.T if axis % 2 else leaf
    if isinstance(leaf, jax.Array):
        order = axis % leaf.ndim, *np.delete(np.arange(leaf.ndim), axis)
        return leaf.transpose(order) if order[0] else leaf
    return np.moveaxis(np.asanyarray(leaf), axis, 0)


def _entry(leaf: Any, index: int) -> Any:
    return leaf.iloc[index].rename(None) if is_labelled(leaf) else leaf[index, ...]


@dataclasses.dataclass(frozen=True)
class BatchInputs:
    """`(x0, *args)` as leaves, the batched ones with the problem's index first."""

    structure: PyTreeDef
    leaves: list[Any]
    batched: list[bool]
    size: int

    @staticmethod
    def of(x0: PyTree, args: tuple[PyTree, ...], in_axes: PyTree, jit: bool) -> "BatchInputs":
        refuse_masked("x0", x0)
        inputs = (as_array_if_numbers(x0), *args)
        in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        axes, outline = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
        if any(axis is not None and type(axis) is not int for axis in axes):
            raise TypeError(f"in_axes must hold integers and None, got {in_axes!r}.")
        try:
            parts = cast(Any, outline).flatten_up_to(inputs)
        except ValueError:
            raise ValueError(
                "in_axes must be an integer, or have an entry for x0 and for each of the "
                f"{len(args)} args, as in jax.vmap; got {in_axes!r}."
            ) from None
        pairs = [
            (leaf, axis)
            for part, axis in zip(parts, axes, strict=True)
            for leaf in jax.tree.leaves(part)
        ]
        # Functions and strings have no axis to map over, so they are shared.
        batched = [
            axis is not None and (is_array(unlabelled(v)) or isinstance(v, int | float))
            for v, axis in pairs
        ]
        # Compiled code takes the rows of a table in `args` as arrays.
        starts = len(jax.tree.leaves(inputs[0]))
        for place in range(starts, len(pairs)):
            if jit and batched[place]:
                pairs[place] = unlabelled(pairs[place][0]), pairs[place][1]
        leaves = [
            _leading(v, axis) if own else v for (v, axis), own in zip(pairs, batched, strict=True)
        ]
        sizes = {len(leaf) for leaf, own in zip(leaves, batched, strict=True) if own}
        if len(sizes) != 1 or 0 in sizes:
            raise ValueError(
                "in_axes must pick axes of one common, positive length: the number of problems. "
                f"It picks lengths {sorted(sizes)}."
            )
        batch = BatchInputs(jax.tree.structure(inputs), leaves, batched, sizes.pop())
        if jit:
            refuse_narrowed("args", batch.with_own(batch.own())[1], batched[starts:])
        return batch

    def own(self) -> list[Any]:
        return [leaf for leaf, own in zip(self.leaves, self.batched, strict=True) if own]

    def with_own(self, own: list[Any]) -> tuple[Any, tuple[Any, ...]]:
        """x0 and args, with `own` in place of the batched leaves."""
        given = iter(own)
        pairs = zip(self.leaves, self.batched, strict=True)
        x0, *args = self.structure.unflatten([next(given) if own else leaf for leaf, own in pairs])
        return x0, tuple(args)

    def problem(self, index: int) -> tuple[Any, tuple[Any, ...]]:
        return self.with_own([_entry(leaf, index) for leaf in self.own()])

    def args_of(self, index: int) -> tuple[Any, ...]:
        return self.problem(index)[1]

    def split_args(self) -> tuple[list[Any], list[Any]]:
        """Their leaves that differ between problems, and the others."""
        first = self.structure.children()[0].num_leaves
        pairs = list(zip(self.leaves, self.batched, strict=True))[first:]
        return [leaf for leaf, own in pairs if own], [leaf for leaf, own in pairs if not own]

    def starts(self, layout: Layout) -> np.ndarray:
        """Every problem's flat x0, as rows."""
        parts = [
            np.broadcast_to(np.asarray(leaf, layout.dtype), (self.size, *shape)).reshape(
                self.size, -1
            )
            for leaf, shape in zip(
                layout.pick(self.leaves, floats=True), layout.shapes, strict=True
            )
        ]
        return np.concatenate(parts, axis=1)
