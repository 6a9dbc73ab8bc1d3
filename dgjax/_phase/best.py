"""What passes from one phase to the next: the best point, the counts, and what is known of f."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._messages import NoiseReport
from dgjax._numerics import random
from dgjax._numerics.noise import ROUNDING_LIMIT
from dgjax._numerics.probes import Box, Probes
from dgjax._phase.penalty import Penalty, Point, update_leaders
from dgjax._phase.scales import Lengths, Precision, Scales
from dgjax._phase.tick import Aggregate
from dgjax._problem.outputs import Outputs
from dgjax._problem.space import Space

# A mean may be off by this many.
STANDARD_ERRORS = 3.0
# Attempts in a row without progress before a run is called stalled.
PATIENCE = 3

_ABSENT: Any = None


class Attempts(NamedTuple):
    """An attempt lasts from a restart to the method's verdict."""

    start: Array  # the merit after the latest survey
    fruitless: Array  # attempts in a row without progress
    certified: Array  # the last one ended with a certificate that awaits its check
    lower_bound: Array  # on the merit, from the last certificate
    level: Array  # f did not change in the survey; only the penalty did
    doubted: Array  # noise denied the last one a certificate
    jumped: Array  # or a discontinuity did
    jump: Array  # the size of that, until f has left it far behind
    plateau: Array  # the value at which given gradients vanished altogether, or -inf


class Roughness(NamedTuple):
    scatter: Array  # the standard deviation of values at one point
    level: Array  # the size of the steps, jumps or noise between nearby points
    stepped: Array  # f has plateaus
    samples: Array  # the best value is the mean of so many fresh ones; 0 if it is the lowest seen


class Best(NamedTuple):
    """Checkpoints store the `summary` by field name. Points are in the solver's variables."""

    point: Point  # the one to give the user
    x0: Array
    first_fun: Array
    seed: Array
    sizes: Array  # of the variables, as far as a phase has seen; else zero
    nit: Array
    nfev: Array
    njev: Array
    step: Array  # the `Step` of the latest tick
    phase: Array  # a `Role`
    entered: Array  # that phase has its state
    ending: Array  # the `Status` that a phase has decided, whatever the limits
    status: Array  # the same, or the limit that has stopped the run
    certificate: Aggregate
    gap: Array
    stationarity: Array  # this and the radius are the certificate's, in the user's units
    radius: Array
    feasible: Array
    jac_failed: Array
    noise_report: NoiseReport

    # The rest is the `landscape`, which only the phases of a black box have.
    charted: Array = _ABSENT  # it has been filled in
    centre: Point = _ABSENT  # the point of least merit, which methods work from
    penalty: Penalty = _ABSENT
    scales: Scales = _ABSENT
    lengths: Lengths | None = None  # for a method that is calibrated
    precision: Precision = _ABSENT
    attempts: Attempts = _ABSENT
    roughness: Roughness = _ABSENT
    surveyed: tuple[Probes, Outputs] = _ABSENT  # the survey's last batch, and the method's first
    memory: dict[str, Any] = _ABSENT  # what the method keeps from one attempt to the next

    @property
    def summary(self) -> "Best":
        return self.with_landscape(tuple(Best._field_defaults.values()))

    @property
    def landscape(self) -> tuple[Any, ...]:
        return self[_SUMMARY:]

    def with_landscape(self, landscape: tuple[Any, ...]) -> "Best":
        return Best._make(self[:_SUMMARY] + landscape)

    def key(self, draw: Array) -> Array:
        """For random numbers. Methods count their draws up from 0, and restarts down from -1."""
        return random.fold(random.fold(np.uint32(0), self.seed), draw)

    def first_scales(self, space: Space) -> Scales:
        """Those at x0, with room for the sizes that have been seen since."""
        return Scales.at(self.x0, space.box, space.sized is not None).reaching(jnp.max(self.sizes))

    def scales_so_far(self, space: Space) -> Scales:
        """As if the whole way from x0 had been one move."""
        fall = jnp.maximum(self.first_fun - self.point.fun, 0)
        return self.first_scales(space).follow(self.point.x, fall)

    def after(self, probes: Probes, outputs: Outputs, box: Box | None) -> "Best":
        """With the lowest of these points."""
        centre, point = update_leaders(self.penalty, self.centre, self.point, probes, outputs, box)
        scales = self.scales.follow(centre.x, self.penalty.fall(self.centre, centre))
        return self._replace(centre=centre, point=point, scales=scales)

    @property
    def value(self) -> Array:
        """The merit at the centre."""
        return self.penalty.merit(self.centre.outputs)

    @property
    def extent(self) -> Array:
        return self.scales.extent(self.centre.x)

    @property
    def is_feasible(self) -> Array:
        return self.feasible if self.penalty is None else self.penalty.feasible(self.point.outputs)

    @property
    def has_strayed(self) -> Array:
        """Whether x is heading for infinity, or away from the constraints."""
        diverged = self.scales.diverged(self.centre.x, self.value)
        return diverged | self.penalty.runaway(self.centre.outputs)

    @property
    def is_random(self) -> Array:
        """Whether f has given values at one point that differ by more than rounding."""
        return self.roughness.scatter > ROUNDING_LIMIT * abs(self.point.fun)

    @property
    def noise(self) -> Array:
        """The size of f's roughness, of either kind."""
        return jnp.where(self.is_random, self.roughness.scatter, self.roughness.level)

    @property
    def at_barrier(self) -> Array:
        return self.scales.is_barrier(self.attempts.jump)

    @property
    def error_of_fun(self) -> Array | float:
        """How far random noise may have lowered the best value."""
        if self.roughness is None:
            return 0.0
        error = self.roughness.scatter / jnp.sqrt(jnp.maximum(self.roughness.samples, 1))
        return jnp.where(self.is_random, STANDARD_ERRORS * error, 0)

    @property
    def certified_gap(self) -> Array:
        """A certificate that a lower value has refuted says nothing."""
        bound, value = self.attempts.lower_bound, self.value
        holds = (value >= bound) & (bound > -jnp.inf) & self.is_feasible
        return jnp.where(holds, jnp.maximum(self.point.fun, value) - bound, jnp.inf)


_SUMMARY = Best._fields.index("charted")
