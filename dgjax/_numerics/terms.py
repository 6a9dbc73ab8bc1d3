"""Convex terms in one form, as in Rockafellar and Wets's linear-quadratic penalties.

A row r costs rho(r) = max over lower <= u <= upper of (u r - q u^2 / 2), and u is its multiplier.

    abs         -1, 1           square       -inf, inf, q = 1/2
    quantile    tau - 1, tau    Huber        -delta, delta, q = 1
    hinge       0, 1            masked       0, 0

In a group the multipliers also have a fixed sum: with (0, inf) that is a maximum, and with
(0, 1 / k) the mean of the k largest.
"""

import enum
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dgjax._numerics.arrays import divide


class Term(NamedTuple):
    """The rows `slopes * operand + shifts`. The first five fields broadcast to (copies, size).

    Copies share their operand's Jacobian, as the two signs of an absolute value do.
    """

    slopes: Any
    shifts: Any
    lower: Any
    upper: Any
    q: Any
    size: int
    copies: int = 1
    top: int = 0  # of a group, at most so many of the largest rows count
    is_constraint: bool = False  # its rows are meant to end at or under zero

    @property
    def is_straight(self) -> bool:
        """Whether it has no curvature, whatever its data."""
        return isinstance(self.q, float) and self.q == 0

    @property
    def is_one_sided(self) -> bool:
        """Likewise, whether its multipliers have no upper limit."""
        return isinstance(self.upper, float) and self.upper == np.inf

    @staticmethod
    def maximum(slopes: Any, shifts: Any, size: int, copies: int = 1) -> "Term":
        return Term(slopes, shifts, 0.0, np.inf, 0.0, size, copies, top=1)

    def each(self, field: ArrayLike, dtype: DTypeLike) -> Array:
        """A field's entry for each row."""
        field = jnp.asarray(field, dtype)
        return jax.lax.broadcast_in_dim(
            field, (self.copies, self.size), range(2 - field.ndim, 2)
        ).ravel()

    def is_masked(self, dtype: DTypeLike) -> Array:
        """Whether none of its rows counts."""
        shifts, lower, upper = (self.each(field, dtype) for field in self[1:4])
        return jnp.all((lower == 0) & ((upper == 0) | (shifts == -jnp.inf)))

    def rows(self, operand: Array) -> Array:
        slopes, shifts, operands = (self.each(v, operand.dtype) for v in (*self[:2], operand))
        return slopes * operands + shifts

    def shares(self, dtype: DTypeLike) -> Array:
        """The multipliers of a group's largest rows, in falling order."""
        return jnp.clip(1 - self.upper * jnp.arange(self.top, dtype=dtype), 0, self.upper)

    def costs(self, operand: Array) -> Array:
        """Numbers whose sum is the term's value."""
        rows = self.rows(operand)
        if self.top == 1:
            return rows.max(keepdims=True)
        if self.top:
            shares = self.shares(rows.dtype)
            return jnp.where(shares > 0, shares * jax.lax.top_k(rows, self.top)[0], 0)
        lower, upper, q = (self.each(v, rows.dtype) for v in self[2:5])
        u = jnp.clip(divide(rows, q, jnp.where(rows > 0, upper, lower)), lower, upper)
        return jnp.where(u == 0, 0, u * (rows - q * u / 2))


def split(terms: Sequence[Term], operands: Array) -> list[Array]:
    """Each term's part of the last axis."""
    ends = np.cumsum([0, *(term.size for term in terms)])
    return [operands[..., start:end] for start, end in itertools.pairwise(ends)]


class Rows(NamedTuple):
    """The rows of some terms, in one vector."""

    terms: Sequence[Term]
    values: Array
    slopes: Array
    lower: Array
    upper: Array
    q: Array

    @staticmethod
    def of(terms: Sequence[Term], operands: Array) -> "Rows":
        """A row at -inf is absent."""
        parts = zip(terms, split(terms, operands), strict=True)
        values = jnp.concatenate([term.rows(part) for term, part in parts])
        slopes, _, lower, upper, q = (
            jnp.concatenate([term.each(term[field], values.dtype) for term in terms])
            for field in range(5)
        )
        present = values > -jnp.inf
        values = jnp.where(present, values, 0)
        upper = jnp.where(present, upper, lower)
        return Rows(terms, values, slopes, lower, upper, q)

    @property
    def places(self) -> list[slice]:
        """Of each term's rows."""
        ends = np.cumsum([0, *(term.copies * term.size for term in self.terms)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def repeat(self, per_operand: Array) -> Array:
        """An operand's entry for each of its rows."""
        parts = zip(self.terms, split(self.terms, per_operand), strict=True)
        return jnp.concatenate([part for term, part in parts for _ in range(term.copies)])

    def of_term(self, index: int, per_row: Array) -> Array:
        """The sum over its copies."""
        first, *others = jnp.split(per_row[self.places[index]], self.terms[index].copies)
        return sum(others, first)

    def fold(self, per_row: Array) -> Array:
        """The transpose of `repeat`."""
        return jnp.concatenate([self.of_term(i, per_row) for i in range(len(self.terms))])


class Kind(enum.IntEnum):
    """Of a smooth term."""

    LINEAR = 0
    SQUARE = 1
    CURVED = 2  # any function of each entry, such as a log-likelihood
    ROBUST = 3  # one of a residual, which may flatten far from zero
    COUPLED = 4  # any function of all the entries, such as a softmax
    CONVEX = 5  # the same, which may have kinks and is known only by its tangents


class Smooth(NamedTuple):
    costs: Callable[[Array], Array]  # of the operands: numbers whose sum is the term
    kind: Kind
    size: int  # of the operands


class Loss(NamedTuple):
    """f is a rising `link` of a total, which is the sum of these terms and the `offset`."""

    kinked: list[Term]
    smooth: list[Smooth]
    offset: Array
    link: Callable[[Array], Array] | None = None
    is_convex: Any = np.True_  # the kinked terms are, with these data
    is_empty: ArrayLike = np.False_  # every row is masked
    rows: int = 0  # of the smooth terms

    def has(self, *kinds: Kind) -> bool:
        return any(term.kind in kinds for term in self.smooth)

    def value(self, total: Array) -> Array:
        return total if self.link is None else self.link(total)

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
    error: ArrayLike = 0.0  # the relative one of the Jacobians, beyond rounding
