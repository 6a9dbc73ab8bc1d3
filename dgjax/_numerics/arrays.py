"""Small array helpers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from dgjax._types import PyTree

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over pytrees; a leaf common to both sides costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@custom_vmap
def _lanes(condition: Array) -> tuple[Array, Array]:
    """Whether `condition` holds in any lane of a `vmap`; and, given that, whether in this one."""
    return condition, jnp.array(True)


@_lanes.def_vmap
def _over_lanes(_size: int, _batched: PyTree, condition: Array) -> Any:
    return (_lanes(jnp.any(condition))[0], condition), (False, True)


def in_any_lane(condition: Array) -> Array:
    """Of a `vmap`; outside one, the condition itself."""
    return _lanes(condition)[0]


def when(condition: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if `condition`, as a loop of one trip or none.

    Unlike `lax.cond`, this updates large arrays in place, and under `vmap` it is skipped when no
    lane needs it. All lanes share the loop's flag: otherwise XLA cannot tell that there is at most
    one trip, and moves the work out of the loop.
    """
    anywhere, here = _lanes(condition)

    def trip(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.array(False), select(here, change(loop[1]), loop[1])

    return jax.lax.while_loop(lambda loop: loop[0], trip, (anywhere, value))[1]


def instead(condition: Array, compute: Callable[[], Tree], value: Tree) -> Tree:
    """`compute()` if `condition`, for a `value` that is cheap to copy. It compiles more quickly."""
    anywhere, here = _lanes(condition)
    return jax.lax.cond(anywhere, lambda: select(here, compute(), value), lambda: value)


def repeat(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree, Array], Tree], value: Tree
) -> Tree:
    """A while loop whose `step` is told if it is due, and must change nothing otherwise.

    Under `vmap` that spares a selection between the old and the new value of every array.
    """

    def trip(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        following = step(loop[1], _lanes(loop[0])[1])
        return goes_on(following), following

    return jax.lax.while_loop(lambda loop: in_any_lane(loop[0]), trip, (goes_on(value), value))[1]


def divide(numerator: ArrayLike, denominator: Array, fallback: ArrayLike = 0.0) -> Array:
    """The quotient, or `fallback` where the denominator is zero."""
    return jnp.where(denominator == 0, fallback, numerator / denominator)


def largest(values: Array, axis: int | None = None) -> Array:
    """The maximum norm; zero for no values."""
    return jnp.max(abs(values), axis=axis, initial=0.0)


def norm(values: Array, axis: int = -1) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(values * values, axis=axis))


def safe_norm(values: Array, axis: int = -1) -> Array:
    """The same, for values whose squares may overflow or underflow."""
    peak = largest(values, axis)
    return peak * norm(divide(values, jnp.expand_dims(peak, axis)), axis)


def power_of_two(values: Array) -> Array:
    """Round positive values down to powers of two, by which scaling is exact."""
    info = jnp.finfo(values.dtype)
    bits = jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, values.dtype)


def take(values: Array, index: Array, axis: int = 0) -> Array:
    """One entry or slice; an index out of range is clipped. It traces to a single operation."""
    return jax.lax.dynamic_index_in_dim(values, index, axis, False, allow_negative_indices=False)


def least(values: Array) -> tuple[Array, Array]:
    """A vector's least entry, or its first NaN, with the int32 index. Both come from one pass."""

    def lesser(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        (a, i), (b, j) = first, second
        kept = (a < b) | ((a != a) & (b == b)) | (~(b < a) & ((a != a) | (b == b)) & (i < j))
        return jax.lax.select(kept, a, b), jax.lax.select(kept, i, j)

    highest = jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else jnp.iinfo(values.dtype).max
    indices = np.arange(len(values), dtype=np.int32)
    none = np.int32(len(values))
    return jax.lax.reduce((values, indices), (np.array(highest, values.dtype), none), lesser, (0,))


def first_of(*cases: tuple[ArrayLike, int | Array], otherwise: int | Array) -> Array:
    """The int32 code of the first case whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.asarray(value, jnp.int32), code)
    return code


def side_by_side(*parts: Array) -> Array:
    """Their concatenation along the last axis, from which the empty ones are left out.

    XLA cannot simplify a slice that takes an empty part out again. On a single core it then leaves
    the program's LAPACK calls unconverted, and fails to compile them (JAX 0.10 to 0.12 at least).
    """
    return jnp.concatenate([part for part in parts if part.shape[-1]] or parts[:1], axis=-1)


def indexed(tree: Tree, index: Any) -> Tree:
    """The same index into every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
