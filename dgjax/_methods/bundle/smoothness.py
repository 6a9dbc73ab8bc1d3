"""Whether the objective, and the constraints, have behaved as smooth functions of late.

While both have, the method is SQP: old cuts are set aside, the metric gets BFGS updates, and a step
that fails is shortened. A wrong guess costs only time, since no certificate depends on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.cuts import Cuts
from dgjax._phase.protocol import Setup

OBJECTIVE, CONSTRAINTS = 0, 1
# A kink is forgotten after four sweeps that show none.
_MEMORY, _ROUGH = 0.7, 0.3


class Smoothness(NamedTuple):
    roughness: Array  # of each kind of output, from 0 to 1
    base: Array  # of the last sweep

    @staticmethod
    def blank(setup: Setup) -> "Smoothness":
        return Smoothness(jnp.zeros(2, setup.dtype), jnp.zeros(setup.n, setup.dtype))

    @property
    def by_kind(self) -> Array:
        return self.roughness < _ROUGH

    @property
    def throughout(self) -> Array:
        return jnp.all(self.by_kind)

    def with_kink(self, kind: Array | int, seen: Array) -> "Smoothness":
        """`seen` is a flag, or a degree from 0 to 1."""
        return self._replace(roughness=self.roughness.at[kind].max(seen.astype(self.base.dtype)))

    def after_sweep(
        self, old: Cuts, new: Cuts, base: Array, shares: Array, negligible: Array
    ) -> "Smoothness":
        """Between two sweeps, a smooth output changes as the mean of their gradients says."""
        before, after = (cuts.gradients @ (base - self.base) for cuts in (old, new))
        unexplained = abs(new.values - old.values - (before + after) / 2)

        def by_kind(per_output: Array) -> Array:
            weighted = jnp.where(jnp.isfinite(unexplained), shares * per_output, 0)
            return jnp.stack([weighted[0], jnp.sum(weighted[1:])])

        seen = by_kind(unexplained) / (by_kind(abs(after - before) / 2) + negligible)
        mean = (self.roughness + jnp.fmin(seen, 1)) / 2
        return Smoothness(jnp.maximum(mean, _MEMORY * self.roughness), base)
