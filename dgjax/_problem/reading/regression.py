"""A loss as a regression: residuals that all pass through one kind of term."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.covariance import Residuals
from dgjax._numerics.terms import Term
from dgjax._problem.reading.dependence import Dependence
from dgjax._problem.reading.form import Reader
from dgjax._problem.reading.loss import Reading

_NEEDS = 'covariance="classical" needs real squares, or absolute, quantile or Huber terms, and '


def objection(reading: Reading, variables: int) -> str | None:
    """Why its operations make it none. A linear part may belong to the terms, as a quantile's."""
    walk = Dependence(reading.graph, variables)
    found = reading.structure
    ends = [*found.operands, *(bend.result for bend in found.bends)]
    is_real = all(map(walk.is_real, walk.behind(found.operands)))
    if found.smooth or not found.bends or any(bend.base for bend in found.bends) or not is_real:
        return _NEEDS + "it has others"
    if len({bend.curved for bend in found.bends}) > 1:
        return _NEEDS + "it mixes squares with kinks"
    steps = walk.behind([found.total], ends)
    read = {source for step in steps for source in walk.varying(walk.operands(step))}
    if not all(map(walk.is_linear, steps)) or not read <= {*steps, *ends}:
        return _NEEDS + "it adds something else to them"
    return None


class Regression(NamedTuple):
    """A weight counts as precision, so it scales its residual."""

    scales: Array
    shifts: Array
    lower: Array
    upper: Array
    curved: Array
    valid: Array  # every term rises on both sides of one kink or one parabola

    def scaled(self, rows: Array) -> Array:
        scales = jnp.broadcast_to(self.scales, rows.shape)
        return jnp.where(scales > 0, scales * rows, 0)

    def residuals(self, operands: Array) -> Residuals:
        return Residuals(self.scaled(operands + self.shifts), self.lower, self.upper, self.curved)


def _one_row_each(term: Term, dtype: jnp.dtype) -> Array:
    """The shifts, limits and q; and whether two copies only make one ramp, or one jump."""
    shifts, lower, upper, q = (term.each(v, dtype).reshape(term.copies, -1) for v in term[1:5])
    limits = (lower.sum(0), upper.sum(0))
    alike = jnp.ones(term.size, dtype)
    if term.copies == 2:
        # Where one copy bends, the other adds a slope.
        rounding = jnp.finfo(dtype).eps ** 0.5
        pair = jnp.stack([shifts + q * jnp.stack([lower[1], upper[0]]), q])
        level = upper - lower <= rounding * jnp.nan_to_num(abs(limits[0][None]), posinf=0)
        shifts, q = jnp.where(level[None], pair[:, ::-1], pair)
        width = abs(shifts[0]) + q[0] * jnp.nan_to_num(limits[1] - limits[0], posinf=0)
        same = abs(q[0] - q[1]) <= rounding * q[0]
        alike = (same & (abs(shifts[0] - shifts[1]) <= rounding * width)).astype(dtype)
    return jnp.stack([shifts[0], *limits, q[0], alike])


def regression(reader: Reader, terms: list[Term]) -> Regression:
    rows = jnp.concatenate([_one_row_each(term, reader.dtype) for term in terms], axis=1)
    shifts, lower, upper, q, single = rows
    slopes = _linear_part(reader)
    shifts = shifts + q * slopes
    lower = lower + slopes
    upper = upper + slopes
    scales = jnp.where(q > 0, jax.lax.rsqrt(q), upper - lower)
    fits = jnp.where(lower < upper, (single > 0) & (lower < 0) & (upper > 0), lower == 0)
    lower, upper = (jnp.where(scales > 0, limit / scales, 0) for limit in (lower, upper))
    return Regression(scales, shifts, lower, upper, q > 0, fits.all())


def _linear_part(reader: Reader) -> Array:
    """Its slope in each operand."""
    found = reader.structure
    blanks = {bend.result: reader.blank(bend.result) for bend in found.bends}

    def total(operands: list[Array]) -> Array:
        return reader.total(blanks | dict(zip(found.operands, operands, strict=True)))

    slopes = jax.grad(total)(list(map(reader.blank, found.operands)))
    return jnp.nan_to_num(jnp.concatenate([v.ravel() for v in slopes]).astype(reader.dtype))
