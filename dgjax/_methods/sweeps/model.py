"""The merit as rows that are linear in the step, and the sizes that stand in for units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.sweeps.state import Penalty, Sample, Setting, State
from dgjax._numerics import outliers, terms
from dgjax._numerics.arrays import divide, largest
from dgjax._numerics.terms import Form, Rows, Term

_SIGNS = np.array([[1.0], [-1.0]])
# A smaller `tol` asks more of the value, but not of the constraints.
_TIGHTEST_FEASIBILITY = 1e-9


def _form_of_maximum(state: State, size: int) -> Form:
    """Each piece has a second row: its level if it is dormant, or else its other sign.

    Pieces that have never been negative are mostly absolute values. If they are not, that sign
    only keeps the step from promising a negative maximum.
    """
    assert state.differences.dormant is not None
    dormant, values = state.differences.dormant[:size], state.centre.values[:size]
    zeros = jnp.zeros_like(values)
    levels = jnp.where(dormant, values, jnp.where(state.unsigned, zeros, -jnp.inf))
    slopes = jnp.stack([zeros + 1, jnp.where(dormant, zeros, -1)])
    return Form([Term.maximum(slopes, jnp.stack([zeros, levels]), size, 2)], lambda values: values)


def fall(setting: Setting, state: State, values: Array, changes: Array, unsigned: Any) -> Array:
    """Of the merit, from the centre to these `values`. Their `changes` have more digits."""
    count, form, anchors = len(values) - setting.constraints, setting.form, state.trial.anchors
    before, after = state.centre.values[:count], values[:count]
    violations = (jnp.maximum(v[count:], 0) for v in (state.centre.values, values))
    relief = state.penalty.weights @ jnp.subtract(*violations)
    if form is None:
        tops = (jnp.where(unsigned & (v > -jnp.inf), abs(v), v).max() for v in (before, after))
        return jnp.subtract(*tops) + relief
    operands, moves = jax.jvp(form.operands, (before,), (changes[:count],))
    reached = jnp.where(anchors == operands, form.operands(after), anchors + moves)
    relief += 0 if form.rest is None else form.rest(before) - form.rest(after)
    return jnp.sum(terms.costs(form.terms, anchors) - terms.costs(form.terms, reached)) + relief


def subgradient(form: Form, values: Array) -> tuple[Array, Array]:
    """The rest's value and slopes. Those of a norm are NaN at zero, where zero will do."""
    assert form.rest is not None
    value, slopes = jax.value_and_grad(form.rest)(values)
    return value, jnp.where(jnp.isnan(slopes), 0, slopes)


class Model(NamedTuple):
    """The terms of f come first, then the constraints' and the bounds', where there are any."""

    form: Form
    values: Array  # that the form takes
    slopes: Array  # of those: (n, values)
    terms: list[Term]
    operands: Array
    jacobian: Array  # of those
    units: Array  # a typical multiplier of each row
    extent: Array  # the unit of each variable in the next two
    metric: Array  # in which a move that changes the rows by their own size has length sqrt(size)
    hessian: Array
    size: Array  # by which the merit may change over the extent of x
    variation: Array  # the same, without what a common offset of the rows has added to that extent
    influence: Array  # of each variable on the merit, if no changes cancelled
    weight: Array  # of all the rows in that
    magnitude: Array  # of the rows, with the same weights
    spread: Array  # the part of it that is not common to all
    at_origin: Array  # what it would be there
    anchors: (
        Array  # f's operands at the centre, with outliers pulled in as they are everywhere here
    )
    excess: Array  # by how much they were
    penalty: Penalty

    def of_values(self, setting: Setting, multipliers: Array, outliers_only: bool = False) -> Array:
        """From the rows' multipliers to the slope of the merit in each value."""
        per_operand, own = multipliers, len(self.anchors)
        if self.terms:
            rows = Rows.of(self.terms, self.operands)
            per_operand = rows.fold(rows.slopes * multipliers)
        if outliers_only:
            per_operand = jnp.pad(
                jnp.where(self.excess > 0, per_operand[:own], 0), (0, setting.constraints)
            )
        (slopes,) = jax.vjp(self.form.operands, self.values)[1](per_operand[:own])
        return jnp.concatenate([slopes, per_operand[own : own + setting.constraints]])


def _typical_multipliers(rows: Rows, changes: Array) -> Array:
    """`changes` are those of the rows over the extent of x."""
    eps, free = jnp.finfo(changes.dtype).eps, rows.lower < rows.upper
    sizes = jnp.abs(rows.values) + eps * changes
    means = {i: sizes[place].mean() for i, place in enumerate(rows.places)}
    units = jnp.minimum((rows.upper - rows.lower) / 2, divide(rows.by_term(means), rows.q, jnp.inf))
    shares = rows.by_term({g: 1 / (rows.terms[g].size * rows.terms[g].copies) for g in rows.groups})
    return jnp.where(free, jnp.where(shares > 0, jnp.minimum(units, shares), units), 0)


class _Weights(NamedTuple):
    """Of f's part of the model."""

    units: Array  # of each row
    weights: Array  # of each operand, and then of each value if there is a rest
    curvatures: Array  # likewise: those that the terms have far from any kink
    spread: Array  # of the rows about their kinks


def _weigh(form: Form, values: Array, operands: Array, changes: Array) -> _Weights:
    units = weights = curvatures = operands[:0]
    spread = jnp.zeros((), values.dtype)
    if form.terms:
        rows = Rows.of(form.terms, operands)
        units = _typical_multipliers(rows, rows.repeat(changes))
        fixed = jnp.where(rows.lower < rows.upper, 0, jnp.abs(rows.lower))
        weights = rows.fold((units + fixed) * jnp.abs(rows.slopes))
        curvatures = rows.fold(jnp.where(units > 0, divide(1, rows.q), 0))
        present = jnp.where(units > 0, rows.values, -jnp.inf)
        tops = rows.by_term({g: present[rows.places[g]].max() for g in rows.groups})
        spread = units @ jnp.abs(rows.values - tops)
    if form.rest is not None:
        typical = jnp.full_like(values, jnp.abs(subgradient(form, values)[1]).mean())
        weights = jnp.concatenate([weights, typical])
        curvatures = jnp.pad(curvatures, (0, len(values)))
    return _Weights(units, weights, curvatures, spread)


def linearise(setting: Setting, state: State) -> Model:
    """A second-order correction enters as a shift of the values."""
    count, extent = len(state.centre.values) - setting.constraints, state.extent(setting)
    values, constraints = jnp.split(state.heights, [count])
    slopes, of_constraints = jnp.split(state.differences.jacobian, [count], axis=1)
    form = _form_of_maximum(state, count) if setting.form is None else setting.form
    operands, push = jax.linearize(form.operands, values)
    jacobian, away = jax.vmap(push)(slopes), state.centre.x - setting.origin
    at_centre = operands if setting.form is None else form.operands(state.centre.values[:count])
    anchors = outliers.pulled_in(form.terms, at_centre, abs(away) @ abs(jacobian))
    excess = jnp.where(anchors == at_centre, 0, abs(at_centre - anchors))
    operands = jnp.where(excess > 0, anchors, operands)
    sizes = _weigh(form, values, operands, extent @ jnp.abs(jacobian))
    every, levels, weights = jacobian, operands, sizes.weights
    if form.rest is not None:
        every, levels = jnp.concatenate([jacobian, slopes], 1), jnp.concatenate([operands, values])
    magnitude, at_origin = (
        weights @ jnp.where(levels > -jnp.inf, jnp.abs(v), 0)
        for v in (levels, levels - away @ every)
    )
    influence, weight = jnp.abs(every) @ weights, weights.sum()
    hessian = state.curvature.over(extent)

    def change(spread: Array, shares: Array | float) -> Array:
        """At a smooth minimum f has no slope, and elsewhere it may be constant."""
        each = jnp.maximum(influence * extent * shares, jnp.diagonal(hessian) * shares**2)
        most = jnp.maximum(spread, largest(each))
        return jnp.where(most > 0, most, jnp.where(magnitude > 0, magnitude, 1))

    size, spread = change(sizes.spread, 1.0), sizes.spread
    if setting.form is None:  # the other sign of a piece is only a guess
        spread = values.max() - jnp.mean(values, where=values > -jnp.inf)
    variation = change(spread, jnp.minimum(jnp.maximum(abs(away), 1) / extent, 1))
    roots = jnp.where(
        sizes.curvatures > 0, jnp.sqrt(sizes.curvatures), weights * jnp.sqrt(len(weights) / size)
    )
    all_terms, units, penalty = list(form.terms), [sizes.units], state.penalty

    if setting.constraints:
        spreads = jnp.where(constraints > -jnp.inf, jnp.abs(constraints), 0)
        spreads = jnp.maximum(largest(of_constraints * extent[:, None], 0), spreads)
        natural = divide(size, spreads, 1)
        tol = jnp.maximum(setting.tol, max(10 * setting.eps, _TIGHTEST_FEASIBILITY))
        penalty = Penalty(penalty.boost, penalty.boost * natural, tol * spreads)
        all_terms.append(Term(1.0, 0.0, 0.0, penalty.weights, 0.0, setting.constraints))
        units.append(penalty.weights / 2)
        influence += jnp.abs(of_constraints) @ natural / setting.constraints
        operands = jnp.concatenate([operands, constraints])
        jacobian, every = (jnp.concatenate([j, of_constraints], 1) for j in (jacobian, every))
        roots = jnp.concatenate([roots, natural / jnp.sqrt(size)])

    every = every * extent[:, None] * roots[None]
    metric = jnp.einsum("im,jm->ij", every, every) + jnp.diag(setting.eps * size + 0 * extent)
    if setting.box is not None:
        x, (lower, upper) = state.centre.x, setting.box
        room = jnp.stack([upper - x, x - lower])
        # Otherwise a bound written as 1e300 would overflow. The trial is clipped in any case.
        near = room * setting.eps < extent[None]
        all_terms.append(
            Term(_SIGNS, jnp.where(near, -room, -jnp.inf), 0.0, np.inf, 0.0, len(x), 2)
        )
        reach = size / jnp.maximum(influence, setting.eps * size / extent)
        units.append(jnp.where(near, size / (len(weights) * room + reach[None]), 0).ravel())
        operands = jnp.concatenate([operands, 0 * x])
        jacobian = jnp.concatenate([jacobian, jnp.eye(len(x), dtype=x.dtype)], 1)
    return Model(
        form,
        values,
        slopes,
        all_terms,
        operands,
        jacobian,
        jnp.concatenate(units),
        extent,
        metric,
        hessian,
        size,
        variation,
        influence,
        jnp.where(weight > 0, weight, 1),
        magnitude,
        sizes.spread,
        at_origin,
        anchors,
        excess,
        penalty,
    )


def count_operands(setting: Setting, sample: Sample) -> int:
    if setting.form is None:
        return len(sample.values) - setting.constraints
    return sum(term.size for term in setting.form.terms)


def count_rows(setting: Setting, sample: Sample) -> int:
    own = 2 * (len(sample.values) - setting.constraints)
    if setting.form is not None:
        own = sum(term.size * term.copies for term in setting.form.terms)
    return own + setting.constraints + (0 if setting.box is None else 2 * len(sample.x))
