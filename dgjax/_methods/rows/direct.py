"""Affine rows with kinks, squares, constraints or bounds: the model is f, so one solve ends it.

The solution comes with a lower bound on f. The value at the solution must then meet that bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows import judging, model, step
from dgjax._methods.rows.duals import Duals
from dgjax._methods.rows.setting import Setting
from dgjax._numerics.arrays import safe_norm
from dgjax._numerics.terms import Sample
from dgjax._phase.certificate import Certificate
from dgjax._status import Status


class Solved(NamedTuple):
    x: Array
    bound: Array  # the total that x should have
    imbalance: Array
    is_plain: Array  # nothing about the rows calls for care
    certificate: Certificate  # which still lacks the value at x
    duals: Duals  # whose gap is still only the rounding of that bound


def solve(setting: Setting, sample: Sample) -> Solved:
    """One subproblem from x0, with all that is known of its solution before f is evaluated."""
    start = model.build(setting, sample, 0.0)
    rows = step.solve_rows(
        setting, start, step.blocks(setting, start, step.FIRST_BOOST), start.hessian
    )
    x = step.target_of(setting, start, rows)
    y = rows.solution.y
    bound = rows.lagrangian() + setting.loss.offset
    gradient = rows.gradient()
    of_smooth = spread = jnp.zeros_like(bound)
    # The quadratic would give these too, but with the rounding of f at x0.
    for term, operands, jacobian in zip(
        setting.loss.smooth, sample.operands.smooth, sample.jacobians.smooth, strict=True
    ):
        moved = operands + y @ jacobian
        own = model.derivatives(term, moved, 0.0)
        of_smooth = of_smooth + own.costs.sum()
        gradient = gradient + jacobian @ own.slopes
        spread += own.spread(moved)
    bound += of_smooth
    ended = start._replace(
        total=bound, of_smooth=of_smooth, spread=spread, data=start.variation(abs(x))
    )
    scale = judging.scale(setting, ended, x, rows, rows.values)
    certificate = judging.certificate(
        setting, ended, x, scale, abs(start.total - bound), rows.inflation
    )
    # Beside the fall from a far start, any small value would pass for an exact fit.
    certificate = certificate._replace(fall=0 * bound)
    # The rows at the solution have kept the rounding of those at x0.
    pairs = zip(rows.problem.blocks, rows.solution.multipliers, strict=True)
    inherited: Any = setting.eps * sum(safe_norm((u * own.rows).ravel()) for own, u in pairs)
    imbalance = rows.imbalance(gradient, jnp.maximum(scale.spread, scale.rounding))
    is_plain = judging.is_regular(setting, rows.inflation) & ~scale.is_lopsided
    tolerances = start.tolerances(setting, x) if setting.constraints else None
    duals = Duals.of(setting, bound, inherited, gradient, rows, tolerances)
    later: dict[str, Any] = dict.fromkeys(("value", "tol", "eps"))
    return Solved(x, bound, imbalance, is_plain, certificate._replace(**later), duals)


def verified(
    setting: Setting, solved: Solved, total: Array, constraints: Array
) -> tuple[Duals, Array]:
    """Given the values at its point: the duals, and whether that is plainly a minimum."""
    certificate = solved.certificate._replace(value=total, tol=setting.tol, eps=setting.eps)
    gap = solved.duals.gap + abs(total - solved.bound)
    noise = certificate.rounding
    is_minimum = gap <= 2 * jnp.maximum(
        setting.tol * certificate.size, noise + setting.eps * abs(total)
    )
    # At a degenerate vertex, the normal equations leave the multipliers only half their digits.
    is_minimum &= solved.imbalance <= 2 * jnp.maximum(
        jnp.maximum(setting.tol, setting.eps**0.5) * certificate.size, noise
    )
    gap += solved.imbalance
    is_minimum &= solved.is_plain & (certificate.status(gap) == Status.CONVERGED)
    is_minimum &= solved.duals.allow(constraints) & ~(setting.loss.rate(total) < 0)
    return solved.duals._replace(
        gap=judging.gap_in_f(setting, total, jnp.maximum(gap, noise))
    ), is_minimum
