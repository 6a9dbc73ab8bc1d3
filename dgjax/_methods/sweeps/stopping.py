"""Whether a step is worth trying, and if not, whether the centre has earned a certificate.

The gap is the decrease that the undamped model predicts. It counts only once a second Jacobian has
confirmed the first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.certificate import Certificate
from dgjax._methods.sweeps import damping, sizing, subproblem
from dgjax._methods.sweeps.model import Model
from dgjax._methods.sweeps.state import Duals, Setting, State
from dgjax._methods.sweeps.subproblem import Step
from dgjax._numerics import outliers
from dgjax._numerics.arrays import divide, largest, norm, safe_norm
from dgjax._status import Status

_NOISE_ULPS = 4
# Over the extent of x, smooth curvature changes a slope by at most this times the largest seen.
_SHARP = 10.0
# Beyond this share of the most that the metric can have, its condition hides a direction.
_SINGULAR = 0.1
# The damping hides how flat a direction is, once it has this share of the curvature along it.
_MOST_DAMPED = 0.25
# Constraints contradict each other if their slopes cancel to this share.
_CANCELLED = 1e-3


class Finding(NamedTuple):
    noise: Array
    size: Array
    negligible: Array
    gap: Array
    settled: Array  # nothing more can be gained, or shown to be
    promising: Array  # though the noise is only a bound, so that a last step may well gain
    damped: Array  # but that may be the damping's doing
    precise: Array  # the gap is small enough for a success
    singular: Array  # rounding hides the slope along some direction


def _noise(setting: Setting, state: State, model: Model, duals: Duals) -> tuple[Array, Array]:
    """Of the merit and of what the model says of it; and the part of that which x itself has."""
    (x, _, values), slopes = state.centre, abs(duals.values)
    reach, own = jnp.maximum(abs(x), model.extent), slopes
    if outliers.may_have(model.form.terms):  # whose own rounding is only that of a constant
        own = abs(duals.values - model.of_values(setting, duals.rows, outliers_only=True))
    terms = own * jnp.where(values > -jnp.inf, abs(values), 0)
    terms += slopes * (reach @ abs(state.differences.jacobian))
    # At an exact fit the multipliers may all be zero, and yet every row rounds.
    every = model.magnitude + model.influence @ reach
    whole = model.magnitude if model.form.rest is None else abs(setting.total(state.centre))
    rounding = setting.eps * (_NOISE_ULPS * safe_norm(terms) + every / len(values) ** 0.5 + whole)
    # A sweep cannot place a smooth minimum more finely than its own width.
    blur = jnp.diagonal(model.hessian) * setting.eps ** (
        1 if setting.gradients else 2 * sizing.WIDTH
    )
    share = divide(model.magnitude + model.influence @ abs(x), every)
    return rounding + largest(blur), share * rounding + largest(blur * (x / reach) ** 2)


def examine(
    setting: Setting, state: State, model: Model, step: Step, predicted: Array, duals: Duals
) -> Finding:
    fun, move = setting.total(state.centre), step.move
    noise, rounding = _noise(setting, state, model, duals)
    sizes = model.variation, rounding, model.at_origin, state.progress.first - fun
    condition = largest(step.whitening / model.extent[None]) * jnp.sqrt(model.size)
    resolved = condition < setting.eps**-0.25
    certificate = Certificate(fun, *sizes, setting.tol, setting.eps, resolved)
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
    is_heavy = state.damping * jnp.sum((step.whitening * restraint[None]) ** 2) > _MOST_DAMPED
    is_heavy &= setting.is_coarse  # in float64, even a slight slope shows in what is held back
    damped = settled & (
        (held_back > negligible) | (state.damping > damping.light(model)) | is_heavy
    )
    gap = jnp.maximum(gap + held_back, noise)

    promising = predicted > jnp.maximum(setting.tol * size, noise / _NOISE_ULPS**2)
    precise = certificate.status(gap) == Status.CONVERGED
    # A sharp curvature may be a kink. Unlike rounding, that is no excuse for a gap above `tol`.
    slope = largest(model.weight * state.scales * model.extent)
    sharp = largest(jnp.diagonal(model.hessian)) > _SHARP * slope
    precise &= ~sharp | (gap <= 2 * setting.tol * size)
    # Rows that have weight and no slope may be steps of a staircase.
    jacobian, dormant = state.differences.jacobian, state.differences.dormant
    jacobian = jacobian if dormant is None else jnp.where(dormant[None], 0, jacobian)
    flat = jnp.all(abs(jacobian) @ abs(slopes) == 0) & jnp.any(slopes != 0)
    flat |= jnp.all(jacobian == 0)
    hidden = _may_be_a_saddle(setting, state, model, duals, size)
    singular = condition > _SINGULAR * setting.eps**-0.5
    hidden |= singular
    precise &= ~flat & (~hidden | certificate.is_zero)
    # The bundle method can still show that a variable without any slope has no influence.
    singular &= jnp.any(jacobian != 0, axis=1).all()
    return Finding(noise, size, negligible, gap, settled, promising, damped, precise, singular)


def _may_be_a_saddle(
    setting: Setting, state: State, model: Model, duals: Duals, size: Array
) -> Array:
    """A symmetry holds a variable still, and leaves it no slope in any value that counts.

    Sweeps have no second derivatives with which to tell a minimum from a maximum there.
    """
    x, share = state.centre.x, setting.eps**0.25
    pulls = abs(state.differences.jacobian) @ abs(duals.values) * model.extent
    still = (abs(x - setting.x0) <= share * model.extent) & (pulls <= share * size)
    if setting.box is not None:
        still &= setting.box.lower < setting.box.upper
    return jnp.any(still) & (state.sizes.linearity <= 0)


def is_infeasible(setting: Setting, state: State, duals: Duals) -> Array:
    """By Farkas's lemma: a sum of linear constraints is violated, and no move can lower it.

    The multipliers that f alone accounts for have no part in that sum.
    """
    if not setting.constraints:
        return jnp.array(False)
    (x, _, values), own = state.centre, np.s_[..., -setting.constraints :]
    _, weights, tolerances = state.penalty
    shares = jnp.where(duals.values[own] > 10 * _CANCELLED * weights, duals.values[own], 0)
    slopes = state.differences.jacobian[own]
    level = abs(slopes @ shares) <= _CANCELLED * (abs(slopes) @ shares)
    if setting.box is not None:
        level |= jnp.where(slopes @ shares > 0, x <= setting.box.lower, x >= setting.box.upper)
    excess = shares @ jnp.where(shares > 0, values[own] - tolerances, 0)
    return (state.sizes.linearity > 0) & level.all() & (excess > 0)
