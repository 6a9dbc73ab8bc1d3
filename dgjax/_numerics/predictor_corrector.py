"""Mehrotra's (1992) predictor-corrector method for a quadratic plus linearised `Rows`:

    minimise over y:  g'y + y'Hy / 2 + sum rho(r + Jy).

Each group adds one variable, its level. With slacks s from a multiplier u to its two limits, and
their duals z, the optimality conditions are

    g + Hy + J'u = 0,    r + Jy - level - q u + z_lower - z_upper = 0,    s z = 0.

Every step takes one product J'WJ and one Cholesky factorisation, so the lanes of a `vmap` keep in
step. The variables should be scaled so that the first such product is near the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import divide, norm, select
from dgjax._numerics.lapack import factor, solve_with
from dgjax._numerics.terms import Rows, split

_MOST_STEPS = 60
# Of the way to the boundary: at least this, and nearly all of it once the steps are long.
_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999


class Problem(NamedTuple):
    rows: Rows
    jacobian: Array  # (n, operands)
    gradient: Array
    hessian: Array
    units: Array  # a typical multiplier of each row
    size: Array  # a typical change in the objective, which a move of sqrt(size) brings
    refines: bool = False  # each step once more, where stiff rows leave it few digits

    @property
    def limited(self) -> tuple[Array, ...]:
        """The rows whose multipliers have a lower limit to keep from, and an upper one."""
        rows, free = self.rows, self.rows.lower < self.rows.upper
        sides = free & (rows.lower > -jnp.inf), free & (rows.upper < jnp.inf)
        return sides[: 2 - all(term.upper is np.inf for term in rows.terms)]


class _Iterate(NamedTuple):
    y: Array  # and then the levels
    u: Array
    slacks: tuple[Array, ...]
    duals: tuple[Array, ...]


class Solution(NamedTuple):
    y: Array
    multipliers: Array
    binding: Array  # the rows whose multipliers do not tend to their lower limit
    gap: Array  # infinite if the method has failed
    steps: Array


_SIGNS = (1.0, -1.0)  # of the change in each slack, as u grows


def _of_rows(problem: Problem, y: Array) -> Array:
    """The change in the rows, less that in their levels."""
    rows, n = problem.rows, len(problem.jacobian)
    change = rows.slopes * rows.repeat(y[:n] @ problem.jacobian)
    return change - rows.by_term(dict(zip(rows.groups, y[n:], strict=True)))


def _of_variables(problem: Problem, u: Array, totals: float = 0.0) -> Array:
    """The transpose of that, plus the groups' `totals`."""
    rows = problem.rows
    levels = [totals - u[rows.places[group]].sum(keepdims=True) for group in rows.groups]
    return jnp.concatenate([problem.jacobian @ rows.fold(rows.slopes * u), *levels])


def _dual_residual(problem: Problem, y: Array, u: Array) -> Array:
    n = len(problem.jacobian)
    smooth = problem.gradient + problem.hessian @ y[:n]
    return _of_variables(problem, u, 1.0) + jnp.pad(smooth, (0, len(y) - n))


def _primal_residual(problem: Problem, at: _Iterate) -> Array:
    pushes = sum(sign * z for sign, z in zip(_SIGNS, at.duals, strict=False))
    return problem.rows.values + _of_rows(problem, at.y) - problem.rows.q * at.u + pushes


def _normal_matrix(problem: Problem, weights: Array) -> Array:
    rows, jacobian = problem.rows, problem.jacobian
    scaled = jacobian * rows.fold(weights * rows.slopes**2)[None]
    matrix = jnp.einsum("im,jm->ij", scaled, jacobian) + problem.hessian
    if not rows.groups:
        return matrix
    parts = split(rows.terms, jacobian)
    border = -jnp.stack([parts[g] @ rows.of_term(g, weights * rows.slopes) for g in rows.groups])
    corner = jnp.diag(jnp.stack([weights[rows.places[g]].sum() for g in rows.groups]))
    return jnp.block([[matrix, border.T], [border, corner]])


def _complementarity(at: _Iterate) -> Array:
    return jnp.sum(sum(s * z for s, z in zip(at.slacks, at.duals, strict=True)))


def _moved(at: _Iterate, step: _Iterate, length: Array) -> _Iterate:
    return jax.tree.map(lambda value, change: value + length * change, at, step)


def _step(problem: Problem, at: _Iterate, count: Array) -> tuple[_Iterate, Array]:
    """The next iterate, and the share of the residuals that it has removed."""
    rows, sides = problem.rows, problem.limited
    inverses = [jnp.where(side, 1 / s, 0) for side, s in zip(sides, at.slacks, strict=True)]
    stiffness = rows.q + sum(z * inverse for z, inverse in zip(at.duals, inverses, strict=True))
    weights = jnp.where(rows.lower < rows.upper, 1 / stiffness, 0)
    cholesky = factor(_normal_matrix(problem, weights))
    heights = rows.values + _of_rows(problem, at.y) - rows.q * at.u

    def newton(targets: list[Array], passes: int = 1) -> tuple[_Iterate, Array]:
        """Towards s z = targets; also the inverse of the longest step that keeps both positive."""
        aims = [target * inverse for target, inverse in zip(targets, inverses, strict=True)]
        du = weights * (heights + sum(sign * a for sign, a in zip(_SIGNS, aims, strict=False)))
        dy = jnp.zeros_like(at.y)
        for _ in range(passes):
            change = -solve_with(cholesky, _dual_residual(problem, at.y + dy, at.u + du))
            dy, du = dy + change, du + weights * _of_rows(problem, change)
        ds = tuple(jnp.where(side, sign * du, 0) for side, sign in zip(sides, _SIGNS, strict=False))
        shrinking = [-change * inverse for change, inverse in zip(ds, inverses, strict=True)]
        dz = tuple(a + z * (s - 1) for a, z, s in zip(aims, at.duals, shrinking, strict=True))
        shrinking += [jnp.where(z > 0, -d / z, 0) for d, z in zip(dz, at.duals, strict=True)]
        worst = shrinking[0]
        for other in shrinking[1:]:
            worst = jnp.maximum(worst, other)
        return _Iterate(dy, du, ds, dz), worst.max()

    predictor, worst = newton([jnp.zeros_like(at.u)] * len(sides))
    now = _complementarity(at)
    left = _complementarity(_moved(at, predictor, 1 / jnp.maximum(worst, 1)))
    progress = jnp.where(now > 0, left / now, 0)
    centring = progress**3 * now / count
    targets = [centring - s * z for s, z in zip(*predictor[2:], strict=True)]
    step, worst = newton(targets, 1 + problem.refines)
    fraction = jnp.clip(1 - progress, _LEAST_FRACTION, _MOST_FRACTION)
    length = fraction / jnp.maximum(worst, fraction)
    return _moved(at, step, length), length


def levels(rows: Rows, u: Array) -> list[Array]:
    """Where each group's rows meet, by those whose multipliers lie between their limits."""
    found = []
    for group in rows.groups:
        values, upper, own = (v[rows.places[group]] for v in (rows.values, rows.upper, u))
        if rows.terms[group].top == 1:
            found.append(jnp.max(jnp.where(upper > 0, values, -jnp.inf)))
        else:
            between = own * (upper - own) + jnp.finfo(u.dtype).eps * upper**2
            found.append(between @ values / between.sum())
    return found


def _start(problem: Problem, guess: Array | None, count: Array) -> _Iterate:
    """Between mid-interval and the `guess`, as near to that as its own gap warrants.

    This is the warm start of Skajaa, Andersen and Ye (2013).
    """
    rows, sides, units = problem.rows, problem.limited, problem.units
    cold = jnp.clip(0, rows.lower + units, rows.upper - units)
    cold = jnp.where(rows.lower < rows.upper, cold, rows.lower)
    guess = cold if guess is None else jnp.clip(guess, rows.lower, rows.upper)
    y = jnp.concatenate([0 * problem.gradient, *(t[None] for t in levels(rows, guess))])
    heights = rows.values + _of_rows(problem, y)

    def blend(share: Array | float) -> _Iterate:
        u = guess + share * (cold - guess)
        pushes, margin = heights - rows.q * u, share * problem.size / count
        slacks, duals = [], []
        for side, sign, limit in zip(sides, _SIGNS, (rows.lower, rows.upper), strict=False):
            slack = (1 - share) * sign * (guess - limit) + share * sign * (cold - limit)
            slacks.append(jnp.where(side, slack, 1))
            floor = margin / jnp.maximum(sign * (cold - limit), slack)
            duals.append(jnp.where(side, jnp.maximum(-sign * pushes, 0) + floor, 0))
        return _Iterate(y, u, tuple(slacks), tuple(duals))

    as_guessed = blend(0.0)
    gap = _complementarity(as_guessed) + _infeasibility(problem, as_guessed)
    return blend(jnp.clip(gap / problem.size, jnp.finfo(y.dtype).eps, 1))


def _imbalance(problem: Problem, at: _Iterate) -> Array:
    """What the dual residual may add to the gap."""
    residual, n = _dual_residual(problem, at.y, at.u), len(problem.jacobian)
    return norm(residual[:n]) * jnp.sqrt(problem.size) + jnp.abs(residual[n:]).sum() * problem.size


def _infeasibility(problem: Problem, at: _Iterate) -> Array:
    return _imbalance(problem, at) + problem.units @ jnp.abs(_primal_residual(problem, at))


def solve(problem: Problem, guess: Array | None, accuracy: Callable[[Array], Array]) -> Solution:
    """Until the duality gap is under `accuracy(value)`, for about the value that the rows reach."""
    rows, n, dtype = problem.rows, len(problem.jacobian), problem.size.dtype
    count = jnp.maximum(sum(jnp.sum(side, dtype=dtype) for side in problem.limited), 1)
    start = _start(problem, guess, count)

    def gap(at: _Iterate, infeasibility: Array) -> Array:
        return _complementarity(at) + infeasibility

    def goes_on(loop: tuple[_Iterate, Array, Array]) -> Array:
        at, infeasibility, steps = loop
        value = at.u @ (rows.values - rows.q * at.u / 2)
        return (gap(at, infeasibility) > accuracy(value)) & (steps < _MOST_STEPS)

    def step(loop: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        at, infeasibility, steps = loop
        moved, length = _step(problem, at, count)
        sound = length > 0
        taken = moved, (1 - length) * infeasibility, steps + 1
        return select(sound, taken, (at, infeasibility, steps + _MOST_STEPS))

    first = start, _infeasibility(problem, start), jnp.int32(0)
    at, infeasibility, steps = jax.lax.while_loop(goes_on, step, first)
    balanced = (
        _imbalance(problem, at)
        <= 2 * infeasibility + jnp.finfo(dtype).eps ** (1 / 3) * problem.size
    )
    shares = divide(at.slacks[0], problem.units, jnp.inf)
    binding = shares * problem.size >= at.duals[0] * problem.units * count
    found = jnp.where(balanced, gap(at, infeasibility), jnp.inf)
    return Solution(at.y[:n], at.u, binding, found, steps)
