"""The mean of fresh values at a candidate for x. No value has had a say in where it lies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide
from dgjax._phase.penalty import Point
from dgjax._problem.outputs import Outputs

# Evaluations of the candidate in each tick. Their difference is the noise.
REPEATS = 2


class Estimate(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    samples: Array  # the finite ones
    ticks: Array
    corrections: Array  # of x, towards the constraints

    @staticmethod
    def at(x: Array, constraints: int) -> "Estimate":
        zero = jnp.zeros((), x.dtype)
        return Estimate(x, zero, jnp.zeros(constraints, x.dtype), zero, zero, zero)

    def adding(self, repeats: Outputs, finite: Array) -> "Estimate":
        samples = self.samples + jnp.sum(finite, dtype=self.value.dtype)

        def mean(held: Array, new: Array) -> Array:
            counted = jnp.expand_dims(finite, range(1, new.ndim))
            change = divide(jnp.sum(jnp.where(counted, new - held[None], 0), axis=0), samples)
            return jnp.where(jnp.isfinite(held), held + change, held)

        return self._replace(
            value=mean(self.value, repeats.pieces.max(axis=1)),
            constraints=mean(self.constraints, repeats.constraints),
            samples=samples,
            ticks=self.ticks + 1,
        )

    def as_point(self, repeats: Outputs, finite: Array) -> Point:
        """With the aux of one of the latest `repeats`."""
        one = jax.tree.map(lambda rows: rows[jnp.argmax(finite)], repeats)
        pieces = jnp.where(jnp.any(finite), one.pieces - one.pieces.max(), 0) + self.value
        return Point(self.x, one._replace(pieces=pieces, constraints=self.constraints))

    def corrected(self, x: Array) -> "Estimate":
        return self.at(x, len(self.constraints))._replace(corrections=self.corrections + 1)
