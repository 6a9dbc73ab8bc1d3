"""Levenberg and Marquardt's weight on the step, by which the ratio of each trial is answered."""

import jax.numpy as jnp
from jax import Array

from dgjax._methods.sweeps.model import Model
from dgjax._methods.sweeps.state import Setting, State
from dgjax._numerics.arrays import divide, largest

_LIGHT = 1e-3
# Reduction ratios: under the first a step is refused, and over the second the damping falls.
POOR, _GOOD = 0.25, 0.75


def light(model: Model) -> Array:
    """Up to this, it changes a step little."""
    return _LIGHT * model.weight**2 / model.size


def _first(setting: Setting, model: Model) -> Array:
    """So light that a linear fit arrives at its vertex, if the slopes are exact enough for that.

    A parabola has none. So near its minimum, the run would end before x had got its digits.
    """
    curved = [model.form.rest is not None, *(jnp.any(term.q > 0) for term in model.terms)]
    lighter = min(setting.eps ** (1 / 3) / _LIGHT, 1) * light(model)
    return jnp.where(jnp.any(jnp.array(curved)), light(model), lighter)


def for_step(setting: Setting, state: State, model: Model) -> Array:
    """Never so light that rounding in the slopes sends x along a direction that f ignores."""
    damping = jnp.where(state.planned, state.damping, _first(setting, model))
    progress = state.progress
    if setting.gradients:
        return damping
    errors = largest(
        divide(progress.noise, abs(state.differences.taken) * state.restraint(setting))
    )
    wanted = jnp.maximum(state.trial.predicted, progress.negligible)
    least = divide(errors**2, jnp.sqrt(progress.negligible) * jnp.sqrt(wanted))
    return jnp.where(
        damping > 0, jnp.maximum(damping, jnp.minimum(state.trial.error, 1) * least), 0
    )


def raised(state: State) -> Array:
    """After a poor step. No step is longer than sqrt(predicted / damping)."""
    return jnp.maximum(4 * state.damping, 0.3 * state.trial.predicted / state.trial.length)


def halving(state: State) -> Array:
    """After a step that is undone, and whose good ratio has already eased the damping."""
    return 2 * state.trial.predicted / state.trial.length


def eased(state: State, ratio: Array) -> Array:
    """After an accepted step: the better the prediction, the more it falls."""
    return state.damping * jnp.where(ratio > _GOOD, jnp.clip(abs(1 - ratio), 1e-6, 1 / 3), 1)
