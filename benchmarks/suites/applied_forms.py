"""The forms that the applied problems take.

Most are ``f(x) = sum_i max_j table(x)[i, j]`` with a smooth table. `applied_optima` uses the
table to solve a smooth reformulation, so no optimum comes from a derivative-free solver.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

Function = Callable[..., jax.Array]

# Above every Lagrange multiplier in the set, which makes the penalties exact.
PENALTY_WEIGHT = 10.0


class Form(NamedTuple):
    """An objective, with whatever structure it has."""

    fun: Function
    table: Function | None = None
    pieces: Function | None = None


class Recipe(NamedTuple):
    """A problem before its optimum is looked up. `optimum` is given if it has a closed form."""

    name: str
    form: Form
    x0: ArrayLike
    args: tuple[ArrayLike, ...] = ()
    convex: bool = False
    linear: bool = False  # the table is affine in x
    optimum: float | None = None


def sum_of_maxima(table: Function, pieces: Function | None = None) -> Form:
    """Sum the largest entry of each row of `table`."""
    return Form(lambda x, *args: table(x, *args).max(axis=1).sum(), table, pieces)


def both_signs(values: jax.Array) -> jax.Array:
    """Return the table whose row maxima are the absolute values."""
    return jnp.stack([values, -values], axis=1)


def plus_smooth(value: jax.Array, table: jax.Array) -> jax.Array:
    """Return `table` with a row that adds `value` to the objective."""
    return jnp.concatenate([jnp.broadcast_to(value, (1, table.shape[1])), table])


def positive_parts(values: jax.Array) -> jax.Array:
    """Return the table whose row maxima are max(0, values)."""
    return jnp.stack([values, jnp.zeros_like(values)], axis=1)


@cache
def minimax(model: Function) -> Form:
    """The largest absolute error of ``model(x, t)`` against y; args are (t, y)."""
    return sum_of_maxima(
        lambda x, t, y: both_signs(model(x, t) - y).reshape(1, -1),
        lambda x, t, y: jnp.abs(model(x, t) - y),
    )


@cache
def l1(model: Function) -> Form:
    """The summed absolute error of ``model(x, t)`` against y; args are (t, y)."""
    return sum_of_maxima(lambda x, t, y: both_signs(model(x, t) - y))


def exact_penalty(program: Callable[..., tuple[jax.Array, jax.Array]]) -> Form:
    """The L1 penalty of a `program` that returns (objective, constraints <= 0)."""

    def table(x: jax.Array, *args: jax.Array) -> jax.Array:
        objective, constraints = program(x, *args)
        return plus_smooth(objective, PENALTY_WEIGHT * positive_parts(constraints))

    return sum_of_maxima(table)


def linear(x: jax.Array, features: jax.Array) -> jax.Array:
    """The linear model."""
    return features @ x
