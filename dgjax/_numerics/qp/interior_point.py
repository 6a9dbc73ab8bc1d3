"""An interior-point method (Mehrotra, 1992; Gondzio, 1996), to find a large QP's support.

Pivots take some 5n passes over memory to get there, and this a dozen matrix products. With the rows
G = (V, -e) and z = (V'p, level), it drives the slacks s = Gz + a and the weights p to s p = 0.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from dgjax._numerics.arrays import norm, select, when
from dgjax._numerics.qp import active_set
from dgjax._numerics.qp.active_set import Basis, Quadratic, Solution, Support

_MOST_ITERATIONS = 40
# A step goes this share of the way to the boundary.
_DAMPING = 0.99
# Each factorisation serves so many, of which the last keep the products within a spread.
_DIRECTIONS, _SPREAD = 4, 10.0
# The normal matrix is built from blocks, so that masked rows and its upper half are left out.
_ROW_BLOCKS, _COLUMN_BLOCKS = 4, 3
# A warm start gets one pivot for so many columns, which costs a tenth of this method.
_COLUMNS_PER_PIVOT = 16


class _Iterate(NamedTuple):
    z: Array
    slacks: Array
    weights: Array
    iterations: Array
    done: Array


class _Direction(NamedTuple):
    products: Array
    way: Array  # of z
    moved: Array  # the slacks
    shifted: Array  # the weights
    lengths: Array  # of the primal and the dual step


def _normal_matrix(columns: Array, scales: Array, live: Array) -> Array:
    """The lower half of G' diag(scales) G from G', of which only the first `live` rows count."""
    n, size = len(columns), len(scales) // _ROW_BLOCKS
    spans = list(pairwise(n * block // _COLUMN_BLOCKS for block in range(_COLUMN_BLOCKS + 1)))

    def add(block: Array, strips: list[Array]) -> list[Array]:
        part, own = (
            jax.lax.dynamic_slice_in_dim(v, block * size, size, 1) for v in (columns, scales[None])
        )
        return [
            strip + (part[first:last] * own) @ part[:last].T
            for strip, (first, last) in zip(strips, spans, strict=True)
        ]

    strips = [jnp.zeros((last - first, last), scales.dtype) for first, last in spans]
    strips = jax.lax.fori_loop(jnp.int32(0), -(-live // size), add, strips)
    return jnp.concatenate([jnp.pad(s, ((0, 0), (0, n - s.shape[1]))) for s in strips])


def _unmasked_first(problem: Quadratic) -> tuple[Quadratic, Array]:
    """In whole blocks of rows. Also returns the place of each row."""
    live = problem.offsets < jnp.inf
    size = len(live) + -len(live) % _ROW_BLOCKS
    places = jnp.where(live, jnp.cumsum(live, dtype=jnp.int32) - 1, size)
    rows = jnp.arange(len(live), dtype=jnp.int32)
    order = jnp.full(size, len(live), jnp.int32).at[places].set(rows, mode="drop")
    blank = zip(problem, (0, jnp.inf, 0), strict=True)
    return Quadratic(*(v.at[order].get(mode="fill", fill_value=fill) for v, fill in blank)), places


def _weights(problem: Quadratic) -> tuple[Array, Array]:
    """Nearly optimal ones, and which of them are not on their way to zero."""
    vectors, offsets, mass = problem
    n, eps, live = vectors.shape[1], float(jnp.finfo(mass.dtype).eps), offsets < jnp.inf
    count, weighs = jnp.sum(live, dtype=jnp.int32), mass > 0
    columns = jnp.concatenate([vectors.T, -mass[None]])
    lowest = jnp.min(jnp.where(weighs, offsets, jnp.inf))
    offsets, curved = jnp.where(live, offsets - lowest * mass, 1), jnp.arange(n + 1) < n

    def residual(z: Array, weights: Array) -> Array:
        return columns @ weights - jnp.where(curved, z, -1)

    def step(now: _Iterate) -> _Iterate:
        z, slacks, weights, *_ = now
        dual = residual(z, weights)
        primal, gap = jnp.where(live, z @ columns + offsets - slacks, 0), weights @ slacks
        matrix = _normal_matrix(columns, weights / slacks, count)
        matrix += jnp.diag(curved.astype(gap.dtype) + 10 * eps * jnp.diagonal(matrix))
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

        def direction(products: Array) -> _Direction:
            """Newton's, towards these `products` of the slacks and the weights."""
            pull = (products - weights * (slacks + primal)) / slacks
            way = cho_solve((factor, True), dual + columns @ pull)
            moved = way @ columns + primal
            shifted = pull - weights / slacks * (moved - primal)
            rates = jnp.where(live[None], -jnp.stack([moved / slacks, shifted / weights]), 0)
            lengths = _DAMPING / jnp.maximum(jnp.max(rates, axis=1), _DAMPING)
            return _Direction(products, way, moved, shifted, lengths)

        def products_after(last: _Direction, lengths: Array) -> Array:
            return (slacks + lengths[0] * last.moved) * (weights + lengths[1] * last.shifted)

        def correct(number: Array, held: tuple[_Direction, Array]) -> tuple[_Direction, Array]:
            """The predictor aims for no gap, and then come Mehrotra's and Gondzio's correctors."""
            last, mean = held
            left = jnp.sum(products_after(last, last.lengths)) / gap
            mean = jnp.where(number == 1, left**3 * gap / count.astype(gap.dtype), mean)
            hoped = products_after(last, jnp.minimum(1.5 * last.lengths + 0.15, 1))
            centring = jnp.clip(hoped, mean / _SPREAD, mean * _SPREAD) - hoped
            centred = last.products + jnp.maximum(centring, -_SPREAD * mean)
            wanted = jnp.where(number < 2, mean - last.moved * last.shifted, centred)
            new = direction(jnp.where(live, wanted, 0))
            return select((number < 2) | (new.lengths.sum() > last.lengths.sum()), new, last), mean

        nothing = _Direction(0 * slacks, 0 * z, 0 * slacks, 0 * slacks, jnp.zeros(2, gap.dtype))
        _, way, moved, shifted, lengths = jax.lax.fori_loop(
            0, _DIRECTIONS, correct, (nothing, 0 * gap)
        )[0]
        z, slacks = z + lengths[0] * way, slacks + lengths[0] * moved
        weights += lengths[1] * shifted
        error = weights @ slacks + norm(residual(z, weights)[:n]) ** 2
        done = error < eps**0.4 * (jnp.abs(z[n]) + jnp.abs(lowest))
        following = _Iterate(z, slacks, weights, now.iterations + 1, done)
        return select(jnp.isfinite(error), following, now._replace(done=jnp.array(True)))

    alone = jnp.min(jnp.where(weighs, jnp.sum(vectors**2, axis=1) + offsets, jnp.inf))
    typical = jnp.mean(jnp.sqrt(jnp.abs(offsets)), where=weighs) ** 2
    level = jnp.minimum(alone, typical + eps**0.5 * alone)
    slacks = jnp.maximum(offsets, 0) + level
    weights = jnp.where(live, 1 / slacks, 0)
    start = _Iterate(
        jnp.where(curved, 0, -level), slacks, weights / (weights @ mass), jnp.int32(0), ~(level > 0)
    )
    end = jax.lax.while_loop(lambda s: ~s.done & (s.iterations < _MOST_ITERATIONS), step, start)
    return end.weights, end.weights * (jnp.abs(end.z[n]) + jnp.abs(lowest)) > end.slacks


def _support(problem: Quadratic, slots: int) -> Support:
    """Flat rows can share the weight in any way, so only the heaviest is taken."""
    packed, places = _unmasked_first(problem)
    weights, stays = (v.at[places].get(mode="fill", fill_value=0) for v in _weights(packed))
    forces = jnp.where(stays, weights * norm(problem.vectors), 0)
    heaviest = jnp.arange(len(weights)) == jnp.argmax(weights * problem.mass)
    rows = jax.lax.top_k(jnp.where(heaviest, jnp.inf, forces).astype(jnp.float32), slots)[1]
    used = (heaviest | (forces > 0))[rows] & (jnp.arange(slots) < slots - 1)
    weights = jnp.where(used, weights[rows], 0)
    missing = jnp.maximum(1 - weights @ problem.mass[rows], 0)
    return Support(jnp.where(used, rows, -1), weights + jnp.where(heaviest[rows], missing, 0))


def _dependent(basis: Basis) -> Array:
    """Which rows of a new basis lie in the span of earlier ones, as repeated data makes them."""
    sizes = jnp.abs(jnp.diagonal(basis.factor)) * (norm(basis.vectors) + basis.lift)
    return sizes > jnp.finfo(sizes.dtype).eps ** -0.75


def solve(problem: Quadratic, support: Support, tol: float, max_pivots: Array | int) -> Solution:
    """As `active_set.solve_from`, by up to three attempts.

    The first has a few pivots. The second starts from an interior point, and the third from that
    without its dependent rows, which would spoil the factor.
    """
    few = problem.vectors.shape[1] // _COLUMNS_PER_PIVOT

    def attempt(number: Array, start: Support) -> tuple[Solution, Support]:
        start = when(number == 1, lambda held: _support(problem, len(held.rows)), start)
        basis = active_set.factorise(problem, active_set.feasible_support(problem, start))
        dropped, (rows, weights) = _dependent(basis) & (number == 1), basis.support
        most = jnp.where(number == 0, jnp.minimum(few, max_pivots), max_pivots)
        found = active_set.solve(problem, basis, tol, jnp.where(jnp.any(dropped), 0, most))
        kept = Support(jnp.where(dropped, -1, rows), jnp.where(dropped, 0, weights))
        return found, select(jnp.any(dropped), kept, found.basis.support)

    first, attempts = jnp.int32(0), jnp.where(max_pivots > few, 3, 1)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first, support)[0])
    return jax.lax.while_loop(
        lambda loop: (loop[0] < attempts) & ~loop[1].solved,
        lambda loop: (loop[0] + 1, *attempt(loop[0], loop[2])),
        (first, blank, support),
    )[1]
