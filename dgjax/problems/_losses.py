"""The ten finite-max losses, each an increasing function of a maximum of linear terms."""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ABSOLUTE = (1.0, -1.0)
LOWER_QUARTILE = (0.25, -0.75)
INSENSITIVE_WIDTH = 0.1
FRACTIONAL_SMOOTHING = 1e-4


class Loss:
    """A row's loss is ``shape(level)``, where ``level = max(slope * z for slope in slopes)``.

    ``z`` is the residual ``Ax - b``, or the margin ``b * (Ax)`` if the loss classifies. `shape`
    takes the array module too, so that optima are float64 whatever JAX's precision is.
    """

    def __init__(
        self,
        slopes: tuple[float, ...],
        shape: Callable[[ModuleType, Any], Any],
        *,
        classifies: bool = False,
        convex: bool = True,
    ) -> None:
        self.slopes = slopes
        self.shape = shape
        self.classifies = classifies
        self.convex = convex

        def levels(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
            prediction = jnp.matmul(A, x)
            z = b * prediction if classifies else prediction - b
            return reduce(jnp.maximum, [slope * z for slope in slopes])

        # Plain functions, built once: compiled code is cached on their identity.
        def pieces(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
            return shape(jnp, levels(x, A, b))

        def fun(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
            return shape(jnp, jnp.max(levels(x, A, b)))

        self.pieces = pieces
        self.fun = fun

    def linear_terms(self, A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(G, h)`` such that the highest level at x is ``max(G @ x + h)``."""
        rows, offsets = (b[:, None] * A, np.zeros_like(b)) if self.classifies else (A, -b)
        return (
            np.concatenate([slope * rows for slope in self.slopes]),
            np.concatenate([slope * offsets for slope in self.slopes]),
        )

    def at_level(self, level: float) -> float:
        """Return the loss at `level`, in float64."""
        return float(self.shape(np, np.float64(level)))


# In the order in which the paper cycles through them.
BY_NAME = {
    "abs": Loss(ABSOLUTE, lambda xp, t: t),
    "squared": Loss(ABSOLUTE, lambda xp, t: t**2 / 2),
    "huber": Loss(ABSOLUTE, lambda xp, t: xp.where(t <= 1, t**2 / 2, t - 0.5)),
    "quantile": Loss(LOWER_QUARTILE, lambda xp, t: t),
    "epsilon_insensitive": Loss(ABSOLUTE, lambda xp, t: xp.maximum(0, t - INSENSITIVE_WIDTH)),
    "hinge": Loss((-1.0,), lambda xp, t: xp.maximum(0, 1 + t), classifies=True),
    "squared_hinge": Loss((-1.0,), lambda xp, t: xp.maximum(0, 1 + t) ** 2, classifies=True),
    "logistic": Loss((-1.0,), lambda xp, t: xp.logaddexp(0, t), classifies=True),
    "relu": Loss((1.0,), lambda xp, t: xp.maximum(0, t)),
    "fractional": Loss(ABSOLUTE, lambda xp, t: (t**2 + FRACTIONAL_SMOOTHING) ** 0.25, convex=False),
}


def named(loss: str) -> Loss:
    """Return the loss of that name."""
    if loss not in BY_NAME:
        raise ValueError(f"Unknown loss {loss!r}. Choose from: {', '.join(BY_NAME)}.")
    return BY_NAME[loss]
