"""What the row method has found at its best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import Rows


class Duals(NamedTuple):
    """In the units of f."""

    gap: Array
    gradient: Array  # of the Lagrangian
    multipliers: Array | None  # of the constraints
    tolerances: Array | None  # of the same
    weights: Array | None  # of the pieces

    @staticmethod
    def unknown(setting: Setting) -> "Duals":
        nothing = (
            jnp.zeros(setting.constraints, setting.floor.dtype) if setting.constraints else None
        )
        pieces = setting.loss.kinked[0].size if setting.weighs else 0
        return Duals(
            jnp.full((), jnp.inf, setting.floor.dtype),
            jnp.full_like(setting.floor, jnp.inf),
            None if nothing is None else nothing + jnp.nan,
            nothing,
            jnp.zeros(pieces, setting.floor.dtype) if pieces else None,
        )

    @staticmethod
    def of(
        setting: Setting,
        total: Array,
        gap: Array,
        gradient: Array,
        rows: Rows | None,
        tolerances: Array | None,
    ) -> "Duals":
        rate = setting.loss.rate(total)
        multipliers = None
        weights = None
        rate = jnp.where(jnp.isfinite(rate), rate, 1)
        if rows is not None and setting.constraints:
            multipliers = rate * rows.solution.multipliers[len(setting.loss.kinked)][0]
        if rows is not None and setting.weighs:
            weights = rows.weights()
        return Duals(gap, rate * gradient, multipliers, tolerances, weights)

    def allow(self, constraints: Array) -> Array:
        """Whether these count as met. Any beyond the tolerances are the equalities' other signs."""
        if (tolerances := self.tolerances) is None:
            return jnp.array(True)
        again = tolerances[2 * len(tolerances) - len(constraints) :]
        return jnp.all(constraints <= jnp.concatenate([tolerances, again]))
