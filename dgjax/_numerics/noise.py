"""The error in the objective's values: its model, and its measurement along a short line."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import largest, norm, safe_norm
from dgjax._numerics.probes import Probes

# Errors up to this, relative to the terms of f, are what float32 arithmetic can produce.
ROUNDING_LIMIT = 30 * float(np.finfo(np.float32).eps)
# A sum that is taken in another order, as on a GPU, differs by up to this many ulps of its terms.
REORDERING_ULPS = 30.0
_MOST_INNER_POINTS = 6
# Noise leaves at least this share of its changes off a parabola.
_LEAST_RESIDUAL = 1e-3
# Where nothing else shows, noise is taken to be this share of a function's change over x.
_TYPICAL_NOISE = 0.01
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Noise(NamedTuple):
    relative: Array  # rounding inside the objective, at least the machine epsilon
    absolute: Array  # noise or quantisation that does not shrink with the value
    spacing: Array  # relative spacing of each variable's floats: (n,) or a scalar

    def level(self, value: Array, slopes: Array, x: Array) -> Array:
        """The error to expect in `value` at `x`, where the gradient has about the size `slopes`."""
        in_x = norm(jnp.maximum(self.spacing, self.relative) * slopes * x)
        return self.absolute + self.relative * abs(value) + in_x


def narrowest(eps: float) -> float:
    """The shortest step with a usable quotient, relative to x: hundreds of ulps in float32."""
    return eps**0.6


class Line(NamedTuple):
    """What a survey's batch shows."""

    noise: Array
    signal: Array  # typical change over one step
    quantised: Array  # distinct points gave equal values


def line_positions(sweeps: int, trials: int) -> np.ndarray:
    """Where a survey's trials lie between its base (0) and its end (1).

    The spacing is uneven, since rounding errors on an even grid can look like a straight line.
    """
    inner = (np.arange(1, trials + 1) * _GOLDEN_RATIO) % 1
    return inner if sweeps else np.concatenate([[0.0, 1.0], inner[:-2]])


def changes(probes: Probes, values: Array) -> Array:
    """The changes in value over a survey's steps, along the first axis."""
    swept, trials = probes.split(values)
    return jnp.diff(swept[0], axis=0) if len(swept) else trials[1:2] - trials[:1]


def total_change(probes: Probes, values: Array) -> Array:
    return safe_norm(changes(probes, values), axis=0)


def _off_parabola(probes: Probes, values: Array) -> tuple[Array, Array]:
    """The values on the survey's line, and the most that a parabola leaves of them."""
    swept, line = probes.split(values)
    positions = line_positions(len(swept), len(line))
    if len(swept):
        positions = np.concatenate([[0.0, 1.0], positions])
        line = jnp.concatenate([swept[0, :1], swept[0, -1:], line])
    positions, line = positions[: 2 + _MOST_INNER_POINTS], line[: 2 + _MOST_INNER_POINTS]
    beyond_parabolas = np.linalg.svd(np.vander(positions, 3))[0][:, 3:].T
    return line, largest(jnp.asarray(beyond_parabolas, line.dtype) @ (line - line[:1]), axis=0)


def change_over_extent(probes: Probes, values: Array, far_values: Array, width: Array) -> Array:
    """Of each column of `values`, from steps that are `width` times the extent of x.

    Noise would pass for an enormous slope. It lies on no parabola, and unlike a slope it makes
    `far_values`, from 1 / sqrt(width) steps away, differ hardly more than one step does.
    """
    change = total_change(probes, values)
    line, residual = _off_parabola(probes, values)
    noise = (residual > _LEAST_RESIDUAL * change) & (
        abs(line[0] - far_values) < change / width**0.2
    )
    return change / jnp.where(noise, jnp.maximum(width, _TYPICAL_NOISE), width)


def along_line(probes: Probes, values: Array, far_value: Array | None = None) -> Line:
    """Take as noise whatever a parabola leaves unexplained along the survey's line.

    A few noisy values can lie on a parabola by chance. `far_value`, from very many steps away,
    exposes them: a real slope would make it differ by far more than one step does.
    """
    line, residual = _off_parabola(probes, values)
    steps = abs(changes(probes, values))
    gaps = abs(line[:, None] - line[None])
    quantised = jnp.sum(gaps == 0) > len(line)
    jumps = jnp.concatenate([gaps.ravel(), steps])
    quantum = jnp.min(jnp.where(jumps > 0, jumps, largest(jumps)))
    signal = jnp.maximum(largest(steps), largest(gaps) / len(steps) ** 0.5)
    noise = jnp.maximum(residual, jnp.where(quantised, quantum / 2, 0))
    if far_value is not None:
        noise = jnp.where(
            abs(line[0] - far_value) < 2 * signal, jnp.maximum(noise, signal / 4), noise
        )
    return Line(noise, signal, quantised)
