"""The trees of variables that the entry points take, and lengths as settings."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from dgjax._problem.labels import unlabelled
from dgjax._problem.layout import Layout, holds_only_numbers
from dgjax._problem.pytrees import is_array, is_float, is_traced
from dgjax._types import AnyArray, PyTree


def read_params(name: str, params: PyTree) -> Any:
    """Python floats become arrays, so that a list of them stays a tree as it does in JAX."""
    params = jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, float) else v, params)
    arrays = [leaf for leaf in jax.tree.leaves(params) if is_array(leaf)]
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in arrays):
        raise TypeError(f"{name} must be real. Pass real and imaginary parts as separate arrays.")
    if not any(leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in arrays):
        raise TypeError(f"{name} must hold at least one float, got {params!r:.80}.")
    return params


def _is_model(node: object) -> bool:
    """An object that holds arrays, or a container that holds a function, such as a layer's."""
    if isinstance(node, tuple | list | Mapping):
        return any(map(callable, node.values() if isinstance(node, Mapping) else node))
    return not jax.tree_util.all_leaves([node]) and any(map(is_array, jax.tree.leaves(node)))


def _refuse_integers(name: str, tree: PyTree) -> None:
    """Beside floats they would stay as they are, which only a model's settings are meant to."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_model)
    integers = [(path, leaf) for path, leaf in leaves if type(leaf) in (int, np.int64)]
    if integers and not holds_only_numbers(tree) and any(map(is_float, jax.tree.leaves(tree))):
        path, value = integers[0]
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is the integer {value}, and would not be "
            f"optimised. Write {value}.0 for a variable, or pass a constant in args."
        )


def check_leaves(
    name: str, tree: PyTree, attributes_only: bool = True, stacklevel: int = 3
) -> None:
    """A model object holds settings, such as a dropout rate, as Python floats among its arrays."""
    _refuse_integers(name, jax.tree.map(unlabelled, tree))
    leaves = jax.tree.leaves_with_path(tree)
    floats = [
        jax.tree_util.keystr(path)
        for path, leaf in leaves
        if type(leaf) is float
        and (not attributes_only or any(isinstance(key, GetAttrKey) for key in path))
    ]
    if floats and any(
        is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) for _, leaf in leaves
    ):
        warnings.warn(
            f"{name} holds Python floats beside its arrays, at {', '.join(floats):.200}, and they "
            "are optimised too. If they are settings, leave them out, as "
            "equinox.partition(model, equinox.is_inexact_array) does. If not, make them arrays.",
            stacklevel=stacklevel,
        )


def like_params(layout: Layout, floats: list[AnyArray], rest: list[AnyArray]) -> Any:
    """The parameters' tree with these float leaves; zeros for other numbers, None for the rest."""

    def blank(leaf: Any) -> Any:
        if is_array(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.zeros_like(leaf)
        return 0 if type(leaf) is int else None

    return jax.tree.map(blank, layout.assemble(floats, rest))


def require_length(name: str, value: Any) -> None:
    """None, or a positive scalar, which may be traced."""
    if value is None:
        return
    array = value if is_traced(value) else np.asarray(value)
    if getattr(array, "shape", None) != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or None, got {value!r:.80}.")
    if not is_traced(value) and not 0 < array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
