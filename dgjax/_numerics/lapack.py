"""Keeping stacks of matrices away from LAPACK on the CPU, where they can deadlock.

jaxlib (0.10 to 0.12 at least) splits such a call into tasks for XLA's thread pool, and waits for
them on one of the pool's own threads. Once every thread waits, none is left to do the tasks. Any
calls that overlap can do it: from host threads, CPU devices, or independent parts of one program.
A call on a single matrix makes no tasks.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from dgjax._numerics.jaxprs import bind, equations, interpret, is_jaxpr

ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def _stack_shape(equation: JaxprEqn) -> tuple[int, ...]:
    """The leading axes of a LAPACK call; none for any other equation."""
    if equation.primitive.name not in ROUTINES:
        return ()
    shapes: list[Any] = [getattr(operand.aval, "shape", ()) for operand in equation.invars]
    return max(shapes, key=len)[:-2]


def _holds_stacks(value: Any) -> bool:
    return is_jaxpr(value) and any(map(_stack_shape, equations(value)))


def _unstacked(jaxpr: Jaxpr | ClosedJaxpr) -> Any:
    types = [variable.aval for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
    closed = jax.make_jaxpr(lambda *operands: interpret(jaxpr, operands, _apply))(*types)
    return closed if isinstance(jaxpr, ClosedJaxpr) else closed.jaxpr


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if stack := _stack_shape(equation):
        stacked = in_turn = functools.partial(bind, equation)
        for _ in stack:
            in_turn = functools.partial(jax.lax.map, in_turn)
        return jax.lax.platform_dependent(operands, cpu=in_turn, default=stacked)
    changed = {
        name: jax.tree.map(lambda v: _unstacked(v) if _holds_stacks(v) else v, value)
        for name, value in equation.params.items()
        if any(map(_holds_stacks, jax.tree.leaves(value)))
    }
    return bind(equation.replace(params=equation.params | changed), operands)


def one_matrix_at_a_time(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with a loop in place of each LAPACK call on a stack. Other devices keep the stacks."""

    def unstacked(*arguments: Any) -> Any:
        jaxpr, like = jax.make_jaxpr(lambda: fun(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(like), interpret(jaxpr, (), _apply))

    return unstacked


def in_turn_on_cpu(fun: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that calls LAPACK: no `vmap`, not even the user's, stacks its calls."""

    def either(*arrays: Any) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(fun), default=fun)

    return functools.wraps(fun)(either)


def after(earlier: Array, matrix: Array) -> Array:
    """The `matrix`, once a scalar from an earlier call is known.

    A user's own `vmap` stacks the solver's matrices, so each of its calls must wait for the last.
    """
    return matrix + jnp.nan_to_num(0 * earlier)


def factor(matrix: Array) -> Array:
    """The Cholesky factor, with the diagonal raised by what rounding may have taken from it."""
    lift = 1 + 10 * jnp.finfo(matrix.dtype).eps * np.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.cholesky(matrix * lift, symmetrize_input=False)


def solve_with(cholesky: Array, vector: Array) -> Array:
    half = jax.lax.linalg.triangular_solve(cholesky, vector[:, None], left_side=True, lower=True)
    return jax.lax.linalg.triangular_solve(
        cholesky, half, left_side=True, lower=True, transpose_a=True
    )[:, 0]
