"""The record that describes one test problem."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An unconstrained minimisation problem with a known optimal value.

    Attributes:
        name: Unique within its set, such as ``"housing/abs"``.
        fun: The JAX objective ``fun(x, *args)``. It computes in the dtype of its inputs.
        x0: The start, in float64.
        args: The data, in float64.
        optimum: The infimum of `fun`.
        convex: Whether `fun` is convex.
        pieces: ``pieces(x, *args)``, a vector whose maximum is `fun` up to rounding, or None.
    """

    name: str
    fun: Callable[..., jax.Array] = field(repr=False)
    x0: np.ndarray = field(repr=False)
    args: tuple[np.ndarray, ...] = field(default=(), repr=False)
    optimum: float
    convex: bool
    pieces: Callable[..., jax.Array] | None = field(default=None, repr=False)
