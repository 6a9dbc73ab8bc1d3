"""The minimum of a model, and a bound from duality on what is left to gain.

For multipliers u, the Lagrangian L(y, u) lies under the model. If its gradient in y is zero, then
its value is a lower bound on the model's minimum. Damping and rounding leave a gradient d, which a
change in u would have to cancel. In the metric G of least squares, the smallest such change costs
about sqrt(d' G^-1 d) times the square root of the rows' spread. That is the `imbalance`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.rows import model as models
from dgjax._methods.rows.model import Model
from dgjax._methods.rows.setting import Setting
from dgjax._numerics import interior_point
from dgjax._numerics.interior_point import Block, Normal, Problem, Solution
from dgjax._numerics.normal_equations import inverse, products, times
from dgjax._numerics.probes import clip
from dgjax._numerics.terms import Kind, Term

# At first, a constraint's multiplier may reach so many times its natural one.
FIRST_BOOST = 30.0
_BOUND_SIGNS = np.array([[1.0], [-1.0]])
# A variable that ends within so many rounding errors of its own move from zero is put there.
_VANISHED_ULPS = 100


class Step(NamedTuple):
    target: Array
    predicted: Array  # the fall of the merit
    decrement: Array  # the same, had no bound cut the step short
    gap: Array  # how far the merit may lie above the minimum of the undamped model
    gradient: Array  # of the Lagrangian at the centre
    inflation: Array  # the sum of the variance inflation factors; large where a pivot is small
    held: Array | None = None  # the variables that Newton's step leaves on their bounds
    weights: Array | None = None  # of the constraints' violations in the merit
    doubt: ArrayLike = (
        0.0  # what more it might gain, if a curvature that was learnt is far too large
    )


class Rows(NamedTuple):
    """A solved subproblem."""

    problem: Problem
    solution: Solution
    values: list[Array]  # of each block's rows at the solution
    metric: Array  # the inverse of G
    inflation: Array

    def lagrangian(self) -> Array:
        """Its part that comes from the rows."""
        parts = zip(self.problem.blocks, self.solution.multipliers, self.values, strict=True)
        return sum((u * own.heights(rows, u / 2)).sum() for own, u, rows in parts)  # type: ignore[return-value]

    def gradient(self) -> Array:
        return sum(map(Block.gradient, self.problem.blocks, self.solution.multipliers))  # type: ignore[return-value]

    def imbalance(self, gradient: Array, spread: Array) -> Array:
        square = abs((gradient * times(self.metric, gradient)).sum())
        # Without curvature, G is in inverse proportion to the size that it was made for.
        share = jnp.minimum(spread / self.problem.size, 1) if self.problem.is_linear else 1
        return jnp.sqrt(square * share) * jnp.sqrt(spread)

    def weights(self) -> Array:
        """Of the pieces of the first term. One without weight has none at all."""
        shares = jnp.where(self.solution.binding[0], self.solution.multipliers[0], 0).sum(0)
        return shares / shares.sum()


def _target(setting: Setting, x: Array, move: Array) -> Array:
    """If f vanishes with some variables, it would keep its digits however far they shrank."""
    vanished = abs(x + move) <= _VANISHED_ULPS * setting.eps * abs(move)
    return clip(jnp.where(vanished, 0, x + move), setting.box)


def _move(model: Model, y: Array) -> Array:
    return y if model.care is None else y @ model.care.frame.directions


def with_damping(model: Model, hessian: Array, restraint: Array) -> Array:
    """The careful form also keeps the step finite where the model has no minimum."""
    if model.care is None:
        return hessian + jnp.diag(restraint)
    directions, _, seen = model.care.frame
    eps = float(jnp.finfo(hessian.dtype).eps)
    seen |= jnp.diagonal(hessian) > eps ** (1 / 4)
    least = jnp.where(seen, eps ** (2 / 3), eps ** (1 / 4)).astype(hessian.dtype)
    return hessian + (directions * restraint[None]) @ directions.T + jnp.diag(least)


def newton(
    setting: Setting, model: Model, hessian: Array, restraint: Array, held: Array | None
) -> Step:
    """Levenberg and Marquardt's step, with the diagonal `restraint` as its damping.

    A variable on a bound stays there if its gradient points outward, or if the last step `held` it.
    """
    x = model.x
    gradient = model.gradient
    damped = with_damping(model, hessian, restraint)
    free = jnp.diagonal(damped) != 0
    outward = jnp.zeros_like(x)
    if setting.box is not None:
        outward = 1.0 * (x >= setting.box.upper) - (x <= setting.box.lower)
        assert held is not None
        fixed = setting.box.lower == setting.box.upper
        free &= ~(fixed | (outward * gradient < 0) | (held & (outward != 0)))
    both = free[:, None] & free[None]
    inverted = jnp.where(both, inverse(jnp.where(both, damped, np.eye(len(x), dtype=x.dtype))), 0)
    y = -times(inverted, gradient)
    decrement = -(gradient * y).sum() / 2
    target = _target(setting, x, _move(model, y))
    taken = y if setting.box is None else target - x
    predicted = -(taken * (gradient + times(hessian, taken) / 2)).sum()
    # The damping is at most this share of the curvature in any direction.
    share = (
        inverted
        * (
            with_damping(model, 0 * hessian, restraint)
            - with_damping(model, 0 * hessian, 0 * restraint)
        )
    ).sum()
    certain = share < 0.5
    if setting.box is not None:
        released = ~free & (outward * (gradient + times(hessian, y)) > 0)
        certain &= ~released.any()
        held = jnp.where(free, target != x + y, ~released)
        gradient = jnp.where(free, gradient, 0)
    inflation = (jnp.diagonal(inverted) * jnp.diagonal(damped)).sum()
    gap = jnp.where(certain, decrement / (1 - share), jnp.inf)
    return Step(target, predicted, decrement, gap, gradient, inflation, held)


def _of_constraints(setting: Setting, model: Model, boost: Array | float, count: Array) -> Block:
    """Hinges and absolute values, whose weights are those of an exact penalty."""
    assert model.natural is not None
    values, natural = model.operands[-1], model.natural
    lower = -boost * natural * setting.is_equality
    term = Term(1.0, 0.0, lower, boost * natural, 0.0, len(values), is_constraint=True)
    present = values > -jnp.inf
    rows = jnp.where(present, values, 0)
    units = natural / (1 + count * natural * (abs(rows) - setting.violations(rows)) / model.size)
    return Block(term, rows[None], jnp.where(present, units, 0)[None], model.jacobians[-1])


def _of_bounds(setting: Setting, model: Model, count: Array) -> Block:
    assert setting.box is not None
    x, (lower, upper) = model.x, setting.box
    room = jnp.stack([upper - x, x - lower])
    extent = setting.extent(x)
    reach = jnp.where(model.columns > 0, jnp.sqrt(model.size / model.columns), extent)
    # Otherwise a bound written as 1e300 would overflow. The trial is clipped in any case.
    near = room * setting.eps < jnp.maximum(extent, reach)[None]
    term = Term(_BOUND_SIGNS, 0.0, 0.0, np.inf, 0.0, len(x), 2, is_constraint=True)
    units = jnp.where(near, model.size / (count * room + jnp.sqrt(count) * reach[None]), 0)
    return Block(term, jnp.where(near, -room, 0), units, None)


def blocks(setting: Setting, model: Model, boost: Array | float) -> list[Block]:
    """Those of the kinked terms, and then of the constraints and the bounds if there are any."""
    own = list(map(models.block, setting.loss.kinked, model.operands, model.jacobians))
    count: Any = sum((block.units > 0).sum(dtype=model.x.dtype) for block in own)
    count += setting.constraints + len(model.x) * (setting.box is not None)
    own += [_of_constraints(setting, model, boost, count)] if setting.constraints else []
    bounds = [] if setting.box is None else [_of_bounds(setting, model, count)]
    if model.care is None:
        return own + bounds
    frame = model.care.frame
    own = [block._replace(jacobian=frame.jacobian(block.jacobian)) for block in own]  # type: ignore[arg-type]
    return own + [block._replace(jacobian=frame.directions) for block in bounds]


def solve_rows(
    setting: Setting,
    model: Model,
    own: list[Block],
    hessian: Array,
    restraint: Array | None = None,
    exact: bool = False,
) -> Rows:
    """A damped model is only an approximation, and need not be solved unless it must be `exact`."""
    straight = not setting.loss.has(*list(Kind)[1:])
    damped = hessian if restraint is None else with_damping(model, hessian, restraint)
    is_linear = straight and restraint is None
    own = [block._replace(products=products(block.jacobian)) for block in own]
    refines = setting.careful or model.x.dtype == np.float32
    problem = Problem(own, model.gradient, damped, model.size, is_linear, refines)
    first = Normal.of(own, problem.first_weights, damped)
    inverted = metric = inverse(first.matrix)
    if restraint is not None:
        metric = inverse(first.matrix - damped + with_damping(model, hessian, 0 * restraint))
    variation = jnp.maximum(model.size, model.variation(abs(model.x)))

    def accuracy(value: Array) -> Array:
        total = abs(value + model.of_smooth + setting.loss.offset)
        goal = jnp.maximum(
            setting.tol * jnp.minimum(total, variation), setting.eps * model.size / 8
        )
        if restraint is None:
            return goal / 2
        merit = models.kinked_total(setting, model.operands)
        return goal / 40 if exact else jnp.maximum(goal / 4, setting.slack * (merit - value))

    solution = interior_point.solve(problem, first, inverted, accuracy)
    values = [block.rows + block.moved(solution.y) for block in own]
    inflation = (jnp.diagonal(metric) * jnp.diagonal(first.matrix)).sum()
    return Rows(problem, solution, values, metric, inflation)


def target_of(setting: Setting, model: Model, rows: Rows) -> Array:
    """An interior point only comes near its bounds, so this is put on those that bind."""
    move = _move(model, rows.solution.y)
    target = _target(setting, model.x, move)
    if setting.box is None:
        return target
    at_upper, at_lower = rows.solution.binding[-1]
    bound = jnp.where(at_upper, setting.box.upper, setting.box.lower)
    near = abs(bound - target) <= setting.eps**0.25 * setting.extent(target)
    onto = (at_upper | at_lower) & near
    if setting.constraints:  # which that must not break
        shifts = (
            abs(model.jacobians[-1])
            * abs(bound - target)[:, None]
            * (2 * onto.sum(dtype=target.dtype))
        )
        onto &= jnp.all(shifts <= model.tolerances(setting, target)[None], axis=1)
    return jnp.where(onto, bound, target)


def of_solution(
    setting: Setting, model: Model, rows: Rows, hessian: Array, weights: Array | None
) -> Step:
    """The damped step of a model with kinks, constraints or bounds.

    The merit's `weights` follow the multipliers, by Powell's rule. Those of the subproblem are far
    heavier, and as a merit they would refuse any step along a curved constraint but the shortest.
    """
    merit = models.kinked_total(setting, model.operands)
    place = len(setting.loss.kinked)
    y = rows.solution.y
    gradient = model.gradient + rows.gradient()
    bent = times(hessian, y)
    predicted = merit - rows.lagrangian() - (y * (model.gradient + bent / 2)).sum()
    if weights is not None and model.natural is not None:
        needed = 2 * abs(rows.solution.multipliers[place][0])
        heaviest = rows.problem.blocks[place].term.upper
        weights = jnp.clip(
            jnp.maximum(needed, (weights + needed) / 2), model.natural / 10, heaviest
        )
        predicted += weights @ setting.violations(model.operands[-1])
    gap = abs(predicted) + rows.imbalance(gradient + bent, model.size)
    target = target_of(setting, model, rows)
    return Step(target, predicted, predicted, gap, gradient, rows.inflation, None, weights)


def stationarity(model: Model, gradient: Array) -> Array:
    """A gradient of the model's, in the solver's variables."""
    if model.care is None:
        return gradient
    return model.care.frame.inverse @ gradient
