"""Whether a step is worth trying, and if not, whether the centre has earned a certificate.

The gap is the decrease that the undamped model predicts. It counts only once a second Jacobian has
confirmed the first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.certificate import Certificate, data_size
from dgjax._methods.rows import damping, sizing, subproblem
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.state import Duals, Setting, State
from dgjax._methods.rows.subproblem import Step
from dgjax._numerics.arrays import largest, norm, safe_norm
from dgjax._status import Status

_NOISE_ULPS = 4


class Finding(NamedTuple):
    noise: Array
    size: Array
    negligible: Array
    gap: Array
    settled: Array  # nothing more can be gained, or shown to be
    damped: Array  # but that may be the damping's doing
    precise: Array  # the gap is small enough for a success


def _rounding(setting: Setting, state: State, model: Model, duals: Duals, reach: Array) -> Array:
    """Of the merit, and of what the model says of it, for variables that have this `reach`."""
    values, slopes = state.centre.values, abs(duals.values)
    # An outlier's own rounding is only that of a constant.
    own = abs(duals.values - model.of_values(setting, duals.rows, outliers_only=True))
    terms = own * jnp.where(values > -jnp.inf, abs(values), 0)
    terms += slopes * (reach @ abs(state.differences.jacobian))
    # At an exact fit the multipliers may all be zero, and yet every row rounds.
    at_kinks = (model.magnitude + model.influence @ reach) / len(values) ** 0.5
    whole = model.magnitude if model.form.rest is None else abs(setting.total(state.centre))
    # A sweep cannot place a smooth minimum more finely than its own width.
    width = setting.eps ** (0.5 if setting.gradients else sizing.WIDTH)
    widths = width * jnp.minimum(reach / model.extent, 1)
    blur = largest(jnp.diagonal(model.hessian) * widths**2)
    return setting.eps * (_NOISE_ULPS * safe_norm(terms) + at_kinks + whole) + blur


def examine(
    setting: Setting, state: State, model: Model, step: Step, predicted: Array, duals: Duals
) -> Finding:
    fun, move, x = setting.total(state.centre), step.move, abs(state.centre.x)
    reaches = jnp.stack([x, jnp.maximum(x, model.extent)])
    rounding, noise = jax.vmap(lambda reach: _rounding(setting, state, model, duals, reach))(
        reaches
    )
    data = data_size(model.at_origin, state.progress.first - fun)
    certificate = Certificate(fun, model.variation, rounding, data, setting.tol, setting.eps)
    size, relative, slopes = certificate.size, move / model.extent, duals.values
    negligible = jnp.maximum(setting.tol * size, noise)
    gap = abs(predicted) + step.gap  # a rise shows that the subproblem is off by as much
    gap += subproblem.stretch(move.dtype) * (relative @ model.hessian @ relative) / 2
    settled = (gap <= negligible) | (predicted <= jnp.maximum(noise, step.gap))
    settled |= (predicted <= negligible) & (state.progress.tests > 1)
    settled |= (predicted <= 100 * noise) & (state.trial.error > 0.5)

    restraint = state.restraint(setting)
    pull = state.damping * restraint * (restraint * move)
    held_back = norm(step.whitening @ pull) * jnp.sqrt(model.size)
    # A heavy damping is itself part of the whitening, and so hides what it holds back.
    damped = settled & ((held_back > negligible) | (state.damping > damping.first(model)))
    gap = jnp.maximum(gap + held_back, noise)

    precise = certificate.status(gap) == Status.CONVERGED
    # Rows that have weight and no slope may be steps of a staircase.
    jacobian, dormant = state.differences.jacobian, state.differences.dormant
    jacobian = jacobian if dormant is None else jnp.where(dormant[None], 0, jacobian)
    flat = jnp.all(abs(jacobian) @ abs(slopes) == 0) & jnp.any(slopes != 0)
    flat |= jnp.all(jacobian == 0)
    return Finding(noise, size, negligible, gap, settled, damped, precise & ~flat)
