"""From an elementwise, piecewise quadratic function to the rows that it is, by probing it.

Its switches say where it may bend, so it is probed once on every piece, however far out. Along
the pieces its slope climbs by ramps and jumps. One row describes one of those.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide, largest
from dgjax._numerics.terms import Term

_ROUNDING_ULPS = 100


class Curve(NamedTuple):
    value: Callable[[Array], Array]
    # Each is linear between the zeros of those before it, and the value bends only at their zeros.
    switches: Sequence[Callable[[Array], Array]]
    curved: bool
    zeros: Array  # shaped like its operand


class Fit(NamedTuple):
    """The weighted curve is the term plus `level`, for each entry."""

    term: Term
    level: Array
    valid: Array


def _with_slope(fun: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    return lambda at: jax.jvp(fun, (at,), (jnp.ones_like(at),))


def _slope(fun: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda at: _with_slope(fun)(at)[1]


def _root(start: Array, value: Array, slope: Array) -> Array:
    root = start - value / slope
    return jnp.where(jnp.isfinite(root), root, start)


def _probes(breaks: Array) -> Array:
    """A point inside each piece."""
    margin = abs(breaks[:1]) + abs(breaks[-1:])
    margin = jnp.where(margin > 0, margin, 1)
    middles = (breaks[1:] + breaks[:-1]) / 2
    return jnp.concatenate([breaks[:1] - margin, middles, breaks[-1:] + margin])


def _limits(breaks: Array) -> tuple[Array, Array]:
    far = jnp.full_like(breaks[:1], jnp.inf)
    return jnp.concatenate([-far, breaks]), jnp.concatenate([breaks, far])


def _interleaved(first: Array, second: Array) -> Array:
    return jnp.stack([first, second], 1).reshape(2 * len(first), -1)


def _breaks(curve: Curve) -> Array:
    """In rising order, some of them equal."""
    first, *others = curve.switches
    breaks = _root(curve.zeros, *_with_slope(first)(curve.zeros))[None]
    for switch in others:
        anchors = jnp.concatenate([breaks[:1], breaks])
        slopes = jax.vmap(_slope(switch))(_probes(breaks))
        roots = jnp.clip(_root(anchors, jax.vmap(switch)(anchors), slopes), *_limits(breaks))
        breaks = _interleaved(anchors, roots)[1:]
    return breaks


def _weighed(weights: Array, values: Array) -> Array:
    """A masked entry may hold anything."""
    weights = jnp.broadcast_to(weights, values.shape)
    return jnp.where(weights == 0, 0, weights * values)


def _parabola(curve: Curve, weights: Array) -> Fit:
    slope, curvature = _with_slope(_slope(curve.value))(curve.zeros)
    centre = _root(curve.zeros, slope, curvature)
    slope, curvature = _weighed(weights, slope), _weighed(weights, curvature)
    lower, upper = (jnp.where(curvature > 0, limit, slope) for limit in (-jnp.inf, jnp.inf))
    term = Term(1.0, -centre, lower, upper, divide(1, curvature), len(centre))
    return Fit(term, _weighed(weights, curve.value(centre)), jnp.all(curvature >= 0))


def _ramps(curve: Curve, weights: Array, breaks: Array, copies: int) -> Term:
    """The first and the last of the slope's ramps and jumps, which meet at some middle slope."""
    probes = _probes(breaks)
    starts, ends = _limits(breaks)
    eps = jnp.finfo(breaks.dtype).eps
    slopes, curvatures = jax.vmap(_with_slope(_slope(curve.value)))(probes)
    nearest = jnp.clip(0, starts, ends)
    first, last, central = (
        _weighed(weights, slopes + jnp.where(curvatures == 0, 0, curvatures * (at - probes)))
        for at in (starts, ends, nearest)
    )
    q = divide(1, _weighed(weights, curvatures))
    wide = ends - starts > _ROUNDING_ULPS * eps * jnp.minimum(abs(starts), abs(ends))
    before = jnp.concatenate([first[:1], jax.lax.cummax(jnp.where(wide, last, -jnp.inf))[:-1]])

    feet, heads = _interleaved(before, first), _interleaved(first, last)
    centres = _interleaved(jnp.concatenate([breaks[:1], breaks]), nearest - q * central)
    rounding = _ROUNDING_ULPS * eps * largest(_weighed(weights, slopes), 0)
    rises = _interleaved(wide, wide) & (heads - feet > rounding[None])
    places = jnp.stack([jnp.argmax(rises, 0), len(rises) - 1 - jnp.argmax(rises[::-1], 0)])
    feet, heads, centres, q = (
        jnp.take_along_axis(v, places, 0) for v in (feet, heads, centres, _interleaved(0 * q, q))
    )
    lower = first[0]
    upper = last[-1]
    size = len(weights)
    if copies == 1:
        return Term(1.0, -centres[0], lower, upper, q[0], size)
    middle = jnp.clip(jnp.where(feet[1] > -jnp.inf, feet[1], heads[1]), lower, upper)
    shifts = -centres.at[1].add(q[1] * middle)
    lowers = jnp.stack([lower, 0 * middle])
    uppers = jnp.stack([middle, upper - middle])
    return Term(1.0, shifts, lowers, uppers, q, size, 2)


def fit(curve: Curve, weights: Array, copies: int) -> Fit:
    """Of the curve times these `weights`, by so many rows for each entry."""
    if not curve.switches:
        return _parabola(curve, weights)
    breaks = _breaks(curve)
    points = jnp.concatenate([breaks, _probes(breaks)])
    values, slopes = _weighed(weights, jnp.stack(jax.vmap(_with_slope(curve.value))(points)))
    if len(breaks) == 1 and not curve.curved:
        term = Term(1.0, -breaks[0], slopes[1], slopes[2], 0.0, len(weights))
    else:
        term = _ramps(curve, weights, breaks, copies)
    levels = values - jax.vmap(term.costs)(points).reshape(len(points), copies, -1).sum(1)
    sizes = abs(values) + abs(values[:1]) + largest(slopes, 0)[None] * abs(points)
    wrong = abs(levels - levels[:1]) > _ROUNDING_ULPS * jnp.finfo(points.dtype).eps * sizes
    convex = jnp.all((term.lower <= term.upper) & (term.q >= 0))
    return Fit(term, levels[0], convex & ~wrong.any())


def copies_needed(curve: Curve) -> Array:
    """To fit the curve or its negative; zero if two are too few."""
    slopes = jax.vmap(_slope(curve.value))(_probes(_breaks(curve)))
    signs = jnp.where(slopes[0] <= slopes[-1], 1, -1).astype(slopes.dtype)
    return jnp.where(fit(curve, signs, 1).valid, 1, jnp.where(fit(curve, signs, 2).valid, 2, 0))


def lines(fitted: Fit) -> tuple[Array, Array]:
    """The slopes and shifts of the lines whose maximum a fit without curvature is."""
    term, dtype = fitted.term, fitted.level.dtype
    shifts, lower, upper = (term.each(v, dtype).reshape(term.copies, -1) for v in term[1:4])
    slopes = [lower[0], upper[0]]
    levels = [lower[0] * shifts[0], upper[0] * shifts[0]]
    if term.copies == 2:
        slopes = [*slopes, upper[0] + upper[1]]
        levels = [*levels, levels[1] + upper[1] * shifts[1]]
    return jnp.stack(slopes), fitted.level[None] + jnp.stack(levels)
