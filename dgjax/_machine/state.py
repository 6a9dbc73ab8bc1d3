"""The machine's state: a pytree of fixed-shape arrays. Checkpoints store it by field name."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.calibration import Calibration
from dgjax._machine.estimate import Estimate
from dgjax._machine.opening import Opening
from dgjax._machine.penalty import Penalty, Point
from dgjax._methods.certificate import LOST_IN_ROUNDING
from dgjax._methods.limited import iteration as limited
from dgjax._methods.protocol import Aggregate
from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import REORDERING_ULPS, ROUNDING_LIMIT, Noise
from dgjax._numerics.probes import Box, Probes, Skipped, clip
from dgjax._status import Status

# A mean may be off by this many.
STANDARD_ERRORS = 3.0
_COLLAPSED = 0.01


class Scales(NamedTuple):
    """The sizes that stand in for absolute constants, in the units of f and of the solver's x."""

    origin: Array  # from which the extent of x is measured
    floor: Array  # least extent of each variable: the least of the start, 1, and what f shows
    horizon: Array  # beyond this size of x, the run is heading for infinity
    fall: Array  # in merit since x0
    descent: Array  # the same, forgotten as `lagging` is dragged along
    lagging: Array  # a point that follows x, at no more than its extent
    unit: Array
    noise: Array  # as measured
    magnitude: Array  # of the terms of f where the noise was measured

    @staticmethod
    def at(x0: Array, box: Box | None, sized: bool) -> "Scales":
        """`sized` says that the user gave the scale, which is then the extent whatever x is."""
        origin, zero = x0 if sized else clip(jnp.zeros_like(x0), box), jnp.zeros((), x0.dtype)
        floor, tiny = jnp.abs(x0 - origin), float(jnp.finfo(x0.dtype).tiny) ** 0.25
        floor = jnp.where(floor > tiny, floor, jnp.where(largest(floor) > tiny, largest(floor), 1))
        scales = Scales(
            origin, jnp.minimum(floor, 1), zero, zero, zero, x0, zero + 1, zero, zero + 1
        )
        return scales.reaching(jnp.maximum(largest(x0), 1))

    def reaching(self, size: Array) -> "Scales":
        """With room for a variable of this size."""
        info = jnp.finfo(size.dtype)
        horizon = jnp.minimum(size / float(info.eps) ** 2, float(info.max) / 1e3)
        return self._replace(horizon=jnp.maximum(self.horizon, horizon))

    def collapsed(self, x: Array) -> Array:
        """The variables that may be on their way to the origin."""
        return jnp.abs(x - self.origin) <= _COLLAPSED * self.floor

    def diverged(self, x: Array, value: Array) -> Array:
        info = jnp.finfo(value.dtype)
        return (largest(x) > self.horizon) | (value < -float(info.max) * float(info.eps))

    def extent(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x - self.origin), self.floor)

    def follow(self, x: Array, fall: Array) -> "Scales":
        """Wandering near the solution forgets no descent; a far start is forgotten altogether."""
        lag = self.lagging - x
        strain = jnp.maximum(largest(lag) / jnp.max(self.extent(x)), 1)
        fall = jnp.where(fall < jnp.inf, fall, 0)
        descent = (self.descent + fall) * jnp.exp(1 - strain)
        return self._replace(fall=self.fall + fall, descent=descent, lagging=x + lag / strain)

    def is_wall(self, jump: Array) -> Array:
        """One that is higher than all that f has fallen is no sign of further roughness."""
        return jump > self.descent

    @property
    def rounding_only(self) -> Array:
        return self.noise <= ROUNDING_LIMIT * self.magnitude

    def noise_model(self, spacing: Array) -> Noise:
        measured = jnp.where(self.rounding_only, self.noise / self.magnitude, 0)
        relative = jnp.maximum(measured, jnp.finfo(measured.dtype).eps)
        return Noise(relative, jnp.where(self.rounding_only, 0, self.noise) / self.unit, spacing)


class Episode(NamedTuple):
    start: Array  # merit after the opening
    fruitless: Array  # episodes in a row without progress
    certified: Array  # the last one ended with a certificate that awaits its check
    lower_bound: Array  # on the merit, from the last certificate
    foreign: Array  # the probes come from a run in an older format, and only their values count
    level: Array  # f did not change in the opening; only the penalty did
    doubted: Array  # noise denied the last one a certificate
    jumped: Array  # or a discontinuity did
    jump: Array  # the size of that, until f has left it far behind
    smoothing: Array  # this one is a `SmoothingEpisode`

    @staticmethod
    def first(value: Array, lower_bound: Array) -> "Episode":
        no, zero = jnp.array(False), jnp.zeros_like(value)
        return Episode(value, jnp.int32(0), no, lower_bound, no, no, no, no, zero, no)


class Roughness(NamedTuple):
    scatter: Array  # the standard deviation of values at one point
    level: Array  # the size of the steps, jumps or noise between nearby points
    stepped: Array  # f has plateaus
    samples: Array  # the best value is the mean of so many fresh ones; 0 if it is the lowest seen

    @staticmethod
    def none(dtype: Any) -> "Roughness":
        zero = jnp.zeros((), dtype)
        return Roughness(zero, zero, jnp.array(False), zero)


class Smoothing(NamedTuple):
    mover: Any  # the state of a `Smoother`
    estimate: Estimate
    age: Array  # in ticks
    idle: Array  # those since the value fell to
    mark: Array


class Gradients(NamedTuple):
    """What has become of those that come with the objective."""

    taken: Array
    failed: Array  # their checks


class State(NamedTuple):
    status: Array  # RUNNING until the machine itself stops; see `Machine.status` for the limits
    nit: Array
    nfev: Array
    key: Array
    step: Array
    probes: Probes  # what the machine asks for next
    skipped: Skipped | None
    centre: Point
    best: Point
    certificate: Aggregate
    penalty: Penalty
    scales: Scales
    opening: Opening
    calibration: Calibration | None
    episode: Episode
    method: Any
    gradients: Gradients | None = None
    prelude: limited.State | None = None
    roughness: Roughness | None = None
    smoothing: Smoothing | None = None

    def reopened(self, tighter: Any, xp: Any) -> "State":
        """A converged run goes on if `tol` is now `tighter`."""
        again = tighter & (self.status == Status.CONVERGED)
        return self._replace(
            status=xp.where(again, np.int32(Status.RUNNING), self.status),
            episode=self.episode._replace(certified=self.episode.certified & ~tighter),
        )

    @property
    def value(self) -> Array:
        """The merit at the centre."""
        return self.penalty.merit(self.centre.outputs)

    @property
    def extent(self) -> Array:
        return self.scales.extent(self.centre.x)

    @property
    def idle(self) -> Array:
        """Only a `vmap` ticks such a state, and drops the result. It should ask for no work."""
        return self.status == Status.CONVERGED

    @property
    def is_feasible(self) -> Array:
        return self.penalty.feasible(self.best.outputs)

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
    def at_wall(self) -> Array:
        return self.scales.is_wall(self.episode.jump)

    @property
    def rounding(self) -> Array:
        """That of terms which cancel unseen, if the latest opening has shown any."""
        noise, start = self.scales.noise, abs(self.episode.start)
        hidden = self.opening.quantised | (start <= LOST_IN_ROUNDING * noise)
        hidden &= noise > REORDERING_ULPS * jnp.finfo(noise.dtype).eps * start
        return jnp.where(self.scales.rounding_only & hidden, noise, 0)

    @property
    def error_of_fun(self) -> Array:
        """How far random noise may have lowered the best value."""
        if self.roughness is None:
            return jnp.zeros_like(self.best.fun)
        error = self.roughness.scatter / jnp.sqrt(jnp.maximum(self.roughness.samples, 1))
        return jnp.where(self.is_random, STANDARD_ERRORS * error, 0)

    @property
    def in_prelude(self) -> Array:
        return (
            jnp.array(False) if self.prelude is None else self.prelude.phase != limited.Phase.OVER
        )

    @property
    def calibrating(self) -> Array:
        return jnp.array(False) if self.calibration is None else self.calibration.active

    @property
    def surveying(self) -> Array:
        """The probes are an opening's own."""
        return self.opening.active & ~self.calibrating & ~self.episode.foreign

    @property
    def gap(self) -> Array:
        """A certificate that a lower value has refuted says nothing."""
        bound = self.episode.lower_bound
        holds = (self.value >= bound) & (bound > -jnp.inf) & self.is_feasible
        return jnp.where(holds, jnp.maximum(self.best.fun, self.value) - bound, jnp.inf)
