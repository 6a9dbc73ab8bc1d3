"""The machine's state: a pytree of fixed-shape arrays. Checkpoints store it by field name."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.opening import Opening
from dgjax._machine.penalty import Penalty, Point
from dgjax._methods.protocol import Certificate
from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import Noise
from dgjax._numerics.probes import Probes
from dgjax._result import History, Info

# Errors up to this, relative to the terms of f, are what float32 arithmetic can produce.
_ROUNDING_LIMIT = 30 * float(np.finfo(np.float32).eps)


class Scales(NamedTuple):
    """The sizes that stand in for absolute constants, in the units of f and of the solver's x."""

    floor: Array  # least extent of a variable: that of the start, or 1 if that is less
    horizon: Array  # beyond this size of x, the run is heading for infinity
    descent: Array  # fall in merit, forgotten as `trailer` is dragged along
    trailer: Array  # a point that follows x on a leash as long as the extent
    unit: Array
    noise: Array  # as measured
    magnitude: Array  # of the terms of f where the noise was measured

    @staticmethod
    def at(x0: Array) -> "Scales":
        size, info, zero = largest(x0), jnp.finfo(x0.dtype), jnp.zeros((), x0.dtype)
        floor = jnp.where(size > float(info.tiny) ** 0.25, jnp.minimum(size, 1), 1)
        horizon = jnp.minimum(jnp.maximum(size, 1) / float(info.eps) ** 2, float(info.max) / 1e3)
        return Scales(floor, horizon, zero, x0, zero + 1, zero, zero + 1)

    def extent(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.floor)

    def follow(self, x: Array, fall: Array) -> "Scales":
        """Wandering near the solution forgets no descent; a far start is forgotten altogether."""
        lag = self.trailer - x
        strain = jnp.maximum(largest(lag) / jnp.max(self.extent(x)), 1)
        descent = (self.descent + jnp.where(fall < jnp.inf, fall, 0)) * jnp.exp(1 - strain)
        return self._replace(descent=descent, trailer=x + lag / strain)

    @property
    def rounding_only(self) -> Array:
        return self.noise <= _ROUNDING_LIMIT * self.magnitude

    def noise_model(self, spacing: Array, tol: Array) -> Noise:
        measured = jnp.where(self.rounding_only, self.noise / self.magnitude, 0)
        relative = jnp.maximum(measured, jnp.finfo(measured.dtype).eps)
        # Terms that cancel inside f show in neither f nor its slope, but are as large as its fall.
        hidden = jnp.minimum(relative, tol) * self.descent
        return Noise(
            relative, jnp.where(self.rounding_only, hidden, self.noise) / self.unit, spacing
        )


class Episode(NamedTuple):
    start: Array  # merit after the opening
    fruitless: Array  # episodes in a row without progress
    certified: Array  # the last one ended with a certificate that awaits its check


class State(NamedTuple):
    status: Array  # RUNNING until the machine itself stops; see `Machine.status` for the limits
    nit: Array
    nfev: Array
    key: Array
    step: Array
    probes: Probes  # what the machine asks for next
    centre: Point
    best: Point
    certificate: Certificate
    penalty: Penalty
    scales: Scales
    opening: Opening
    episode: Episode
    method: Any

    @property
    def value(self) -> Array:
        """The merit at the centre."""
        return self.penalty.merit(self.centre.outputs)

    @property
    def extent(self) -> Array:
        return self.scales.extent(self.centre.x)


class StateAndInfo(NamedTuple):
    """What running some ticks gives."""

    state: State
    info: Info
    history: History | None  # a row for each of those ticks, then padding
