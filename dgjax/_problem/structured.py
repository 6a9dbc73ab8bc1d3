"""The two ways in which a user can show the structure of an objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.outputs import concatenate
from dgjax._types import AnyArray, PyTree


@dataclasses.dataclass(frozen=True)
class FiniteMax:
    """The objective `max(pieces(x, *args))`, valid wherever `fun` is.

    `pieces` may return any array or pytree of arrays. Seeing them lets the method "finite_max"
    take a discrete gradient of every piece from one sweep; other methods see only the maximum.
    With `has_aux=True`, `pieces` returns `(pieces, aux)`.

    >>> float(FiniteMax(lambda x: [x, -2 * x])(-1.0))
    2.0
    """

    pieces: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.pieces):
            raise TypeError(f"FiniteMax needs a function of x, got {type(self.pieces).__name__}.")

    def __call__(self, x: AnyArray, *args: PyTree, **kwargs: Any) -> Any:
        pieces = self.pieces(x, *args, **kwargs)
        xp = jnp if any(isinstance(v, jax.Array) for v in jax.tree.leaves(pieces)) else np
        return concatenate("pieces", pieces, xp, None).max()


@dataclasses.dataclass(frozen=True)
class Composite:
    """The objective `outer(inner(x, *args))`, valid wherever `fun` is.

    `inner` is the costly part, of which only values are used. It may return any pytree of arrays,
    and with `has_aux=True` returns `(that, aux)`. `outer` is a cheap, convex JAX function of that
    pytree, even with `jit=False`. The method "composite" minimises `outer` of a linear model of
    `inner` at each step; other methods see only the total.

    >>> lasso = Composite(lambda x: (x - 3, x), lambda parts: parts[0] ** 2 + 2 * abs(parts[1]))
    >>> lasso(2.0)
    5.0
    """

    inner: Callable[..., Any]
    outer: Callable[[Any], Any]

    def __post_init__(self) -> None:
        for name, fun in (("inner", self.inner), ("outer", self.outer)):
            if not callable(fun):
                raise TypeError(f"Composite needs a function as {name}, got {type(fun).__name__}.")

    def __call__(self, x: AnyArray, *args: PyTree, **kwargs: Any) -> Any:
        return self.outer(self.inner(x, *args, **kwargs))
