"""Tangents of the outer function h, each a piece under f = h(r(x)) that holds for every x.

    h(r) >= level + y'(r - centre)    for a subgradient y, taken anywhere.

So the bundle method can treat them as the pieces of a maximum. Slot 0 holds the tangent at the
latest sweep's base. As a piece it stands for f itself, so that the largest piece is f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.protocol import Readings, Shape

# A tangent must lie this many times the rounding above h to show that h is not convex.
_ULPS = 100


class Tangents(NamedTuple):
    slopes: Array  # (slots, m)
    levels: Array  # at `centre`; -inf in an empty slot
    centre: Array  # the inner values at the subproblem's centre
    ages: Array  # steps since each last had weight

    @staticmethod
    def blank(shape: Shape) -> "Tangents":
        # A vertex needs n + 1, and as many again keep the near misses.
        slots = 2 * shape.n + 10
        slopes = jnp.zeros((slots, shape.inner), shape.dtype)
        return Tangents(slopes, slopes[:, 0] - jnp.inf, slopes[0], jnp.zeros(slots, jnp.int32))

    def at(self, inner: Array) -> Array:
        """Every tangent's value, for one vector or for rows of them."""
        changes = (inner - jnp.broadcast_to(self.centre, inner.shape)) @ self.slopes.T
        return changes + jnp.broadcast_to(self.levels, changes.shape)

    def moved(self, centre: Array) -> "Tangents":
        """Lowered by the rounding, so that tangents from a far start stay under h."""
        rounding = (
            jnp.abs(self.slopes) @ jnp.abs(centre - self.centre) * jnp.finfo(centre.dtype).eps
        )
        return self._replace(levels=self.at(centre) - rounding, centre=centre)

    def without(self, dropped: Array) -> "Tangents":
        return self._replace(levels=jnp.where(dropped, -jnp.inf, self.levels))

    def put(self, slots: Array | int, inner: Array, values: Array, slopes: Array) -> "Tangents":
        """Tangents at `inner`, one or many. A slot past the end is skipped."""
        terms = slopes * (jnp.broadcast_to(self.centre, inner.shape) - inner)
        rounding = jnp.sum(jnp.abs(terms), axis=-1) * jnp.finfo(terms.dtype).eps
        levels = values + jnp.sum(terms, axis=-1) - rounding
        usable = jnp.isfinite(levels)
        return self._replace(
            slopes=self.slopes.at[slots].set(jnp.where(usable[..., None], slopes, 0), mode="drop"),
            levels=self.levels.at[slots].set(jnp.where(usable, levels, -jnp.inf), mode="drop"),
            ages=self.ages.at[slots].set(0, mode="drop"),
        )

    @property
    def staleness(self) -> Array:
        """The slot to fill next has the most."""
        ages = jnp.where(self.levels > -jnp.inf, self.ages, jnp.iinfo(jnp.int32).max)
        return ages.at[0].set(-1)

    def as_pieces(self, readings: Readings) -> Readings:
        """Of one point, or of many."""
        assert readings.inner is not None
        pieces = jnp.where(readings.pieces < jnp.inf, self.at(readings.inner), jnp.inf)
        return readings._replace(pieces=pieces.at[..., :1].set(readings.pieces), inner=None)

    def any_above(self, inner: Array, values: Array) -> Array:
        """Whether one exceeds h at some row of `inner`, which no tangent of a convex h does."""
        levels, sizes = self.at(inner), jnp.abs(inner) + jnp.abs(self.centre)[None]
        terms = sizes @ jnp.abs(self.slopes).T + jnp.abs(levels) + jnp.abs(values)[:, None]
        return jnp.any(levels - values[:, None] > _ULPS * jnp.finfo(terms.dtype).eps * terms)
