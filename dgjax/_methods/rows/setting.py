"""What the row method knows of a loss, and what one evaluation tells it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.probes import Box
from dgjax._numerics.terms import Term


class Kind(enum.IntEnum):
    """Of a smooth term."""

    LINEAR = 0
    SQUARE = 1
    CURVED = 2  # any function of each entry, such as a log-likelihood
    ROBUST = 3  # one of a residual, which may flatten far from zero
    COUPLED = 4  # any function of all the entries, such as a softmax


class Smooth(NamedTuple):
    costs: Callable[[Array], Array]  # of the operands: numbers whose sum is the term
    kind: Kind


class Loss(NamedTuple):
    """f is a rising `link` of a total, which is the sum of these terms and the `offset`."""

    kinked: list[Term]
    smooth: list[Smooth]
    offset: Array
    link: Callable[[Array], Array] | None
    is_convex: Any  # the kinked terms are, with these data
    is_empty: Any  # every row is masked
    rows: int  # of the smooth terms

    def has(self, *kinds: Kind) -> bool:
        return any(term.kind in kinds for term in self.smooth)

    def rate(self, total: Array) -> Array:
        """The slope of f in the total."""
        if self.link is None:
            return jnp.ones_like(total)
        return jax.jvp(self.link, (total,), (jnp.ones_like(total),))[1]


class Operands(NamedTuple):
    """An array for each term. Any constraints come as one more after the kinked terms."""

    kinked: list[Array]
    smooth: list[Array]


class Sample(NamedTuple):
    x: Array
    total: Array
    operands: Operands
    jacobians: Operands  # each has a row for each variable
    # The Hessian of the operands' sum with these weights.
    curvature: Callable[[Operands], Array]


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

    @property
    def has_blocks(self) -> bool:
        """Whether a step takes the interior-point method. The usual form has its own for bounds."""
        bounded = self.box is not None and self.careful
        return bool(self.loss.kinked or self.constraints or bounded)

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

    def extent(self, x: Array) -> Array:
        return jnp.maximum(abs(x), self.floor)
