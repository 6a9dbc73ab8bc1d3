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
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike, DTypeLike

from dgjax._numerics.arrays import divide, norm, when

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
    return jnp.where(used, values[jnp.maximum(support.rows, 0)], jnp.zeros((), values.dtype))


def scatter(support: Support, rows: int) -> Array:
    """The weight of every row."""
    weights = jnp.zeros(rows, support.weights.dtype)
    return weights.at[jnp.maximum(support.rows, 0)].add(support.weights)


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
    used, lengths = support.rows >= 0, norm(vectors)
    lift = jnp.sum(support.weights * mass * lengths)
    lift = jnp.where(lift > 0, lift, 1.0)
    ridge = jnp.where(used, _ROUNDING * jnp.finfo(lift.dtype).eps * (lengths + lift * mass), 1.0)
    columns = jnp.concatenate([vectors, lift * mass[:, None], jnp.diag(ridge)], axis=1).T
    triangle = jnp.linalg.qr(columns, mode="raw")[0][:, : len(used)]
    factor = solve_triangular(triangle, jnp.diag(used.astype(lift.dtype)), lower=True)
    return Basis(support, vectors, factor, used, lift)


def single(problem: Quadratic, row: Array, slots: int) -> Basis:
    """The basis of one row, which needs no factorisation."""
    first, vector, mass = jnp.arange(slots) == 0, problem.vectors[row], problem.mass[row]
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


def _enter(problem: Quadratic, basis: Basis, row: Array, wanted: Array) -> Basis:
    """Give `row` an empty slot, with weight zero: one Gram-Schmidt step."""
    index, weights = basis.support
    vector, lifted = problem.vectors[row], basis.lift * problem.mass[row]
    lifts = basis.lift * gather(problem.mass, basis.support)
    combination = (basis.factor @ (basis.vectors @ vector + lifts * lifted)) @ basis.factor
    remainder = jnp.sum((vector - combination @ basis.vectors) ** 2)
    remainder += (lifted - combination @ lifts) ** 2
    rounding = (_ROUNDING * jnp.finfo(vector.dtype).eps) ** 2 * (vector @ vector + lifted**2)
    slot, free = jnp.argmin(index), jnp.argmin(basis.live)
    here = jnp.arange(len(index)) == slot
    new_row = jnp.where(here, 1, -combination) * jax.lax.rsqrt(remainder + rounding)
    # An index past the end makes each update a no-op.
    slot, free = jnp.where(wanted, slot, len(index)), jnp.where(wanted, free, len(index))
    return Basis(
        Support(jnp.where(here & wanted, row, index), weights),
        basis.vectors.at[slot].set(vector, mode="drop"),
        basis.factor.at[free].set(new_row, mode="drop"),
        basis.live | (jnp.arange(len(index)) == free),
        basis.lift,
    )


def _leave(basis: Basis, slot: Array) -> Basis:
    """Empty a slot: reflect its column of the factor onto one row, and retire that row."""
    column = basis.factor[:, slot]
    positions = jnp.arange(len(column), dtype=jnp.int32)
    pivot = jnp.argmax(jnp.abs(column)).astype(jnp.int32)
    column = column / column[pivot]
    length = norm(column)
    mirror = column + jnp.where(positions == pivot, length, 0)
    factor = basis.factor - jnp.outer(mirror, mirror @ basis.factor / (length * (length + 1)))
    stays = positions != slot
    return Basis(
        Support(
            jnp.where(stays, basis.support.rows, -1), jnp.where(stays, basis.support.weights, 0)
        ),
        basis.vectors.at[slot].set(0),
        factor.at[pivot].set(0).at[:, slot].set(0),
        basis.live & (positions != pivot),
        basis.lift,
    )


def _descend(problem: Quadratic, basis: Basis, point: Array) -> tuple[Array, Array, Array]:
    """Move towards the best point of the support's affine hull until a weight reaches zero.

    Returns the weights, their point, and the blocking slot or -1.
    """
    weights, mass = basis.support.weights, gather(problem.mass, basis.support)
    slopes = basis.vectors @ point + gather(problem.offsets, basis.support)
    slopes -= (weights @ slopes) * mass
    whitened, normal = basis.factor @ slopes, basis.factor @ mass
    move = (normal * divide(normal @ whitened, normal @ normal) - whitened) @ basis.factor
    move -= weights * (move @ mass)
    shift = move @ basis.vectors
    gain = -(move @ slopes)
    # Newton's step has length one; a much longer one would only follow rounding errors.
    length = jnp.where(gain > 0, jnp.minimum(divide(gain, shift @ shift, 1.0), 4.0), 0.0)
    room = jnp.where(move < 0, weights / -move, jnp.inf)
    slot = jnp.argmin(room).astype(jnp.int32)
    blocked = room[slot] < length
    length = jnp.minimum(length, room[slot])
    weights = jnp.maximum(weights + length * move, 0)
    return weights, point + length * shift, jnp.where(blocked, slot, -1)


def solve(problem: Quadratic, basis: Basis, tol: ArrayLike, max_pivots: ArrayLike) -> Solution:
    """Pivot from a feasible basis until the duality gap is at most `tol` times the level."""
    eps = jnp.finfo(basis.lift.dtype).eps
    lengths = norm(problem.vectors)

    def price(state: Solution) -> Solution:
        support = state.basis.support
        slopes = problem.vectors @ state.point + problem.offsets
        level = support.weights @ gather(slopes, support)
        rounding = eps * lengths * (support.weights @ gather(lengths, support))
        violations = level * problem.mass - slopes - rounding
        row = jnp.argmax(violations).astype(jnp.int32)
        solved = ~(violations[row] > tol * jnp.abs(level))
        wanted = ~solved & jnp.all(support.rows != row) & jnp.any(support.rows < 0)
        basis = _enter(problem, state.basis, row, wanted)
        return state._replace(basis=basis, level=level, solved=solved)

    def pivot(state: Solution) -> Solution:
        weights, point, slot = _descend(problem, state.basis, state.point)
        basis = state.basis._replace(support=Support(state.basis.support.rows, weights))
        state = state._replace(basis=basis, point=point, pivots=state.pivots + 1)
        basis = when(slot >= 0, lambda basis: _leave(basis, slot), state.basis)
        return when(slot < 0, price, state._replace(basis=basis))

    point = basis.support.weights @ basis.vectors
    zero = jnp.zeros_like(basis.lift)
    start = Solution(basis, point, zero, zero, jnp.array(False), jnp.int32(0))
    end = jax.lax.while_loop(lambda s: ~s.solved & (s.pivots < max_pivots), pivot, start)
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
