"""A Jacobian at one point, in any unit and with its error, from ever longer central differences.

Two in a row agree better and better while rounding spoils them, and then worse as curvature does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, safe_norm

# Powers of the machine epsilon: the error to begin from, the error that will do, and the least and
# the most that a step grows by.
_COARSE, _FINE = 1 / 3, 0.6
_LEAST_GROWTH, _MOST_GROWTH = -1 / 12, -1 / 2
# A variable of zero may have any size between this power and its inverse.
_RANGE = 3


class Jacobian(NamedTuple):
    slopes: Array  # (n, values)
    errors: Array  # of each variable's, relative to their norm; 1 if they showed nothing


class _Search(NamedTuple):
    best: Jacobian
    latest: Array
    steps: Array
    going: Array


def jacobian(
    at_points: Callable[[Array], Array],
    x: Array,
    values: Array,
    eps: float,
    rounded: Callable[[Array], Array],
) -> Jacobian:
    """`values` are those at x, and `rounded` gives the point that is really evaluated."""
    alone = jnp.eye(len(x), dtype=bool)
    longest = jnp.maximum(abs(x), 1) * eps**-_RANGE

    def lengthen(search: _Search) -> _Search:
        best, latest, steps, going = search
        ends = jax.lax.optimization_barrier((rounded(x + steps), rounded(x - steps)))
        points = jnp.concatenate([jnp.where(alone, end[None], x[None]) for end in ends])
        changes = jnp.subtract(*jnp.split(at_points(points), 2))
        finite = jnp.isfinite(changes).all(axis=1)
        slopes = jnp.where(finite[:, None], divide(changes, jnp.subtract(*ends)[:, None]), 0)
        known = jnp.where((best.errors < 1)[:, None], best.slopes, slopes)
        noise = eps * safe_norm(abs(values) + abs(x) @ abs(known))
        blur = divide(noise, safe_norm(changes), jnp.inf)
        errors = blur + divide(safe_norm(slopes - latest), safe_norm(slopes), jnp.inf)
        better = going & (errors < best.errors)
        best = Jacobian(
            jnp.where(better[:, None], slopes, best.slopes), jnp.where(better, errors, best.errors)
        )
        past = (best.errors < eps**-_LEAST_GROWTH / 10) & (errors > 2 * best.errors)
        going &= finite & ~past & (best.errors > eps**_FINE) & (steps < longest)
        growth = jnp.clip(blur * eps**-_COARSE, eps**_LEAST_GROWTH, eps**_MOST_GROWTH)
        return _Search(best, slopes, jnp.where(going, steps * growth, 0), going)

    blank = jnp.zeros((len(x), len(values)), x.dtype)
    steps = jnp.where(x == 0, eps**_RANGE, eps ** (1 - _COARSE) * abs(x))
    first = _Search(Jacobian(blank, jnp.ones_like(x)), blank, steps, jnp.ones(len(x), bool))
    return jax.lax.while_loop(lambda search: search.going.any(), lengthen, first).best
