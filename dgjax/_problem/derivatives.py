"""Gradients that come with an objective: from autodiff, or as the user's `jac` returns them."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.autodiff import Autodiff
from dgjax._problem.layout import Layout
from dgjax._problem.outputs import Outputs, concatenate
from dgjax._types import PyTree


class Differentiable(abc.ABC):
    """Constraints outside JAX that know their Jacobian. Any others get difference quotients."""

    @abc.abstractmethod
    def jacobian(self, x: np.ndarray) -> np.ndarray: ...


def by_autodiff(
    fun: Callable[[Array], Outputs], x: Array, autodiff: Autodiff, of_inner: bool
) -> tuple[Outputs, Array]:
    """The outputs, and the Jacobian of the pieces or `of_inner` values, and of the constraints."""

    def rows_at(x: Array) -> tuple[Array, Outputs]:
        outputs = fun(x)
        own = outputs.inner if of_inner and outputs.inner is not None else outputs.pieces
        return jnp.concatenate([own, outputs.constraints]), outputs

    jacobian, outputs = autodiff.jacobian(rows_at, x)
    return outputs, jacobian


def _float_leaves(returned: PyTree, layout: Layout) -> list[Any]:
    """A gradient may leave out what x holds beside its variables, or hold anything there."""
    leaves = jax.tree.leaves(returned, is_leaf=lambda leaf: leaf is None)
    if len(leaves) == len(layout.skeleton.kept) > len(layout.shapes):
        leaves = layout.pick(leaves, floats=True)
    return [v.toarray() if hasattr(v, "toarray") else v for v in leaves if v is not None]


def is_jacobian(returned: PyTree, layout: Layout) -> bool:
    """Whether `jac` returned more than one gradient."""
    return sum(int(np.prod(np.shape(v))) for v in _float_leaves(returned, layout)) > layout.size


def read_jacobian(returned: PyTree, rows: int, layout: Layout, xp: ModuleType) -> Any:
    """As (rows, all of x's entries), from a gradient or from what `jax.jacobian` returns."""
    leaves = _float_leaves(returned, layout)
    count = len(layout.shapes)
    flat = [concatenate("jac", leaf, xp, layout.dtype) for leaf in leaves]
    if sum(map(len, flat)) == rows * layout.size:
        if rows == 1 or (count == 1 and not any(map(np.ndim, leaves))):
            return xp.concatenate(flat).reshape(rows, -1)
        pairs = zip(leaves, layout.shapes * len(leaves), strict=False)
        if all(np.shape(leaf)[np.ndim(leaf) - len(shape) :] == shape for leaf, shape in pairs):
            blocks = [part.reshape(-1, layout.sizes[i % count]) for i, part in enumerate(flat)]
            return xp.block([blocks[i : i + count] for i in range(0, len(blocks), count)])
    wanted = f"a gradient shaped like x, with {layout.size} entries"
    if rows > 1:
        wanted = f"a Jacobian with {rows} rows, each shaped like x, as jax.jacobian does"
    raise ValueError(
        f"jac must return {wanted}, but returned shapes {[np.shape(v) for v in leaves]!s:.80}."
    )
