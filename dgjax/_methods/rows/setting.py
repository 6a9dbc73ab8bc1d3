"""What the row method knows of a loss, and what one evaluation tells it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.probes import Box
from dgjax._numerics.terms import Kind, Loss, Operands


class Setting(NamedTuple):
    """What stays the same during a run."""

    loss: Loss
    constraints: int  # the inequalities, and then the equalities
    equalities: int
    box: Box | None
    floor: Array  # the size of a variable that is near zero
    tol: Array
    eps: float
    affine: bool  # all operands are, and the constraints
    careful: bool
    weighs: bool  # the one kinked term is the maximum of pieces, whose weights are reported
    slack: ArrayLike  # the share of its gain that a step may forgo, since the model is not exact
    swept: bool = False  # Jacobians are differences, and the operands' curvature is learnt

    @property
    def has_blocks(self) -> bool:
        """Whether a step takes the interior-point method. The usual form has its own for bounds."""
        bounded = self.box is not None and self.careful
        return bool(self.loss.kinked or self.constraints or bounded or self.loss.has(Kind.CONVEX))

    @property
    def is_exact(self) -> bool:
        """Whether the model is f itself."""
        return self.affine and not self.loss.has(Kind.CURVED, Kind.ROBUST, Kind.COUPLED)

    @property
    def corrects(self) -> bool:
        """Whether a poor trial gets a second-order correction, which takes one more model."""
        return (self.careful or self.has_blocks) and not self.is_exact

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.constraints) >= self.constraints - self.equalities

    def violations(self, constraints: Array) -> Array:
        return jnp.where(self.is_equality, abs(constraints), jnp.maximum(constraints, 0))

    def split(self, values: Array) -> Operands:
        """From all the operands and then the constraints, along the last axis."""
        count = len(self.loss.kinked)
        sizes = [term.size for term in self.loss.kinked] + [term.size for term in self.loss.smooth]
        *parts, constraints = jnp.split(values, np.cumsum(sizes), axis=-1)
        return Operands(parts[:count] + [constraints] * bool(self.constraints), parts[count:])

    def extent(self, x: Array) -> Array:
        return jnp.maximum(abs(x), self.floor)
