"""Rows that lie so far beyond their kinks that their rounding would drown all the others.

A robust term is linear out there, so moving such a row closer changes it by a constant alone.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide
from dgjax._numerics.terms import Term

# A row is an outlier from this many times the typical one, and its own terms in x.
_FAR = 30.0


def _typical(levels: Array) -> Array:
    """The size of most of the positive `levels`, whatever that of a few. It takes no sort.

    It is their geometric mean, once those above the first such mean have been lowered to it.
    """
    counted = (levels > 0) & (levels < jnp.inf)
    count = jnp.maximum(jnp.sum(counted, dtype=levels.dtype), 1)
    exponents = jnp.log2(jnp.where(counted, levels, 1))
    lowered = jnp.where(counted, jnp.minimum(exponents, exponents.sum() / count), 0)
    return jnp.exp2(lowered.sum() / count)


def _bend(term: Term, dtype: jnp.dtype) -> Array:
    """For each operand: where its cost starts and stops bending, and how much its slope rises."""
    if term.top:
        return jnp.zeros((3, term.size), dtype)
    shifts, lower, upper, q = (term.each(v, dtype).reshape(term.copies, -1) for v in term[1:5])
    first, last = (jnp.where(q > 0, q * limit, 0) - shifts for limit in (lower, upper))
    return jnp.stack([first.min(0), last.max(0), (upper - lower).sum(0)])


def dwarf_most(levels: Array, among: Array | bool) -> Array:
    """Whether most of the positive `levels` are `among` these, and far under their mean."""
    present = levels > 0
    count = jnp.sum(present, dtype=levels.dtype)
    dwarfed = present & among & (levels * (_FAR * count) < levels.sum())
    return 2 * jnp.sum(dwarfed, dtype=levels.dtype) > count


def may_have(terms: Sequence[Term]) -> bool:
    """In a group, the largest rows are those that count."""
    return not all(term.top for term in terms)


def pulled_in(terms: Sequence[Term], operands: Array, moved: Array) -> Array:
    """`moved` is the size of each operand's terms in x."""
    if not may_have(terms):
        return operands
    first, last, rise = jnp.concatenate([_bend(term, operands.dtype) for term in terms], 1)
    typical = _typical(rise * (abs(operands - (first + last) / 2) + moved))
    reach = _FAR * jnp.maximum(divide(typical, rise, jnp.inf), moved)
    return jnp.where(rise < jnp.inf, jnp.clip(operands, first - reach, last + reach), operands)
