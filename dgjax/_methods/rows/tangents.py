"""The step of a model with a convex term that has no rows, such as an eigenvalue.

The term's tangents serve as the rows of one more maximum. A proximal bundle method with a BFGS
metric adds them until they hold at the step. That costs no evaluations, since the term's operands
are taken to be linear. Heights and slopes are measured from the tangent that the model has.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows import model as models
from dgjax._methods.rows import secant, step
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.secant import stretch
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import Rows, Step
from dgjax._numerics.arrays import norm, select
from dgjax._numerics.interior_point import Block, Problem, Solution
from dgjax._numerics.terms import Term


class _Bundle(NamedTuple):
    slopes: Array  # of each tangent, in the step
    levels: Array  # at a step of zero; -inf in an empty slot
    ages: Array  # since each last had weight
    centre: Array
    value: Array  # of the subproblem there
    metric: Array
    rounds: Array
    gap: Array  # how much more the subproblem may gain; NaN if the term is not convex
    goal: Array
    force: Array  # of the tangents and the metric on the solution that is the centre
    solved: Any  # the arrays of its `Rows`, without the tangents' block


def by_rows(
    setting: Setting,
    model: Model,
    own: list[Block],
    hessian: Array,
    restraint: Array,
    weights: Array | None,
) -> tuple[Step, Rows]:
    """The step, and its subproblem without the tangents."""
    assert model.care is not None and model.care.convex is not None
    term = setting.loss.smooth[-1]
    operands, ways = model.care.convex
    n = len(model.x)
    first = models.derivatives(term, operands, 0.0)
    eps = setting.eps
    damped = step.with_damping(model, hessian, restraint)
    slots = 2 * n + 10
    rounding = 100 * eps * (abs(first.costs.sum()) + abs(first.slopes) @ abs(operands) + model.size)

    def excess(y: Array) -> tuple[Array, Array]:
        """Of the term over the model's tangent, with its slopes."""
        there = models.derivatives(term, operands + y @ ways, 0.0)
        height = there.costs.sum() - first.costs.sum() - y @ ways @ first.slopes
        return height, ways @ (there.slopes - first.slopes)

    def of_others(y: Array) -> Array:
        """Bounds cost nothing: their rows are met, but for rounding."""
        pairs = zip(own, model.operands, strict=False)
        costs = (
            block.term.costs(values + y @ cast(Array, block.jacobian)) for block, values in pairs
        )
        return sum((cost.sum() for cost in costs), y @ (model.gradient + damped @ y / 2))

    def one_round(bundle: _Bundle) -> _Bundle:
        """Solve with the tangents so far, and add the one at the solution."""
        slopes, levels, ages, centre, value, metric, *_ = bundle
        cuts = models.block(Term.maximum(1.0, 0.0, slots), levels, slopes.T)
        pulled = model._replace(gradient=model.gradient - metric @ centre)
        rows = step.solve_rows(
            setting, pulled, [cuts, *own], hessian + metric, restraint, exact=True
        )
        y, shares, binding = rows.solution.y, rows.solution.multipliers[0][0], rows.solution.binding
        height, slope = excess(y)
        others = of_others(y)
        move = y - centre
        modelled = jnp.max(levels + slopes @ y)
        level = height - slope @ y
        predicted = value - others - modelled
        finite = jnp.isfinite(level)
        ratio = (value - others - height) / predicted
        goal = jnp.maximum(setting.tol * abs(model.total + value - start), eps * model.size) / 4
        goal = jnp.maximum(
            jnp.minimum(goal, setting.tol * model.size), setting.slack * (start - value)
        )
        gap = jnp.maximum(predicted, 0) + stretch(eps) * (move @ metric @ move) / 2
        is_concave = jnp.maximum(level, modelled - height) > rounding + goal
        serious = finite & (ratio > 0.1)
        force = shares @ slopes + metric @ move
        learnt = secant.updated(metric, move, slope - shares @ slopes, 1 + 0 * y)
        growth = jnp.where(predicted <= goal, 0.1, jnp.where(finite & (ratio > -10), 1, 2))
        ages = jnp.where(binding[0][0], 0, ages + 1)
        slot = jnp.argmax(jnp.where(levels > -jnp.inf, ages - shares, jnp.inf))
        solved = Solution(y, *(v[1:] for v in rows.solution[1:])), rows.values[1:], *rows[3:]
        return _Bundle(
            slopes.at[slot].set(jnp.where(finite, slope, 0)),
            levels.at[slot].set(jnp.where(finite, level, -jnp.inf)),
            ages.at[slot].set(0),
            *select(serious, (y, others + height), (centre, value)),
            growth * jnp.where(serious, learnt, metric),
            bundle.rounds + 1,
            jnp.where(finite & is_concave, jnp.nan, gap),
            goal,
            *(
                (force, solved)
                if bundle.solved is None
                else select(serious | (value == start), (force, solved), bundle[-2:])
            ),
        )

    zero = 0 * model.x
    empty = jnp.zeros(slots, model.x.dtype)
    start = of_others(zero)
    identity = jnp.eye(n, dtype=zero.dtype)
    # A wrong gradient would certify a point that is no minimum.
    nudges = eps ** (1 / 3) * jnp.sqrt(model.size) * jnp.concatenate([identity, -identity])
    gap = jnp.where(jnp.any(jax.vmap(excess)(nudges)[0] < -rounding), jnp.nan, start + jnp.inf)
    metric = identity * jnp.maximum(norm(ways @ first.slopes) / jnp.sqrt(model.size), eps**0.5)
    tangents = jnp.outer(empty, zero), (empty - jnp.inf).at[0].set(0), empty
    bundle = _Bundle(*tangents, zero, start, metric, jnp.int32(0), gap, 0 * start, zero, None)
    one_round = jax.jit(one_round, inline=True)
    bundle = jax.lax.while_loop(
        lambda bundle: (bundle.gap > 2 * bundle.goal) & (bundle.rounds < 20 * n + 100),
        one_round,
        bundle._replace(
            solved=jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, bundle).solved)
        ),
    )
    rows = Rows(Problem(own, model.gradient, damped, model.size, False), *bundle.solved)
    forced = model._replace(gradient=model.gradient + bundle.force)
    y = rows.solution.y
    found = step.of_solution(setting, forced, rows, hessian, weights)
    predicted = jnp.maximum(found.predicted + bundle.force @ y - excess(y)[0], 0 * bundle.gap)
    gap = found.gap - abs(found.predicted) + predicted + bundle.gap + bundle.goal / 4
    return found._replace(predicted=predicted, decrement=predicted, gap=gap), rows
