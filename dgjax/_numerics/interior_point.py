"""Mehrotra's (1992) predictor-corrector method for a quadratic plus blocks of linear rows:

    minimise over y:  g'y + y'Hy / 2 + sum rho(r + Jy),

where rho is a `Term`'s. A group has one more variable, its level, which is eliminated from the
normal equations. With slacks s from a multiplier u to its limits, and their duals z, the optimality
conditions are

    g + Hy + J'u = 0,    r + Jy - level - q u + z_lower - z_upper = 0,    s z = 0.

Every step takes one product J'WJ and one small solve, so the lanes of a `vmap` keep in step. What a
term shows without its numbers, such as having no curvature or no upper limit, costs nothing.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._numerics.arrays import divide, repeat, select
from dgjax._numerics.normal_equations import gram, solver, times
from dgjax._numerics.terms import Term

_MOST_STEPS = 60
# Of the way to the boundary: at least this, and nearly all of it once the steps are long.
_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999
# At the start, a row's dual exceeds its least value by this share of a typical row.
_PADDING = 0.3
# No step aims for less than this share of the gap that may be left.
_OF_GOAL = 0.5
# A constraint is weighed as if its multiplier lay within this share of its range from a limit.
_PROXIMAL = 0.01
_SIGNS = (1.0, -1.0)  # of the change in each slack, as u grows


def _total(parts: Iterable[Array]) -> Array:
    """The sum of some arrays, which adds no zero to them."""
    first, *others = parts
    return sum(others, first)


class Block(NamedTuple):
    """One term's rows. Arrays with an entry for each have the shape (copies, operands)."""

    term: Term
    rows: Array  # their values at y = 0; zero where one is absent
    units: Array  # a typical multiplier; zero where it is fixed at its lower limit
    jacobian: Array | None  # (variables, operands); None for the identity
    products: Array | None = None  # see `normal_equations.products`

    def each(self, field: ArrayLike) -> Array:
        return self.term.each(field, self.rows.dtype).reshape(self.rows.shape)

    def moved(self, y: Array) -> Array:
        """The change in the rows."""
        return (
            self.each(self.term.slopes) * (y if self.jacobian is None else y @ self.jacobian)[None]
        )

    def per_operand(self, per_row: Array, power: int = 1) -> Array:
        """The sum over each operand's copies, times this `power` of their slopes."""
        return _total(self.each(self.term.slopes) ** power * per_row)

    def gradient(self, u: Array) -> Array:
        """The transpose of `moved`."""
        slopes = self.per_operand(u)
        return slopes if self.jacobian is None else self.jacobian @ slopes

    @property
    def limits(self) -> list[Array]:
        """The lower ones, and the upper ones if there can be any."""
        return [self.each(v) for v in self.term[2 : 3 if self.term.is_one_sided else 4]]

    @property
    def sides(self) -> list[Array]:
        """For each of the `limits`, the rows whose multipliers must keep from it."""
        free = self.units > 0
        return [free if self.term.is_straight else free & jnp.isfinite(v) for v in self.limits]

    def pulling(self, rows: Array) -> Array:
        """An inequality pulls only where it is violated."""
        is_met = (rows < 0) & (self.each(self.term.lower) == 0)
        return jnp.where(is_met, 0, rows) if self.term.is_constraint else rows

    def heights(self, rows: Array, u: Array) -> Array:
        return rows if self.term.is_straight else rows - self.each(self.term.q) * u


class Problem(NamedTuple):
    blocks: list[Block]
    gradient: Array
    hessian: Array
    size: Array  # a typical change in the objective
    is_linear: bool  # the hessian only keeps the step finite
    refines: bool = False  # each step once more, against the rows themselves

    @property
    def free_rows(self) -> Array:
        """How many there are, but at least one."""
        counts = (jnp.sum(block.units > 0, dtype=self.size.dtype) for block in self.blocks)
        return jnp.maximum(_total(counts), 1)

    @property
    def first_weights(self) -> list[Array]:
        """Those on the central path, where each row has an equal share of the `size`."""
        stiffness = self.size / self.free_rows
        return [block.units * (block.units / stiffness) for block in self.blocks]


class _Rows(NamedTuple):
    """A block's part of an iterate, or of a step."""

    values: Array  # less the level, in a group
    u: Array
    slacks: list[Array]
    duals: list[Array]


class _Iterate(NamedTuple):
    y: Array
    rows: list[_Rows]
    complementarity: Array
    infeasibility: Array  # what the residuals may add to the gap
    value: Array  # of the Lagrangian
    steps: Array


class Solution(NamedTuple):
    y: Array
    multipliers: list[Array]
    binding: list[Array]  # the rows whose multipliers do not tend to their lower limit
    weights: list[Array]  # in the normal equations; large where a row is held at its kink


class Normal(NamedTuple):
    """The normal equations for some weights of the rows."""

    blocks: list[Block]
    weights: list[Array]
    matrix: Array
    borders: list[tuple[Array, Array] | None]  # of each group's level: its column and its corner

    @staticmethod
    def of(blocks: list[Block], weights: list[Array], hessian: Array) -> "Normal":
        matrix = hessian
        borders = list[Any]()
        for block, own in zip(blocks, weights, strict=True):
            folded = block.per_operand(own, 2)
            jacobian = block.jacobian
            matrix += (
                jnp.diag(folded) if jacobian is None else gram(jacobian, folded, block.products)
            )
            borders.append((block.gradient(own), own.sum()) if block.term.top else None)
        for column, corner in filter(None, borders):
            matrix -= jnp.outer(column, column / corner)
        return Normal(blocks, weights, matrix, borders)

    def moves(
        self, solve: Callable[[Array], Array], gradient: Array, u: list[Array]
    ) -> tuple[Array, list[Array]]:
        """The changes in y and in the rows at which `u`, moved by the weights, is stationary."""
        excess = [
            (own.sum() - 1) / border[1] if border else 0
            for border, own in zip(self.borders, u, strict=True)
        ]
        for block, own, border, over in zip(self.blocks, u, self.borders, excess, strict=True):
            gradient += block.gradient(own) - (border[0] * over if border else 0)
        dy = -solve(gradient)
        return dy, [
            block.moved(dy) - (over + (border[0] * dy).sum() / border[1] if border else 0)
            for block, border, over in zip(self.blocks, self.borders, excess, strict=True)
        ]


def _most(parts: Sequence[Sequence[Array]]) -> Array:
    """The largest entry of each block's arrays."""
    each = (functools.reduce(jnp.maximum, own).max() for own in parts)
    return functools.reduce(jnp.maximum, each)


def _complementarity(rows: list[_Rows]) -> Array:
    return _total(_total(map(jnp.multiply, own.slacks, own.duals)).sum() for own in rows)


def _moved(rows: list[_Rows], changes: list[_Rows], lengths: Sequence[Array]) -> list[_Rows]:
    """The multipliers and their slacks take the first of the `lengths`, and the others the last."""
    primal, dual = lengths
    return [
        _Rows(
            own.values + dual * change.values,
            own.u + primal * change.u,
            [s + primal * ds for s, ds in zip(own.slacks, change.slacks, strict=True)],
            [z + dual * dz for z, dz in zip(own.duals, change.duals, strict=True)],
        )
        for own, change in zip(rows, changes, strict=True)
    ]


def _reciprocals(block: Block, own: _Rows) -> list[Array]:
    """Of each slack times its dual. Division is slow, so these serve for both their inverses."""
    pairs = zip(block.sides, own.slacks, own.duals, strict=True)
    return [jnp.where(side, 1 / (s * z), 0) for side, s, z in pairs]


def _weights(block: Block, own: _Rows, reciprocals: list[Array]) -> Array:
    stiffness = _total(z * (z * p) for z, p in zip(own.duals, reciprocals, strict=True))
    stiffness += 0 if block.term.is_straight else block.each(block.term.q)
    if block.term.is_constraint and not block.term.is_one_sided:
        # The multiplier of an equality lies far from both its limits, and its weight would drown
        # all others. This proximal term on it fades with the gap.
        stiffness += own.slacks[0] * own.duals[0] / (_PROXIMAL * block.each(block.term.upper)) ** 2
    return jnp.where(block.units > 0, 1 / stiffness, 0)


def _step(problem: Problem, at: _Iterate, pairs: Array, goal: Array) -> tuple[_Iterate, Array]:
    """The next iterate, and whether rounding has left it sound. There are so many slack `pairs`."""
    blocks = problem.blocks
    reciprocals = list(map(_reciprocals, blocks, at.rows))
    weights = list(map(_weights, blocks, at.rows, reciprocals))
    normal = Normal.of(blocks, weights, problem.hessian)
    solve = solver(normal.matrix)
    # In a linear program the two halves of an iterate are independent, and so are their lengths.
    apart = problem.is_linear and all(block.term.is_straight for block in blocks)

    def newton(shares: list[list[Any]], passes: int) -> tuple[Array, list[_Rows], list[Array]]:
        """Towards these `shares` of each s z. Also gives the inverses of the longest steps."""
        dy = 0 * at.y
        de = [0 * own.u for own in at.rows]
        du = []
        for block, own, weight, share in zip(blocks, at.rows, weights, shares, strict=True):
            pushes = (sign * t * z for sign, t, z in zip(_SIGNS, share, own.duals, strict=False))
            du.append(weight * _total([block.heights(own.values, own.u), *pushes]))
        for again in range(passes):
            gradient = problem.gradient + times(problem.hessian, at.y + dy if again else at.y)
            u = [own.u + change for own, change in zip(at.rows, du, strict=True)]
            more_y, more_e = normal.moves(solve, gradient, u)
            du = [d + weight * e for d, weight, e in zip(du, weights, more_e, strict=True)]
            dy, de = (dy + more_y, [*map(jnp.add, de, more_e)]) if again else (more_y, more_e)
        changes, of_slacks, of_duals = [], [], []
        for block, own, p, t, e, u in zip(
            blocks, at.rows, reciprocals, shares, de, du, strict=True
        ):
            sides = range(len(p))
            ds = [_SIGNS[k] * u for k in sides]
            # These are the shares by which a whole step shrinks each slack and each dual.
            of_slacks.append([-ds[k] * (own.duals[k] * p[k]) for k in sides])
            of_duals.append([1 - (t[k] if t else 0) - of_slacks[-1][k] for k in sides])
            if not block.term.is_straight:
                ds = [jnp.where(side, d, 0) for side, d in zip(block.sides, ds, strict=True)]
            changes.append(_Rows(e, u, ds, [-own.duals[k] * of_duals[-1][k] for k in sides]))
        if apart:
            return dy, changes, [_most(of_slacks), _most(of_duals)]
        return dy, changes, [_most([a + b for a, b in zip(of_slacks, of_duals, strict=True)])] * 2

    _, guess, worst = newton([[] for _ in blocks], 1)
    left = _complementarity(_moved(at.rows, guess, [1 / jnp.maximum(v, 1) for v in worst]))
    progress = divide(left, at.complementarity)
    # Overshooting the goal would leave a few products tiny, and the next weights beyond the dtype.
    centring = jnp.maximum(progress**3 * at.complementarity, _OF_GOAL * goal) / pairs
    shares = [
        [(centring - ds * dz) * p for ds, dz, p in zip(own.slacks, own.duals, ps, strict=True)]
        for own, ps in zip(guess, reciprocals, strict=True)
    ]
    dy, changes, worst = newton(shares, 1 + problem.refines)
    fraction = jnp.clip(1 - progress, _LEAST_FRACTION, _MOST_FRACTION)
    primal, dual = (fraction / jnp.maximum(v, fraction) for v in worst)
    y = at.y + dual * dy
    rows = _moved(at.rows, changes, (primal, dual))
    complementarity = _complementarity(rows)
    infeasibility = (1 - jnp.minimum(primal, dual)) * at.infeasibility
    moved = _Iterate(
        y, rows, complementarity, infeasibility, _value(problem, y, rows), at.steps + 1
    )
    return moved, jnp.isfinite(complementarity)


def _value(problem: Problem, y: Array, rows: list[_Rows]) -> Array:
    """Wolfe's dual, which takes no product with the Jacobian."""
    pairs = zip(problem.blocks, rows, strict=True)
    of_rows = _total((own.u * block.heights(block.rows, own.u / 2)).sum() for block, own in pairs)
    return of_rows if problem.is_linear else of_rows - (y * times(problem.hessian, y)).sum() / 2


def _start(problem: Problem, first: Normal, solve: Callable[[Array], Array]) -> _Iterate:
    """At the least squares of the rows, with each multiplier well inside its limits."""
    blocks, u, pulls = problem.blocks, [], []
    for block, weight in zip(blocks, first.weights, strict=True):
        lower, upper = block.each(block.term.lower), block.each(block.term.upper)
        inside = jnp.clip(0, lower + block.units, upper - block.units)
        u.append(jnp.where(block.units > 0, inside, lower))
        pull = weight * block.pulling(block.rows)
        pulls.append(pull + block.units if block.term.top else pull)
    y, moves = first.moves(
        solve, 0 * problem.gradient if problem.is_linear else problem.gradient, pulls
    )
    values, spreads = [], []
    for block, move in zip(blocks, moves, strict=True):
        own = block.rows + move
        own -= jnp.where(block.units > 0, own, -jnp.inf).max() if block.term.top == 1 else 0
        values.append(own)
        spreads.append((block.units * abs(block.pulling(own))).sum())
    # Least squares may fit every row, and then says nothing of how far a quadratic lies from them.
    least = jnp.finfo(y.dtype).eps if problem.is_linear else 0.1
    spread = jnp.maximum(_total(spreads), least * problem.size)
    padding = _PADDING * spread / problem.free_rows
    rows = []
    for block, own, multipliers in zip(blocks, values, u, strict=True):
        heights = block.heights(own, multipliers)
        slacks = []
        duals = []
        for side, sign, limit in zip(block.sides, _SIGNS, block.limits, strict=False):
            slacks.append(jnp.where(side, sign * (multipliers - limit), 1))
            duals.append(jnp.where(side, jnp.maximum(-sign * heights, 0) + padding / slacks[-1], 0))
        rows.append(_Rows(own, multipliers, slacks, duals))
    return _Iterate(y, rows, _complementarity(rows), spread, _value(problem, y, rows), jnp.int32(0))


def solve(
    problem: Problem, first: Normal, inverse: Array, accuracy: Callable[[Array], Array]
) -> Solution:
    """Until the duality gap is under `accuracy(value)`, for about the least value.

    `first` has the `first_weights`, and `inverse` is that of its matrix. If rounding breaks a step
    down, the last sound iterate is the answer. So the caller must measure the gap for itself.
    """
    blocks, size, count = problem.blocks, problem.size, problem.free_rows
    pairs = _total(jnp.sum(side, dtype=size.dtype) for block in blocks for side in block.sides)

    def goes_on(at: _Iterate) -> Array:
        gap = at.complementarity + at.infeasibility
        return (gap > accuracy(at.value)) & (at.steps < _MOST_STEPS)

    def step(at: _Iterate, due: Array) -> _Iterate:
        moved, sound = _step(problem, at, jnp.maximum(pairs, 1), accuracy(at.value))
        return select(due & sound, moved, at._replace(steps=jnp.int32(_MOST_STEPS)))

    at = repeat(goes_on, step, _start(problem, first, functools.partial(times, inverse)))
    multipliers, binding, weights = [], [], []
    for block, own in zip(blocks, at.rows, strict=True):
        multipliers.append(own.u / own.u.sum() if block.term.top else own.u)
        shares = divide(own.slacks[0], block.units, jnp.inf)
        binding.append((shares * size >= own.duals[0] * block.units * count) & (block.units > 0))
        weights.append(_weights(block, own, _reciprocals(block, own)))
    return Solution(at.y, multipliers, binding, weights)
