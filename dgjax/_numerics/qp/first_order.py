"""Two solvers that factor nothing: accelerated projected gradient and pairwise Frank-Wolfe.

Both minimise |V'p|^2 / 2 over p >= 0 with e'p = 1, from feasible weights, for rows of at most unit
length and e > 0. Offsets only mask rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide
from dgjax._numerics.qp.active_set import Quadratic

# The curvature estimate falls a little after each step, so that it can follow a flatter face.
_RELAXATION = 0.9


class _Iterate(NamedTuple):
    weights: Array
    violations: Array  # of each row's optimality condition; the largest is the duality gap
    solved: Array
    iterations: Array
    extra: Any


def _iterate(
    problem: Quadratic,
    start: tuple[Array, Any],
    step: Callable[[_Iterate], tuple[Array, Any]],
    tol: float,
    cap: int,
) -> tuple[Array, Array]:
    def priced(weights: Array, extra: Any, iterations: Array) -> _Iterate:
        point = weights @ problem.vectors
        level = point @ point
        violations = level * problem.mass - problem.vectors @ point - problem.offsets
        rounding = jnp.finfo(level.dtype).eps * jnp.sum(weights)
        solved = ~(jnp.max(violations) > tol * level + rounding)
        return _Iterate(weights, violations, solved, iterations, extra)

    end = jax.lax.while_loop(
        lambda now: ~now.solved & (now.iterations < cap),
        lambda now: priced(*step(now), now.iterations + 1),
        priced(*start, jnp.int32(0)),
    )
    return end.weights, end.iterations


def pairwise_frank_wolfe(
    problem: Quadratic, weights: Array, tol: float, cap: int
) -> tuple[Array, Array]:
    """Shift weight from the worst row in use to the best row, by an exact line search."""
    rows = jnp.arange(len(weights))

    def step(now: _Iterate) -> tuple[Array, None]:
        to = jnp.argmax(now.violations)
        away = jnp.argmin(jnp.where(now.weights > 0, now.violations, jnp.inf))
        total = problem.mass[to] + problem.mass[away]
        gains, loses = problem.mass[away] / total, problem.mass[to] / total
        shift = gains * problem.vectors[to] - loses * problem.vectors[away]
        rate = gains * now.violations[to] - loses * now.violations[away]
        room = now.weights[away] / loses
        length = jnp.clip(divide(rate, shift @ shift, jnp.inf), 0, room)
        left = (room - length) * loses
        moved = jnp.where(rows == away, left, now.weights)
        return moved + jnp.where(rows == to, length * gains, 0), None

    return _iterate(problem, (weights, None), step, tol, cap)


def project(problem: Quadratic, target: Array) -> Array:
    """The nearest feasible weights."""
    live = problem.offsets < jnp.inf
    mass = jnp.where(live, problem.mass, 0)
    order = jnp.argsort(jnp.where(live, -target / problem.mass, jnp.inf))
    shifts = (jnp.cumsum((mass * target)[order]) - 1) / jnp.cumsum((mass * mass)[order])
    weights = jnp.where(live, jnp.maximum(target - jnp.max(shifts) * mass, 0), 0)
    return weights / (weights @ mass)


def projected_gradient(
    problem: Quadratic, weights: Array, tol: float, cap: int
) -> tuple[Array, Array]:
    """FISTA with backtracking; the momentum restarts whenever it points uphill."""

    def step(now: _Iterate) -> tuple[Array, tuple[Array, Array, Array]]:
        ahead, momentum, curvature = now.extra
        slopes = problem.vectors @ (ahead @ problem.vectors)
        trial = project(problem, ahead - slopes / curvature)
        move = trial - ahead
        advance = trial - now.weights
        shift = move @ problem.vectors
        too_long = shift @ shift > curvature * (move @ move)
        momentum = jnp.where(move @ advance < 0, 0, momentum)
        accepted = trial + momentum / (momentum + 3) * advance
        return jnp.where(too_long, now.weights, trial), (
            jnp.where(too_long, ahead, accepted),
            jnp.where(too_long, momentum, momentum + 1),
            jnp.where(too_long, 2 * curvature, jnp.maximum(_RELAXATION * curvature, least)),
        )

    one = jnp.ones((), weights.dtype)
    least = jnp.finfo(weights.dtype).eps ** 0.5
    return _iterate(problem, (weights, (weights, 0 * one, one)), step, tol, cap)
