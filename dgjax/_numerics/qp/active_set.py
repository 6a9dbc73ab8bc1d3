"""Fully corrective Frank-Wolfe (Wolfe's active-set method).

Minimises |V'p|^2 / 2 + a'p over p >= 0 with e'p = 1. With e all ones that is the simplex; a row
with e = 0 is the multiplier of a hard linear constraint in the primal problem.

The rows in the support, each extended by the entry `lift * e`, are kept independent, and `factor`
maps them to an orthonormal set. A pivot updates it in O(n^2) and no Gram matrix is formed. Steps
start from true residuals and use exact line searches, so an inexact factor costs only pivots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike, DTypeLike

from dgjax._numerics.arrays import divide, least, norm, repeat, take

# Multiples of the machine epsilon below which a residual is rounding.
_ROUNDING = 4


class Quadratic(NamedTuple):
    vectors: Array  # V, (m, n)
    offsets: Array  # a, (m,); +inf masks a row, whose vector must still be finite
    mass: Array  # e, (m,)


class Support(NamedTuple):
    """The rows with positive weight, in a fixed number of slots."""

    rows: Array  # the row in each slot; -1 when empty
    weights: Array


class Basis(NamedTuple):
    """A support with its factorisation."""

    support: Support
    vectors: Array  # (slots, n), zero in empty slots
    factor: Array  # (slots, slots): columns follow slots, rows follow `live`
    live: Array  # which rows of the factor are in use
    lift: Array


class Solution(NamedTuple):
    basis: Basis
    point: Array  # V'p
    level: Array  # |V'p|^2 + a'p
    steepness: Array  # sum of p_i e_i |V_i|
    solved: Array
    pivots: Array


def empty_support(rows: int, n: int, dtype: DTypeLike) -> Support:
    """n + 1 independent rows, and a slot for the one that enters before another leaves."""
    slots = min(rows, n + 2)
    return Support(jnp.full(slots, -1, jnp.int32), jnp.zeros(slots, dtype))


def gather(values: Array, support: Support) -> Array:
    """The support's entries of a per-row array, zero in empty slots."""
    used = jnp.expand_dims(support.rows >= 0, range(1, values.ndim))
    return jnp.where(
        used, jnp.take(values, support.rows, 0, mode="clip"), jnp.zeros((), values.dtype)
    )


def scatter(support: Support, rows: int) -> Array:
    """The weight of every row."""
    chosen = np.arange(rows, dtype=np.int32)[:, None] == support.rows[None]
    return jnp.sum(jnp.where(chosen, support.weights[None], 0), axis=1)


def is_feasible(problem: Quadratic, support: Support) -> Array:
    unmasked = jnp.all(jnp.isfinite(gather(problem.offsets, support)))
    return unmasked & (gather(problem.mass, support) @ support.weights > 0)


def feasible_support(problem: Quadratic, support: Support) -> Support:
    """`support` if all its rows are still unmasked, else the best single row."""
    usable = is_feasible(problem, support)
    weights = support.weights / (gather(problem.mass, support) @ support.weights)
    costs = jnp.sum(problem.vectors**2, axis=1) / 2 + problem.offsets
    best = jnp.argmin(jnp.where(problem.mass > 0, costs, jnp.inf)).astype(jnp.int32)
    first = jnp.arange(len(support.rows)) == 0
    return Support(
        jnp.where(usable, support.rows, jnp.where(first, best, -1)),
        jnp.where(usable, weights, first.astype(weights.dtype)),
    )


def factorise(problem: Quadratic, support: Support) -> Basis:
    """Factor a feasible support from scratch, by QR so as not to square its condition number."""
    vectors, mass = gather(problem.vectors, support), gather(problem.mass, support)
    used = support.rows >= 0
    lengths = norm(vectors)
    lift = jnp.sum(support.weights * mass * lengths)
    lift = jnp.where(lift > 0, lift, 1.0)
    ridge = jnp.where(used, _ROUNDING * jnp.finfo(lift.dtype).eps * (lengths + lift * mass), 1.0)
    columns = jnp.concatenate([vectors, lift * mass[:, None], jnp.diag(ridge)], axis=1).T
    triangle = jnp.linalg.qr(columns, mode="raw")[0][:, : len(used)]
    factor = solve_triangular(triangle, jnp.diag(used.astype(lift.dtype)), lower=True)
    return Basis(support, vectors, factor, used, lift)


def single(problem: Quadratic, row: Array, slots: int) -> Basis:
    """The basis of one row, which needs no factorisation."""
    first = jnp.arange(slots) == 0
    vector = problem.vectors[row]
    mass = problem.mass[row]
    lift = jnp.where(norm(vector) > 0, norm(vector), 1)
    support = Support(jnp.where(first, row.astype(jnp.int32), -1), first.astype(mass.dtype) / mass)
    factor = jnp.where(first[:, None] & first[None], 1 / jnp.hypot(norm(vector), lift * mass), 0)
    return Basis(support, jnp.where(first[:, None], vector[None], 0), factor, first, lift)


def shear_factor(factor: Array, products: Array, length: Array) -> Array:
    """The factor after each vector v becomes v + (v.a) b, given the columns v.a and v.b, and |b|.

    The Gram matrix gains one outer product and loses another, so the factor is a rank-two update.
    """
    along, across = (factor @ products).T
    lost = divide(across, length)
    gained = length * along + lost
    grown = jnp.sqrt(1 + gained @ gained)
    first = -gained / (grown * (1 + grown))
    lost += first * (gained @ lost)
    shrunk = jnp.sqrt(jnp.maximum(1 - lost @ lost, jnp.finfo(length.dtype).eps))
    second = lost / (shrunk * (1 + shrunk))
    top, bottom = jnp.stack([gained, lost + gained * (lost @ first)]) @ factor
    return factor + jnp.outer(first, top) + jnp.outer(second, bottom)


def _dot(first: Array, second: Array) -> Array:
    """Along the last axis. Unlike `@`, it fuses with what makes its operands."""
    return jnp.sum(first * second, axis=-1)


class _Prices(NamedTuple):
    slopes: Array  # of the objective in each row's weight, less the level
    entering: Array  # the row that violates optimality most, or -1 if none does by enough


def _price(
    problem: Quadratic, lengths: Array, support: Support, point: Array, tol: ArrayLike
) -> _Prices:
    slopes = problem.vectors @ point + problem.offsets
    level, size = (_dot(support.weights, gather(v, support)) for v in (slopes, lengths))
    slopes -= level * problem.mass
    margin, row = least(slopes + jnp.finfo(point.dtype).eps * size * lengths)
    return _Prices(slopes, jnp.where(-margin > tol * abs(level), row, -1))


def _descend(
    problem: Quadratic, basis: Basis, point: Array, slopes: Array, due: Array
) -> tuple[Array, Array, Array]:
    """Move towards the best point of the support's affine hull until a weight reaches zero.

    Returns the weights, their point, and the blocking slot or -1.
    """
    weights = basis.support.weights
    slopes = gather(slopes, basis.support)
    mass = gather(problem.mass, basis.support)
    whitened, normal = basis.factor @ slopes, basis.factor @ mass
    move = (normal * divide(_dot(normal, whitened), _dot(normal, normal)) - whitened) @ basis.factor
    move -= weights * _dot(move, mass)
    shift = move @ basis.vectors
    gain = -_dot(move, slopes)
    # Newton's step has length one; a much longer one would only follow rounding errors.
    length = jnp.minimum(divide(gain, _dot(shift, shift), 1.0), 4.0)
    length = jnp.where(due & (gain > 0), length, 0.0)
    room, slot = least(jnp.where(move < 0, weights / -move, jnp.inf))
    blocked = room < length
    length = jnp.minimum(length, room)
    weights = jnp.maximum(weights + length * move, 0)
    return weights, point + length * shift, jnp.where(blocked, slot, -1)


def _exchange(problem: Quadratic, basis: Basis, leaving: Array, entering: Array) -> Basis:
    """Empty the `leaving` slot, or else give the `entering` row an empty one; -1 stands for none.

    Either is a rank-one update of the factor. A reflection takes the leaving slot's column onto
    one row, which retires. A Gram-Schmidt step gives the entering row a new one.
    """
    (index, weights), vectors, factor, live, lift = basis
    places = jnp.arange(len(index), dtype=jnp.int32)
    leaves = leaving >= 0
    state, slot = least(jnp.where(index == entering, -2, index))
    enters = ~leaves & (entering >= 0) & (state == -1)
    emptied = places == leaving
    filled = enters & (places == slot)

    column = take(factor, leaving, axis=1)
    _, row = least(jnp.where(leaves, -abs(column), live.astype(column.dtype)))
    column /= take(column, row)
    length = norm(column)
    changed = places == row
    mirror = column + jnp.where(changed, length, 0)

    vector = take(problem.vectors, entering)
    lifted = lift * take(problem.mass, entering)
    lifts = lift * gather(problem.mass, basis.support)
    combination = jnp.where(leaves, mirror, factor @ (vectors @ vector + lifts * lifted)) @ factor
    rounding = (_ROUNDING * jnp.finfo(vector.dtype).eps) ** 2
    remainder = jnp.sum((vector - combination @ vectors) ** 2 + rounding * vector**2)
    remainder += (lifted - _dot(combination, lifts)) ** 2 + rounding * lifted**2

    left = jnp.where(leaves, mirror, (changed & enters).astype(mirror.dtype))
    new_row = jnp.where(enters, jnp.where(filled, 1, -combination) * jax.lax.rsqrt(remainder), 0)
    right = jnp.where(leaves, combination / -(length * (length + 1)), new_row)
    cleared = (leaves & changed)[:, None] | emptied[None]
    return Basis(
        Support(
            jnp.where(emptied, -1, jnp.where(filled, entering, index)),
            jnp.where(emptied, 0, weights),
        ),
        jnp.where(emptied[:, None], 0, jnp.where(filled[:, None], vector[None], vectors)),
        jnp.where(cleared, 0, factor + jnp.outer(left, right)),
        jnp.where(changed & (leaves | enters), enters, live),
        lift,
    )


def solve(problem: Quadratic, basis: Basis, tol: ArrayLike, max_pivots: ArrayLike) -> Solution:
    """Pivot from a feasible basis until the duality gap is at most `tol` times the level.

    A pivot has no branch, since a GPU pays for every loop and a vmap takes both sides of any.
    """
    lengths = norm(problem.vectors)

    def pivot(loop: tuple[Solution, Array], due: Array) -> tuple[Solution, Array]:
        state, slopes = loop
        weights, point, leaving = _descend(problem, state.basis, state.point, slopes, due)
        support = Support(state.basis.support.rows, weights)
        slopes, entering = _price(problem, lengths, support, point, tol)
        entering = jnp.where(due, entering, -1)
        basis = _exchange(problem, state.basis._replace(support=support), leaving, entering)
        solved = jnp.where(due, (leaving < 0) & (entering < 0), state.solved)
        pivots = state.pivots + due.astype(jnp.int32)
        return state._replace(basis=basis, point=point, solved=solved, pivots=pivots), slopes

    point = basis.support.weights @ basis.vectors
    zero = jnp.zeros_like(basis.lift)
    start = Solution(basis, point, zero, zero, jnp.array(False), jnp.int32(0))
    slopes = _price(problem, lengths, basis.support, point, tol).slopes
    end, _ = repeat(lambda v: ~v[0].solved & (v[0].pivots < max_pivots), pivot, (start, slopes))
    index, weights = end.basis.support
    weights = weights / (weights @ gather(problem.mass, end.basis.support))
    level = end.point @ end.point + weights @ gather(problem.offsets, end.basis.support)
    steepness = weights @ gather(problem.mass * lengths, end.basis.support)
    basis = end.basis._replace(support=Support(index, weights))
    return end._replace(basis=basis, level=level, steepness=steepness)


def solve_from(
    problem: Quadratic, support: Support, tol: ArrayLike, max_pivots: ArrayLike
) -> Solution:
    """From an earlier support, as far as that is still feasible."""
    return solve(problem, factorise(problem, feasible_support(problem, support)), tol, max_pivots)
