"""The step: the minimum of the model plus d'Hd / 2, in variables that make the model round.

The rest of a form has no rows of its own. Its tangents serve as those of one more maximum, and a
proximal bundle method adds them until they hold at the step. That costs no evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.sweeps import secant
from dgjax._methods.sweeps.model import Model, subgradient
from dgjax._numerics import predictor_corrector, terms
from dgjax._numerics.arrays import norm, select
from dgjax._numerics.lapack import factor
from dgjax._numerics.predictor_corrector import Problem
from dgjax._numerics.terms import Rows, Term


class Step(NamedTuple):
    move: Array
    multipliers: Array  # of the model's rows
    binding: Array
    of_rest: Array | float  # its slope in each value, as the tangents combine
    gap: Array  # how much more the subproblem may gain
    whitening: Array  # takes a gradient to the round variables
    convex: Any = np.True_


def stretch(dtype: jnp.dtype) -> float:
    """A certificate must hold even if a curvature that was learnt is so many times too large."""
    return float(jnp.finfo(dtype).eps) ** -0.25


def solve(model: Model, hessian: Array, guess: Array, accuracy: Callable[[Array], Array]) -> Step:
    """The `hessian` is in the units of the metric. `accuracy(decrease)` is the gap to leave."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    whitening = jax.lax.linalg.triangular_solve(
        factor(model.metric + hessian), identity, left_side=True, lower=True
    )
    # This keeps the step finite where the model has no minimum.
    least = float(jnp.finfo(hessian.dtype).eps) ** (2 / 3)
    hessian = whitening @ hessian @ whitening.T + least * identity
    whitening *= model.extent[None]
    jacobian = whitening @ model.jacobian
    if model.form.rest is not None:
        return _with_tangents(model, whitening, jacobian, hessian, accuracy)
    rows, start = Rows.of(model.terms, model.operands), _total(model, model.operands)
    stiff = len(model.penalty.weights) > 0 and hessian.dtype == np.float32
    problem = Problem(rows, jacobian, 0 * identity[0], hessian, model.units, model.size, stiff)
    found = predictor_corrector.solve(problem, guess, lambda value: accuracy(start - value))
    return Step(found.y @ whitening, found.multipliers, found.binding, 0.0, found.gap, whitening)


def _total(model: Model, operands: Array) -> Array:
    """Bounds cost nothing: their rows are met, but for rounding."""
    costs = terms.costs(model.terms, operands)
    return jnp.sum(jnp.where(costs < jnp.inf, costs, 0))


class _Bundle(NamedTuple):
    slopes: Array  # of each tangent, in the values
    levels: Array  # at y = 0; -inf in an empty slot
    ages: Array  # since each last had weight
    centre: Array
    value: Array  # of the subproblem there, less that at y = 0
    metric: Array
    step: Step
    rounds: Array
    done: Array


def _with_tangents(
    model: Model, whitening: Array, jacobian: Array, hessian: Array, accuracy: Callable[..., Array]
) -> Step:
    (n, _), dtype, own = jacobian.shape, hessian.dtype, len(model.units)
    slots, eps, ways = 2 * n + 10, jnp.finfo(dtype).eps, whitening @ model.slopes
    assert model.form.rest is not None
    first, slope = subgradient(model.form, model.values)
    start, tangents = _total(model, model.operands), Term.maximum(1.0, 0.0, slots)
    units = jnp.pad(model.units, (0, slots), constant_values=1 / slots)
    rounding = 100 * eps * (abs(first) + abs(slope) @ abs(model.values) + model.size)

    def one_round(bundle: _Bundle) -> _Bundle:
        gradients, centre, metric = ways @ bundle.slopes.T, bundle.centre, bundle.metric
        operands = jnp.concatenate([model.operands, bundle.levels])
        every = jnp.concatenate([jacobian, gradients], axis=1)
        rows = Rows.of([*model.terms, tangents], operands + centre @ every)
        present = jnp.where(rows.lower < rows.upper, units, 0)
        problem = Problem(rows, every, hessian @ centre, hessian + metric, present, model.size)
        goal = accuracy(-bundle.value)
        found = predictor_corrector.solve(problem, None, lambda _: goal / 10)
        move, shares, y = found.y, found.multipliers[own:], centre + found.y

        rest, slope = subgradient(model.form, model.values + y @ ways)
        others = _total(model, model.operands + y @ jacobian) - start + y @ hessian @ y / 2
        modelled, value = jnp.max(bundle.levels + y @ gradients), others + rest - first
        predicted, level = bundle.value - (others + modelled), rest - first - y @ ways @ slope
        ratio, finite = (bundle.value - value) / predicted, jnp.isfinite(level)
        gap = jnp.maximum(predicted, 0) + found.gap + stretch(dtype) * (move @ metric @ move) / 2
        serious, exhausted = finite & (ratio > 0.1), predicted <= jnp.maximum(goal, found.gap)
        slope_change = ways @ (slope - shares @ bundle.slopes)
        metric = jnp.where(serious, secant.updated(metric, move, slope_change, 1 + 0 * y), metric)
        metric *= jnp.where(exhausted, 0.1, jnp.where(finite & (ratio > -10), 1, 2))
        ages = jnp.where(found.binding[own:], 0, bundle.ages + 1)
        slot = jnp.argmax(jnp.where(bundle.levels > -jnp.inf, ages - shares, jnp.inf))
        centre, value = select(serious, (y, value), (centre, bundle.value))
        convex = ~finite | (jnp.maximum(level, modelled - (rest - first)) <= rounding + goal)
        multipliers, binding = found.multipliers[:own], found.binding[:own]
        return _Bundle(
            bundle.slopes.at[slot].set(jnp.where(finite, slope, 0)),
            bundle.levels.at[slot].set(jnp.where(finite, level, -jnp.inf)),
            ages.at[slot].set(0),
            centre,
            value,
            metric,
            Step(centre, multipliers, binding, shares @ bundle.slopes, gap, whitening, convex),
            bundle.rounds + 1,
            ~convex | ~(gap > 2 * goal) | (bundle.rounds >= 20 * n + 100),
        )

    zero, empty = jnp.zeros(n, dtype), jnp.zeros(slots, dtype)
    # A wrong gradient would certify a point that is no minimum.
    nudges = eps ** (1 / 3) * jnp.sqrt(model.size) * jnp.concatenate([ways, -ways])
    rises = jax.vmap(model.form.rest)(model.values[None] + nudges) - first - nudges @ slope
    convex = ~jnp.any(rises < -rounding)
    blank = Step(zero, model.units, model.units > 0, slope, jnp.inf + zero[0], whitening, convex)
    bundle = _Bundle(
        jnp.zeros((slots, len(slope)), dtype).at[0].set(slope),
        (empty - jnp.inf).at[0].set(0),
        empty,
        zero,
        zero[0],
        jnp.eye(n, dtype=dtype) * jnp.maximum(norm(ways @ slope) / jnp.sqrt(model.size), eps**0.5),
        blank,
        jnp.int32(0),
        ~convex,
    )
    step = jax.lax.while_loop(lambda bundle: ~bundle.done, one_round, bundle).step
    return step._replace(move=step.move @ whitening)
