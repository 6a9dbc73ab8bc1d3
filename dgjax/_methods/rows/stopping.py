"""Whether a step is worth trying, and if not, whether the centre has earned a certificate.

The gap is the decrease that the undamped model predicts. It counts only once a second Jacobian has
confirmed the first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.accuracy import LARGEST_GAP
from dgjax._methods.rows import damping, differences, subproblem
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.state import Setting, State
from dgjax._methods.rows.subproblem import Step
from dgjax._numerics.arrays import largest, norm

_NOISE_ULPS = 4
# A value under this many times the noise has no digits of its own.
_LOST_IN_NOISE = 30


class Finding(NamedTuple):
    noise: Array
    size: Array
    negligible: Array
    gap: Array
    settled: Array  # nothing more can be gained, or shown to be
    damped: Array  # but that may be the damping's doing
    precise: Array  # the gap is small enough for a success


def size_of(state: State, fun: Array, model: Model) -> Array:
    """|f|, or its fall from the start if that is less. So an offset does not loosen the stop."""
    return jnp.minimum(abs(fun), jnp.maximum(abs(state.progress.first - fun), model.size))


def _noise(setting: Setting, state: State, model: Model, slopes: Array) -> Array:
    """Of the merit, whose `slopes` in the values are given, and of what the model says of it."""
    (x, _, values), extent = state.centre, state.extent(setting)
    reach, curvatures = jnp.maximum(abs(x), extent), jnp.diagonal(state.hessian)
    terms = jnp.where(values > -jnp.inf, abs(values), 0) + reach @ abs(state.differences.jacobian)
    # At an exact fit the multipliers may all be zero, and yet every row rounds.
    at_kinks = (model.magnitude + model.influence @ reach) / len(values) ** 0.5
    rounding = _NOISE_ULPS * norm(slopes * terms) + at_kinks + abs(setting.total(state.centre))
    # A sweep cannot place a smooth minimum more finely than its own width.
    width = setting.eps ** (0.5 if setting.gradients else differences.WIDTH) * extent
    return setting.eps * rounding + largest(curvatures * width**2)


def examine(
    setting: Setting, state: State, model: Model, step: Step, predicted: Array, slopes: Array
) -> Finding:
    fun, move = setting.total(state.centre), step.move
    noise, size = _noise(setting, state, model, slopes), size_of(state, fun, model)
    negligible = jnp.maximum(setting.tol * size, noise)
    gap = jnp.maximum(predicted, 0) + step.gap
    gap += subproblem.stretch(move.dtype) * (move @ state.hessian @ move) / 2
    settled = (gap <= negligible) | (predicted <= jnp.maximum(noise, step.gap))
    settled |= (predicted <= negligible) & (state.progress.tests > 1)
    settled |= (predicted <= 100 * noise) & (state.trial.error > 0.5)

    pull = state.damping * state.restraint(setting) ** 2 * move
    held_back = norm(step.whitening @ pull) * jnp.sqrt(model.size)
    # A heavy damping is itself part of the whitening, and so hides what it holds back.
    damped = settled & ((held_back > negligible) | (state.damping > damping.first(model)))
    gap = jnp.maximum(gap + held_back, noise)

    exact = abs(fun) <= jnp.maximum(3 * gap, _LOST_IN_NOISE * noise)
    exact &= gap <= LARGEST_GAP * jnp.minimum(abs(state.progress.first - fun) / 10, model.size)
    precise = gap <= jnp.maximum(2 * setting.tol * size, LARGEST_GAP * abs(fun))
    # Rows that have weight and no slope may be steps of a staircase.
    jacobian, dormant = state.differences.jacobian, state.differences.dormant
    jacobian = jacobian if dormant is None else jnp.where(dormant[None], 0, jacobian)
    flat = jnp.all(abs(jacobian) @ abs(slopes) == 0) & jnp.any(slopes != 0)
    flat |= jnp.all(jacobian == 0)
    return Finding(noise, size, negligible, gap, settled, damped, (precise | exact) & ~flat)
