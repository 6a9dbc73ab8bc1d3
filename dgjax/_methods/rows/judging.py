"""How large f and its rounding are at a point, and whether a gap there makes a success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows import model as models
from dgjax._methods.rows.model import NOISE_ULPS, Model
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.step import Rows
from dgjax._numerics import outliers
from dgjax._numerics.arrays import safe_norm
from dgjax._phase.certificate import LOST_IN_ROUNDING, Certificate


class Scale(NamedTuple):
    """Of the terms at some point."""

    rounding: Array  # of their sum
    spread: Array  # about their kinks and minima
    cancelled: Array  # between their maxima, as in a range; it counts as data
    is_lopsided: Array  # a few rows dwarf the rest, and `tol` times f would leave those unfitted
    is_drowned: Array  # most rows miss their data, by less than the rounding of a few heavy ones


def scale(
    setting: Setting, model: Model, x: Array, rows: Rows | None, values: list[Array]
) -> Scale:
    """At x, where the `rows` have these `values`."""
    count = max(setting.loss.rows, 1) ** 0.5
    spread = model.spread
    errors = NOISE_ULPS * spread / count
    if model.care is None:
        # Rounding x moves the smooth terms' operands by this many times eps, in their own metric.
        reach = (abs(x) * jnp.sqrt(model.curvatures)).sum()
        residual = jnp.sqrt(jnp.minimum(spread, abs(model.total)))
        errors += NOISE_ULPS * residual * reach / count + setting.eps * reach**2
    maxima = list[Array]()
    is_lopsided = jnp.array(False)
    is_drowned = jnp.array(False)
    if model.care is not None:
        errors = errors + model.care.errors
        is_drowned = model.care.is_drowned
    for index, jacobian in enumerate(model.jacobians):
        assert rows is not None
        own, u, here = rows.problem.blocks[index], rows.solution.multipliers[index], values[index]
        levels = abs(here) + abs(own.each(own.term.slopes)) * (abs(x) @ abs(jacobian))[None]
        errors += NOISE_ULPS * safe_norm((u * levels).ravel())
        if own.term.is_constraint:
            continue
        weighted = own.units * levels
        mine = models.spread(own, here)
        # At an exact fit the multipliers may all be zero, and yet every row rounds.
        errors = errors + weighted.sum() / here.size**0.5 + mine
        spread = spread + mine
        misses = models.misses(setting, here, levels)
        if own.term.top:
            # A heavy row has a small multiplier, and yet all its rounding shows in the maximum.
            heights = jnp.where(own.units > 0, here, -jnp.inf)
            errors += (levels - (heights.max() - heights) / setting.eps).max() / own.term.top
            maxima.append(heights.max())
        else:
            misses &= jnp.where(here > 0, own.each(own.term.upper), own.each(own.term.lower)) != 0
            is_lopsided |= outliers.dwarf_most(weighted.sum(0), True) & (mine > 2 * model.data)
        is_drowned |= outliers.dwarf_most(weighted.sum(0), misses.any(0))
    tops = jnp.stack([0 * spread, *maxima])
    cancelled = abs(tops).sum() - abs(tops.sum())
    return Scale(setting.eps * errors, spread, cancelled, is_lopsided, is_drowned)


def certificate(
    setting: Setting, model: Model, x: Array, own: Scale, fall: Array, inflation: Array
) -> Certificate:
    """`fall` is that of f from x0.

    A variable near zero counts with its floor, but for no more than f has shown that it can change.
    """
    most = jnp.maximum(jnp.maximum(fall, model.size), abs(model.of_smooth) + own.cancelled)
    variation = jnp.minimum(most, model.variation(setting.floor))
    variation = jnp.maximum(jnp.maximum(variation, model.variation(abs(x))), own.spread)
    variation = jnp.where(variation > 0, variation, model.size)
    is_drowned = own.is_drowned
    if not setting.loss.kinked:
        # The residuals of squares are lost in the data's rounding only if f is lost in its square.
        share = jnp.maximum(setting.tol, LOST_IN_ROUNDING * setting.eps)
        is_rounded = abs(model.of_smooth) <= LOST_IN_ROUNDING * own.rounding
        is_drowned |= is_rounded & (model.spread > share**2 * jnp.maximum(model.data, fall))
    # Without these two, a certificate takes only zero itself for an exact fit.
    data, fall = (jnp.where(is_drowned, 0, v) for v in (model.data + own.cancelled, fall))
    resolved = inflation < setting.eps**-0.5
    return Certificate(
        model.total, variation, own.rounding, data, fall, setting.tol, setting.eps, resolved
    )


def is_regular(setting: Setting, inflation: Array) -> Array:
    """Whether the normal equations have kept about three digits. NaN has none."""
    return inflation * setting.eps < 1e-3


def gap_in_f(setting: Setting, total: Array, gap: Array) -> Array:
    """It also covers the rounding of any constant or outlier in f."""
    gap += 2 * setting.eps * abs(total)
    if (link := setting.loss.link) is None:
        return gap
    return jnp.maximum(link(total + gap) - link(total), setting.eps * abs(link(total)))
