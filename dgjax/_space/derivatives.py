"""Gradients that come with an objective: from autodiff, or as the user's `jac` returns them."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.chunks import map_in_chunks
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs, concatenate


class Differentiable(abc.ABC):
    """Constraints outside JAX that know their Jacobian. Any others get difference quotients."""

    @abc.abstractmethod
    def jacobian(self, x: np.ndarray) -> np.ndarray: ...


def by_autodiff(
    fun: Callable[[Array], Outputs], x: Array, primitives: set[str], chunk_size: int
) -> tuple[Outputs, Array]:
    """The outputs, and the Jacobian of the pieces or inner values and then the constraints.

    The mode is the one with fewer passes, unless `fun` has `primitives` that allow only the other.
    """

    def rows_at(x: Array) -> tuple[Array, Outputs]:
        outputs = fun(x)
        own = outputs.pieces if outputs.inner is None else outputs.inner
        return jnp.concatenate([own, outputs.constraints]), outputs

    def along_axes(linear: Callable[[Array], Array], size: int) -> Array:
        def along(index: Array) -> Array:
            return linear((jnp.arange(size, dtype=index.dtype) == index).astype(x.dtype))

        if size == 1:
            return linear(jnp.ones(1, x.dtype))[None]
        return map_in_chunks(along, jnp.arange(size, dtype=jnp.int32), chunk_size)

    count = len(jax.eval_shape(rows_at, x)[0])
    try:
        if "custom_vjp_call" in primitives or (count <= len(x) and "while" not in primitives):
            _, pull, outputs = jax.vjp(rows_at, x, has_aux=True)
            return outputs, along_axes(lambda weights: pull(weights)[0], count)
        _, push, outputs = jax.linearize(rows_at, x, has_aux=True)
        return outputs, along_axes(push, len(x)).T
    except (ValueError, NotImplementedError) as error:
        raise TypeError(
            "JAX cannot differentiate the objective or a constraint. Drop jac to use values alone, "
            f"or pass a function as jac. {str(error).splitlines()[0]}"
        ) from error


def _float_leaves(returned: Any, layout: Layout) -> list[Any]:
    """A gradient may leave out what x holds beside its variables, or hold anything there."""
    leaves = jax.tree.leaves(returned, is_leaf=lambda leaf: leaf is None)
    if len(leaves) == len(layout.skeleton.kept) > len(layout.shapes):
        leaves = layout.pick(leaves, floats=True)
    return [v.toarray() if hasattr(v, "toarray") else v for v in leaves if v is not None]


def is_jacobian(returned: Any, layout: Layout) -> bool:
    """Whether `jac` returned more than one gradient."""
    return sum(int(np.prod(np.shape(v))) for v in _float_leaves(returned, layout)) > layout.size


def read_jacobian(returned: Any, rows: int, layout: Layout, xp: Any) -> Any:
    """As (rows, all of x's entries), from a gradient or from what `jax.jacobian` returns."""
    leaves, count = _float_leaves(returned, layout), len(layout.shapes)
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
