"""`value_and_discrete_grad`: discrete gradients behind the interface of `jax.value_and_grad`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from dgjax._frontends.numerics import min_norm_point, sweep_gradients
from dgjax._frontends.parameters import check_leaves, like_params, read_params, require_length
from dgjax._numerics import random
from dgjax._numerics.arrays import largest
from dgjax._numerics.noise import narrowest
from dgjax._numerics.probes import Probes
from dgjax._problem.layout import Layout
from dgjax._problem.limits import read_seed, require_count
from dgjax._problem.missing import refuse_masked
from dgjax._problem.narrowing import refuse_narrowed
from dgjax._problem.objective import Objective
from dgjax._run.compiling import solver_code
from dgjax._training.traced_loss import TracedLoss, fingerprint
from dgjax._types import PyTree

# Up to here "auto" sweeps every coordinate; beyond, a gradient costs what it does at this size.
_AUTO_SUBSPACE = 256
# The subspace's basis is held whole, so "auto" narrows it for many parameters, within these limits.
_MOST_BASIS_ENTRIES = 2**23
_LEAST_AUTO_SUBSPACE = 32


def _mean(gradients: Array, usable: Array) -> Array:
    total = jnp.sum(jnp.where(usable[:, None], gradients, 0), axis=0)
    return total / jnp.sum(usable, dtype=total.dtype)


def _min_norm(gradients: Array, usable: Array) -> Array:
    return min_norm_point(jnp.where(usable[:, None], gradients, _mean(gradients, usable)[None]))[0]


_COMBINATIONS = {"min_norm": _min_norm, "mean": _mean}


def _dimension(subspace: int | str | None, n: int) -> int:
    if isinstance(subspace, str):
        subspace = max(min(_AUTO_SUBSPACE, _MOST_BASIS_ENTRIES // n), _LEAST_AUTO_SUBSPACE)
    return n if subspace is None else min(subspace, n)


def _in_subspace(probes: Probes, x: Array, basis: Array, index: Array) -> Array:
    return x + probes.point(index) @ basis


def _read_argnums(argnums: Any) -> tuple[int, ...]:
    numbers = tuple(argnums) if isinstance(argnums, tuple | list) else (argnums,)
    if not numbers or any(type(number) is not int for number in numbers):
        raise TypeError(f"argnums must be an integer or a sequence of them, got {argnums!r}.")
    return numbers


def _positions(argnums: tuple[int, ...], count: int) -> list[int]:
    if not all(-count <= number < count for number in argnums):
        raise TypeError(f"argnums={argnums} is out of range for {count} positional arguments.")
    positions = [number % count for number in argnums]
    if len(set(positions)) < len(positions):
        raise ValueError(f"argnums={argnums} names an argument twice.")
    return positions


def value_and_discrete_grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    radius: ArrayLike | None = None,
    step: ArrayLike | None = None,
    directions: int = 1,
    combine: str = "min_norm",
    subspace: int | str | None = "auto",
    seed: ArrayLike = 0,
    chunk_size: int | None = None,
) -> Callable[..., Any]:
    """Like `jax.value_and_grad`, from the values of `fun` alone.

    A call takes `directions * (m + 1) + 2` evaluations, where m is the number of parameters or
    the dimension of the subspace. Its random directions are drawn from `seed`, the parameters and
    the data, so they are new whenever any of these is.

    >>> value, grad = value_and_discrete_grad(lambda x: jnp.abs(x).sum())(jnp.array([2.0, -1.0]))
    >>> float(value), grad.round(1).tolist()
    (3.0, [1.0, -1.0])

    Args:
        fun: A JAX function that returns a scalar, or `(scalar, aux)` with `has_aux=True`.
        argnums: Which positional arguments to differentiate. Leaves that are not floats get zeros.
        has_aux: As in `jax.value_and_grad`. The aux is that of the point itself.
        radius: The Euclidean distance from the point at which the gradients are taken. By default
            0.008 in float32 and 2e-5 in float64, times `max(1, max(abs(x)))`.
        step: How far a difference quotient moves a parameter. By default 7e-5 and 4e-10 times the
            same. A loss with plateaus or noise needs one wide enough to change it.
        directions: How many discrete gradients to take, each in its own direction.
        combine: "min_norm" for the shortest point of their hull, which runs along kinks and is
            near zero at a minimiser, or "mean". Those that are not finite are left out.
        subspace: The dimension of a random subspace in which to take them, which makes the result
            an unbiased but noisy estimate; None for the full space. "auto" is 256, which is the
            full space for up to 256 parameters, and falls to 32 for very many.
        seed: An integer or a JAX key.
        chunk_size: The most points to evaluate at once. The default bounds memory.
    """
    objective = Objective.of(fun, None, None, has_aux)
    numbers = _read_argnums(argnums)
    require_length("radius", radius)
    require_length("step", step)
    require_count("directions", directions)
    if combine not in list(_COMBINATIONS):
        raise ValueError(f"Unknown combine {combine!r}. Choose from {list(_COMBINATIONS)}.")
    if subspace is not None and subspace != "auto":
        require_count("subspace", subspace)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    seed = read_seed(seed)

    @solver_code
    def gradient(loss: TracedLoss, x: Array, width: float) -> Array:
        n = len(x)
        size = jnp.maximum(largest(x), 1)
        m = _dimension(subspace, n)
        key = random.fold(fingerprint([x, *loss.data]), seed)
        offset = width**0.5 * size if radius is None else radius
        take = functools.partial(
            sweep_gradients,
            directions=random.uniform(key, (directions, m), x.dtype),
            step=width * size if step is None else step,
        )
        if m == n:
            return combined(take(loss.at_probes, x, offset=offset))
        basis = random.signs(random.fold(key, -1), (m, n), x.dtype)
        slopes = take(
            lambda probes: loss.at(Partial(_in_subspace, probes, x, basis), probes.size),
            jnp.zeros(m, x.dtype),
            offset=offset / n**0.5,
        )
        return combined(slopes) @ basis / m

    def combined(gradients: Array) -> Array:
        if directions == 1:
            return gradients[0]
        return _COMBINATIONS[combine](gradients, jnp.all(jnp.isfinite(gradients), axis=1))

    @functools.wraps(fun, updated=())
    def value_and_grad(*args: PyTree, **kwargs: Any) -> tuple[Any, Any]:
        for name, data in (("args", args), ("kwargs", kwargs)):
            refuse_masked(name, data)
            refuse_narrowed(name, data)
        positions = _positions(numbers, len(args))
        chosen = tuple(args[i] for i in positions)
        check_leaves("An argument in argnums", chosen)
        chosen = read_params("The arguments in argnums", chosen)
        layout, x, rest = Layout.of(chosen)

        def scalar(x: Array) -> Any:
            given = dict(zip(positions, layout.unflatten(x, rest), strict=True))
            returned = fun(*(given.get(i, arg) for i, arg in enumerate(args)), **kwargs)
            return objective.split_aux(returned)[0]

        x = jnp.asarray(x)
        loss = TracedLoss.of(scalar, x, chunk_size)
        flat = gradient(loss, x, narrowest(float(layout.spacing().max())))
        grads = like_params(layout, layout.floats(flat), rest)
        with jax.default_matmul_precision("highest"):
            value = fun(*args, **kwargs)
        return value, grads[0] if isinstance(argnums, int) else grads

    return value_and_grad
