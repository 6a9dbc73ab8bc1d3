"""The point of least norm in a convex hull, by any of the three solvers.

The solvers see the rows at unit length, and the lengths go into the constraint instead: with
e = shortest / length, the weights q of the unit rows satisfy e'q = 1, and p = e * q. So no length
is ever squared, and rows of very different sizes do not spoil the conditioning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from dgjax._numerics.arrays import divide, largest, norm, when
from dgjax._numerics.qp import active_set, first_order
from dgjax._numerics.qp.active_set import Basis, Quadratic, Support

# Orders of magnitude, base e, by which the shortest row may change before a basis is rebuilt.
_MOST_DRIFT = 4.0


class MinNorm(NamedTuple):
    point: Array
    weights: Array
    iterations: Array
    basis: Basis | None


def _fully_corrective(
    problem: Quadratic, weights: Array, tol: float, cap: int
) -> tuple[Array, Array]:
    m, n = problem.vectors.shape
    slots = len(active_set.empty_support(m, n, weights.dtype).weights)
    held, rows = jax.lax.top_k(weights, slots)
    solution = active_set.solve_from(
        problem, Support(jnp.where(held > 0, rows, -1), held), tol, cap
    )
    return active_set.scatter(solution.basis.support, len(weights)), solution.pivots


SOLVERS: dict[str, Callable[[Quadratic, Array, float, int], tuple[Array, Array]]] = {
    "fully_corrective": _fully_corrective,
    "pairwise_frank_wolfe": first_order.pairwise_frank_wolfe,
    "projected_gradient": first_order.projected_gradient,
}
# The most accurate, and the fastest on most hulls, in `python -m benchmarks.qp`.
DEFAULT_SOLVER = "fully_corrective"


def blank_basis(rows: int, n: int, dtype: DTypeLike) -> Basis:
    support = active_set.empty_support(rows, n, dtype)
    slots = len(support.rows)
    zeros = jnp.zeros((slots, max(slots, n)), dtype)
    return Basis(support, zeros[:, :n], zeros[:, :slots], jnp.zeros(slots, bool), zeros[0, 0])


def _continue(
    problem: Quadratic, weights: Array, basis: Basis, shortest: Array, tol: float, cap: int
) -> tuple[Array, Array, Basis]:
    """The fully corrective solver from its last basis, if those rows are still there.

    Between solves the lift is stored times the shortest length, so that `lift * mass` holds still.
    """
    support = basis.support._replace(weights=active_set.gather(weights, basis.support))
    basis = basis._replace(support=support, lift=basis.lift / shortest)
    intact = jnp.all(basis.vectors == active_set.gather(problem.vectors, support))
    intact &= active_set.is_feasible(problem, support) & (abs(jnp.log(basis.lift)) < _MOST_DRIFT)
    intact &= jnp.sum(support.weights > 0) == jnp.sum(weights > 0)
    row = jnp.argmax(jnp.where(problem.offsets == 0, problem.mass, 0))
    basis = when(~intact, lambda _: active_set.single(problem, row, len(support.rows)), basis)
    solution = active_set.solve(problem, basis, tol, cap)
    found = active_set.scatter(solution.basis.support, len(weights))
    return found, solution.pivots, solution.basis._replace(lift=basis.lift * shortest)


def require_solver(argument: str, solver: object) -> None:
    if not isinstance(solver, str):
        raise TypeError(f"{argument} must be one of {list(SOLVERS)}, got {solver!r:.80}.")
    if solver not in SOLVERS:
        raise ValueError(f"Unknown {argument} {solver!r}. Choose from {list(SOLVERS)}.")


def min_norm(
    vectors: Array,
    live: Array,
    start: Array,
    *,
    solver: str,
    tol: float,
    cap: int,
    basis: Basis | None = None,
) -> MinNorm:
    """Solve over the `live` rows, until the relative duality gap is `tol` or for `cap` iterations.

    `start` holds the weights of an earlier solve, or zeros; that solve's `basis` saves the fully
    corrective solver an O(n^3) factorisation. The answer is never longer than the
    shortest row. With no live row, every weight is zero.
    """
    vectors = jnp.where(live[:, None], vectors, 0)
    peaks = largest(vectors, axis=1)
    shapes = divide(vectors, peaks[:, None])
    units = divide(shapes, norm(shapes)[:, None])
    lengths = jnp.where(live, peaks * (norm(shapes) / vectors.shape[1] ** 0.5), jnp.inf)
    is_shortest = jnp.arange(len(lengths)) == jnp.argmin(lengths)
    ratios = jnp.where(is_shortest, 1, jnp.where(live, divide(jnp.min(lengths), lengths, 1), 0))
    # A smaller share of the constraint is lost in rounding anyway, and its square would underflow.
    mass = jnp.maximum(ratios, jnp.finfo(ratios.dtype).eps ** 2)
    offsets = jnp.where(live | is_shortest, jnp.zeros_like(mass), jnp.inf)

    start = jnp.where(live, start, 0)
    warm = start / (jnp.sum(start) * mass)
    warm = jnp.where(norm(warm @ units) < norm(units[jnp.argmin(lengths)]), warm, 0)
    cold = is_shortest.astype(mass.dtype)
    first = jnp.where(jnp.any(warm > 0), warm, cold)
    problem = Quadratic(units, offsets, mass)
    if basis is None:
        found, iterations = SOLVERS[solver](problem, first, tol, cap)
    else:
        found, iterations, basis = _continue(problem, first, basis, jnp.min(lengths), tol, cap)

    found = jnp.where(norm(found @ units) <= norm(first @ units), found, first)
    weights = jnp.where(live, found * ratios / (found @ ratios), 0)
    return MinNorm(weights @ vectors, weights, iterations, basis)
