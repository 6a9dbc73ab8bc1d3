"""The pieces of a `FiniteMax` that has no trace, followed over their own kinks.

Pieces that have never been negative are mostly absolute values, so each gets a second row with the
other sign. A piece that has gone flat is mostly a hinge, so it keeps its last tangent, and its
second row is its level. Both guesses only shape the steps: a certificate rests on neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows.differences import Jacobian
from dgjax._numerics.terms import Loss, Term


class Guesses(NamedTuple):
    unsigned: Array  # the pieces may be absolute values
    levels: Array  # of those that have gone flat; -inf for the others

    @property
    def loss(self) -> Loss:
        is_flat = self.levels > -jnp.inf
        ones = jnp.ones_like(self.levels)
        slopes = jnp.stack([ones, jnp.where(is_flat, 0, -ones)])
        shifts = jnp.stack([0 * ones, jnp.where(self.unsigned & ~is_flat, 0, self.levels)])
        return Loss([Term.maximum(slopes, shifts, len(ones), 2)], [], 0 * ones[0])

    def after(self, pieces: Array) -> "Guesses":
        is_negative = (pieces < 0) & (pieces > -jnp.inf)
        return self._replace(unsigned=self.unsigned & ~is_negative.any())

    def operands(self, values: Array, expected: Array) -> Array:
        """What lies under the `values` of a trial, if their tangents give the `expected` ones."""
        levels, has_sign = self._padded(values)
        signed = jnp.where(has_sign & (expected < 0) & (values > 0), -values, values)
        is_flat = (values <= levels) & (levels > -jnp.inf)
        return jnp.where(is_flat, jnp.minimum(expected, values), signed)

    def swept(self, new: Jacobian, old: Jacobian) -> tuple["Guesses", Jacobian]:
        """With the Jacobian of what lies under the pieces, from their `new` one."""
        expected = old.at(new.x)
        count = len(self.levels)
        has_sign = self._padded(new.values)[1]
        is_flat = jnp.all(new.slopes == 0, 0) & jnp.any(old.slopes != 0, 0)
        is_flat &= (expected < new.values) & (np.arange(len(expected)) < count)
        opposed = (new.taken[:, None] * new.slopes * (new.taken[:, None] * old.slopes)).sum(0) < 0
        signs = jnp.where(has_sign & opposed & (expected < 0), -1, 1)
        under = new._replace(
            values=jnp.where(is_flat, expected, signs * new.values),
            slopes=jnp.where(is_flat, old.slopes, signs * new.slopes),
        )
        return self._replace(levels=jnp.where(is_flat, new.values, -jnp.inf)[:count]), under

    def _padded(self, values: Array) -> tuple[Array, Array]:
        """The levels, and which may be absolute values. Constraints come after the pieces."""
        count = len(self.levels)
        levels = jnp.pad(self.levels, (0, len(values) - count), constant_values=-jnp.inf)
        return levels, self.unsigned & (np.arange(len(values)) < count)
