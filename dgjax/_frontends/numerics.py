"""`discrete_gradients` and `min_norm_point`: the paper's two building blocks, on their own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dgjax._frontends import options
from dgjax._numerics.arrays import divide, largest, norm
from dgjax._numerics.discrete_gradient import sweep_ends, with_secant
from dgjax._numerics.probes import Probes
from dgjax._numerics.qp.min_norm import DEFAULT_SOLVER, min_norm, require_solver
from dgjax._problem.limits import require_count
from dgjax._problem.pytrees import is_traced
from dgjax._run.compiling import solver_code
from dgjax._training.traced_loss import TracedLoss
from dgjax._types import PyTree

# Powers of the machine epsilon: a step that rises above rounding, and an offset far longer.
_STEP_POWER = 0.6
_OFFSET_POWER = 1 / 3
# The relative duality gap, likewise: 4e-11 in float64 and 2e-5 in float32.
_GAP_POWER = 2 / 3
# The cap is far above what the active-set method needs, and ends the others' slow tails.
_LEAST_ITERATIONS = 10_000
_ITERATIONS_PER_VECTOR = 20


def discrete_gradients(
    fun: Callable[..., Any],
    x: ArrayLike,
    directions: ArrayLike,
    args: PyTree = (),
    *,
    offset: ArrayLike | None = None,
    step: ArrayLike | None = None,
    chunk_size: int | None = None,
) -> Array:
    """Approximate subgradients of `fun(x, *args)`, one for each direction, from values alone.

    For a unit direction u, move off any kink to `x + offset * u` and take difference quotients
    there, one coordinate after another. The component in which u is largest is then set so that
    `fun(x + offset * u) - fun(x) == offset * g @ u`. This costs k * (n + 1) + 1 evaluations, and
    works under `jit` and `vmap`.

    >>> g = discrete_gradients(lambda x: jnp.abs(x).sum(), jnp.zeros(2), [[1, 2], [-2, 1]])
    >>> g.round(2).tolist()
    [[1.0, 1.0], [-1.0, 1.0]]

    Args:
        fun: A JAX function that returns a scalar.
        x: Shape (n,).
        directions: Shape (k, n). Their lengths do not matter, but none may be zero.
        args: Further arguments of `fun`.
        offset: The paper's lambda. By default `eps ** (1/3) * max(1, max(abs(x)))`, for the
            machine epsilon of x.
        step: The paper's z, which should be far below `offset`. By default the same with
            `eps ** 0.6`. Each coordinate steps with the sign that u has in it.
        chunk_size: The most points to evaluate at once. The default bounds memory.

    Returns:
        Shape (k, n), in the dtype of x. A row that met a non-finite value is not finite.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}.")
    x = _read_array("x", x, "n")
    directions = _read_array("directions", directions, "k", "n")
    if directions.shape[1] != len(x):
        raise ValueError(f"directions must have shape (k, {len(x)}), got {directions.shape}.")
    if not is_traced(directions) and not np.asarray(directions).any(axis=1).all():
        raise ValueError("directions must not have a row of zeros.")
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    offset, step = _read_length("offset", offset, x.dtype), _read_length("step", step, x.dtype)
    args = options.read_args(args)
    loss = TracedLoss.of(lambda point: fun(point, *args), x, chunk_size)
    return sweep_gradients(loss.at_probes, x, directions, offset, step)


@solver_code
def sweep_gradients(
    values_at: Callable[[Probes], Array], x: Array, directions: Array, offset: Any, step: Any
) -> Array:
    """`discrete_gradients`, for arguments that have been checked."""
    eps = float(jnp.finfo(x.dtype).eps)
    size = jnp.maximum(largest(x), 1)
    offset = eps**_OFFSET_POWER * size if offset is None else jnp.asarray(offset, x.dtype)
    step = eps**_STEP_POWER * size if step is None else jnp.asarray(step, x.dtype)
    units = divide(directions, largest(directions, axis=1)[:, None])
    units = (units / norm(units)[:, None]).astype(x.dtype)
    bases = x[None] + offset * units
    ends = sweep_ends(bases, jnp.copysign(step, units), eps)
    # With x a constant, XLA would rewrite (x + step) - x as step, which is not the step taken.
    probes = Probes(*jax.lax.optimization_barrier((bases, ends, x[None])))
    values = values_at(probes)
    swept, at_x = probes.split(values)
    return with_secant(probes.quotients(values), probes.bases - probes.trials, swept[:, 0] - at_x)


def min_norm_point(vectors: ArrayLike, solver: str = DEFAULT_SOLVER) -> tuple[Array, Array]:
    """The point of least norm in the convex hull of some vectors. Works under `jit` and `vmap`.

    >>> point, weights = min_norm_point([[1.0, 1.0], [1.0, -3.0], [5.0, 0.0]])
    >>> round(float(point[0]), 3), weights.round(2).tolist()
    (1.0, [0.75, 0.25, 0.0])

    Args:
        vectors: Shape (m, n). They may repeat, be zero, or differ wildly in size.
        solver: "fully_corrective" (Wolfe's active-set method), "pairwise_frank_wolfe" or
            "projected_gradient" (accelerated). The last two factor no matrix, but on an
            ill-conditioned hull they can stop short, after max(10000, 20 m) iterations.

    Returns:
        The point, and weights on the simplex with `point == weights @ vectors`. Both are NaN if
        traced vectors are not finite.
    """
    require_solver("solver", solver)
    return _min_norm_point(_read_array("vectors", vectors, "m", "n"), solver)


@solver_code
@functools.partial(jax.jit, static_argnums=1)
def _min_norm_point(vectors: Array, solver: str) -> tuple[Array, Array]:
    rows = len(vectors)
    finite = jnp.all(jnp.isfinite(vectors))
    point, weights, *_ = min_norm(
        vectors,
        jnp.full(rows, finite),
        jnp.zeros(rows, vectors.dtype),
        solver=solver,
        tol=float(jnp.finfo(vectors.dtype).eps) ** _GAP_POWER,
        cap=max(_LEAST_ITERATIONS, _ITERATIONS_PER_VECTOR * rows),
    )
    return jnp.where(finite, point, jnp.nan), jnp.where(finite, weights, jnp.nan)


def _read_array(name: str, value: object, *axes: str) -> Array:
    """A non-empty array of float32 or float64, which is finite unless it is traced."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, got {value!r:.80}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}.")
    if array.ndim != len(axes) or not array.size:
        wanted = f"a non-empty array of shape ({', '.join(axes)})" if axes else "a scalar"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    elif array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def _read_length(name: str, value: object, dtype: DTypeLike) -> Array | None:
    if value is None:
        return None
    length = _read_array(name, value).astype(dtype)
    if not is_traced(length) and not 0 < float(length) < np.inf:
        raise ValueError(f"{name} must be positive and finite in {length.dtype}, got {value!r}.")
    return length
