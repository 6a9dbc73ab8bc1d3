"""What all phases share: the best point, the counts, the units and the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._machine.penalty import Penalty, Point, update_leaders
from dgjax._machine.scales import Precision, Scales
from dgjax._methods.calibration.probing import Lengths
from dgjax._methods.protocol import Aggregate
from dgjax._numerics.noise import ROUNDING_LIMIT
from dgjax._numerics.probes import Box, Probes
from dgjax._space.objective import Outputs

# A mean may be off by this many.
STANDARD_ERRORS = 3.0
# Attempts in a row without progress before a run is called stalled.
PATIENCE = 3


class Attempts(NamedTuple):
    """An attempt lasts from a restart to the method's verdict."""

    start: Array  # merit after the latest survey
    fruitless: Array  # attempts in a row without progress
    certified: Array  # the last one ended with a certificate that awaits its check
    lower_bound: Array  # on the merit, from the last certificate
    level: Array  # f did not change in the survey; only the penalty did
    doubted: Array  # noise denied the last one a certificate
    jumped: Array  # or a discontinuity did
    jump: Array  # the size of that, until f has left it far behind

    @staticmethod
    def none(value: Array, lower_bound: Array) -> "Attempts":
        no = jnp.array(False)
        return Attempts(value, jnp.int32(0), no, lower_bound, no, no, no, jnp.zeros_like(value))


class Roughness(NamedTuple):
    scatter: Array  # the standard deviation of values at one point
    level: Array  # the size of the steps, jumps or noise between nearby points
    stepped: Array  # f has plateaus
    samples: Array  # the best value is the mean of so many fresh ones; 0 if it is the lowest seen

    @staticmethod
    def none(dtype: Any) -> "Roughness":
        zero = jnp.zeros((), dtype)
        return Roughness(zero, zero, jnp.array(False), zero)


class Gradients(NamedTuple):
    """What has become of those that come with the objective."""

    taken: Array
    failed: Array  # their checks


class Shared(NamedTuple):
    status: Array  # RUNNING until the machine itself stops, whatever the limits
    nit: Array
    nfev: Array
    key: Array
    step: Array
    centre: Point  # of least merit
    best: Point  # for the user
    certificate: Aggregate
    penalty: Penalty
    scales: Scales
    lengths: Lengths | None  # for a method that is calibrated
    precision: Precision
    attempts: Attempts
    gradients: Gradients | None
    roughness: Roughness | None  # for a run that can smooth f

    def after(self, probes: Probes, outputs: Outputs, box: Box | None) -> "Shared":
        """With the lowest of these points."""
        centre, best = update_leaders(self.penalty, self.centre, self.best, probes, outputs, box)
        scales = self.scales.follow(centre.x, self.penalty.fall(self.centre, centre))
        return self._replace(centre=centre, best=best, scales=scales)

    @property
    def value(self) -> Array:
        """The merit at the centre."""
        return self.penalty.merit(self.centre.outputs)

    @property
    def extent(self) -> Array:
        return self.scales.extent(self.centre.x)

    @property
    def is_feasible(self) -> Array:
        return self.penalty.feasible(self.best.outputs)

    @property
    def has_strayed(self) -> Array:
        """x is heading for infinity, or away from the constraints."""
        diverged = self.scales.diverged(self.centre.x, self.value)
        return diverged | self.penalty.runaway(self.centre.outputs)

    @property
    def is_random(self) -> Array:
        """f has given values at one point that differ by more than rounding."""
        if self.roughness is None:
            return jnp.array(False)
        return self.roughness.scatter > ROUNDING_LIMIT * jnp.abs(self.best.fun)

    @property
    def noise(self) -> Array:
        """The size of f's roughness, of either kind."""
        assert self.roughness is not None
        return jnp.where(self.is_random, self.roughness.scatter, self.roughness.level)

    @property
    def at_barrier(self) -> Array:
        return self.scales.is_barrier(self.attempts.jump)

    @property
    def error_of_fun(self) -> Array:
        """How far random noise may have lowered the best value."""
        if self.roughness is None:
            return jnp.zeros_like(self.best.fun)
        error = self.roughness.scatter / jnp.sqrt(jnp.maximum(self.roughness.samples, 1))
        return jnp.where(self.is_random, STANDARD_ERRORS * error, 0)

    @property
    def gap(self) -> Array:
        """A certificate that a lower value has refuted says nothing."""
        bound, value = self.attempts.lower_bound, self.value
        holds = (value >= bound) & (bound > -jnp.inf) & self.is_feasible
        return jnp.where(holds, jnp.maximum(self.best.fun, value) - bound, jnp.inf)
