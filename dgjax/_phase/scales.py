"""The sizes that stand in for absolute constants, in the units of f and of the solver's x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import ROUNDING_LIMIT, Noise, narrowest
from dgjax._numerics.probes import Box, clip

_COLLAPSED = 0.01


class Scales(NamedTuple):
    """How large x is, and how far f has fallen."""

    origin: Array  # from which the extent of x is measured
    floor: Array  # least extent of each variable: the least of the start, 1, and what f shows
    horizon: Array  # beyond this size of x, the run is heading for infinity
    fall: Array  # in merit since x0
    descent: Array  # the same, forgotten as `lagging` is dragged along
    lagging: Array  # a point that follows x, at no more than its extent

    @staticmethod
    def at(x0: Array, box: Box | None, sized: bool) -> "Scales":
        """`sized` says that the user gave the scale, which is then the extent whatever x is."""
        origin = x0 if sized else clip(jnp.zeros_like(x0), box)
        zero = jnp.zeros((), x0.dtype)
        floor = abs(x0 - origin)
        tiny = float(jnp.finfo(x0.dtype).tiny) ** 0.25
        floor = jnp.where(floor > tiny, floor, jnp.where(largest(floor) > tiny, largest(floor), 1))
        scales = Scales(origin, jnp.minimum(floor, 1), zero, zero, zero, x0)
        return scales.reaching(jnp.maximum(largest(x0), 1))

    def reaching(self, size: Array) -> "Scales":
        """With room for a variable of this size."""
        info = jnp.finfo(size.dtype)
        horizon = jnp.minimum(size / float(info.eps) ** 2, float(info.max) / 1e3)
        return self._replace(horizon=jnp.maximum(self.horizon, horizon))

    def collapsed(self, x: Array) -> Array:
        """The variables that may be on their way to the origin."""
        return abs(x - self.origin) <= _COLLAPSED * self.floor

    def diverged(self, x: Array, value: Array) -> Array:
        info = jnp.finfo(value.dtype)
        return (largest(x) > self.horizon) | (value < -float(info.max) * float(info.eps))

    def extent(self, x: Array) -> Array:
        return jnp.maximum(abs(x - self.origin), self.floor)

    def follow(self, x: Array, fall: Array) -> "Scales":
        """Wandering near the solution forgets no descent; a far start is forgotten altogether."""
        lag = self.lagging - x
        strain = jnp.maximum(largest(lag) / jnp.max(self.extent(x)), 1)
        fall = jnp.where(fall < jnp.inf, fall, 0)
        descent = (self.descent + fall) * jnp.exp(1 - strain)
        return self._replace(fall=self.fall + fall, descent=descent, lagging=x + lag / strain)

    def is_barrier(self, jump: Array) -> Array:
        """A jump higher than all that f has fallen marks the edge of its domain, not roughness."""
        return jump > self.descent


class Precision(NamedTuple):
    """What the latest survey has found."""

    unit: Array  # a method sees values divided by this
    noise: Array
    magnitude: Array  # of the terms of f
    cancellation: Array  # the rounding of terms that cancel unseen; zero once the attempt has ended
    quantised: Array
    width: Array  # of steps that rise above the noise, relative to the extent of x

    @staticmethod
    def unknown(eps: float, dtype: DTypeLike) -> "Precision":
        zero = jnp.zeros((), dtype)
        one = jnp.ones((), dtype)
        width = jnp.asarray(narrowest(eps), dtype)
        return Precision(one, zero, one, zero, jnp.array(False), width)

    @property
    def rounding_only(self) -> Array:
        return self.noise <= ROUNDING_LIMIT * self.magnitude

    def noise_model(self, spacing: Array) -> Noise:
        rounding_only = self.rounding_only
        measured = jnp.where(rounding_only, self.noise / self.magnitude, 0)
        relative = jnp.maximum(measured, jnp.finfo(measured.dtype).eps)
        return Noise(relative, jnp.where(rounding_only, 0, self.noise) / self.unit, spacing)


class Lengths(NamedTuple):
    """What a calibration has found."""

    each: Array  # changes f by about the
    gain: Array  # which is zero before the first calibration
    rises: Array  # the size of the change in f over the latest
    steps: Array
    fall: Array  # to the lowest probe
