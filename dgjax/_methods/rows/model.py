"""The loss around one point: a quadratic for its smooth terms, and linear rows for the others.

The quadratic is the generalised Gauss-Newton one. It has each term's own curvature, and none of
the operands'. The model also holds the sizes that stand in for the units of f and of x.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows import whitening
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.whitening import Frame
from dgjax._numerics import outliers
from dgjax._numerics.arrays import divide, largest, safe_norm
from dgjax._numerics.interior_point import Block
from dgjax._numerics.normal_equations import gram
from dgjax._numerics.terms import Kind, Operands, Sample, Smooth, Term

NOISE_ULPS = 4
# A row within so many rounding errors of its kink or its minimum is as good as on it.
_FITTED_ULPS = 1e3


class Care(NamedTuple):
    """What only the careful form has."""

    frame: Frame  # in which the model's gradient and both Hessians are
    curvature: Array  # what the operands' own adds to the Lagrangian's
    is_bent: Array  # the variables that have any of that
    pulled: list[Array]  # the outliers among the kinked terms' operands, which were pulled in
    errors: Array  # the rounding of the smooth terms, over eps
    is_drowned: Array  # see `judging.Scale`
    convex: tuple[Array, Array] | None  # the operands of a term of that kind, and their Jacobian
    error: Array  # the relative one of the Jacobians, beyond rounding


class Model(NamedTuple):
    x: Array
    total: Array
    of_smooth: Array  # the sum of the smooth terms
    operands: list[Array]  # of the kinked terms, and then the constraints
    jacobians: list[Array]
    gradient: Array
    hessian: Array
    spread: Array  # of the smooth terms: about what they would fall by if their operands were free
    curvatures: Array  # of those terms, in each variable
    slopes: Array  # of the other terms in each variable, if no changes cancelled
    size: Array  # by which the merit may change
    data: Array  # the size of x's part in the terms: that of y, in a fit
    caution: Array  # see `derivatives`
    natural: Array | None  # the multiplier that gives each constraint the slope of f
    care: Care | None

    @property
    def columns(self) -> Array:
        """The squares of Moré's scales: a move of 1 / scale changes the merit by about 1."""
        return self.curvatures + self.slopes * (self.slopes / self.size)

    @property
    def idle(self) -> Array:
        """The variables in which neither a term nor a constraint has a slope."""
        unused = self.natural is None or jnp.all(self.jacobians[-1] == 0, 1)
        return (self.columns == 0) & unused

    def variation(self, extent: Array) -> Array:
        """Of f, over these sizes of the variables."""
        return ((self.slopes + self.curvatures * extent / 2) * extent).sum()

    def tolerances(self, setting: Setting, x: Array) -> Array:
        """A constraint up to this counts as met. A tiny `tol` asks more of the value alone."""
        tol = jnp.maximum(setting.tol, max(10 * setting.eps, 1e-9))
        return tol * largest(self.jacobians[-1] * setting.extent(x)[:, None], 0)


def blank(setting: Setting, x: Array) -> Model:
    """Zeros, in the shapes of a model."""
    n = len(x)
    zeros = functools.partial(jnp.zeros, dtype=x.dtype)
    sizes = [term.size for term in setting.loss.kinked] + [setting.constraints] * bool(
        setting.constraints
    )
    zero = zeros(())
    vector = zeros(n)
    matrix = zeros((n, n))
    flags = jnp.zeros(n, bool)
    rows = list(map(zeros, sizes)), [zeros((n, size)) for size in sizes]
    convex = None
    if setting.loss.has(Kind.CONVEX):
        convex = zeros(size := setting.loss.smooth[-1].size), zeros((n, size))
    care = Care(
        Frame(matrix, matrix, flags),
        matrix,
        flags,
        [jnp.zeros(size, bool) for size in sizes],
        zero,
        flags[0],
        convex,
        zero,
    )
    natural = zeros(setting.constraints) if setting.constraints else None
    scales = zero, vector, vector, zero, zero, zero
    return Model(
        x, zero, zero, *rows, vector, matrix, *scales, natural, care if setting.careful else None
    )


class Derivatives(NamedTuple):
    """Of a smooth term, in its operands."""

    costs: Array
    slopes: Array
    weights: Array  # each operand's curvature; for a coupled term, only its size
    hessian: Callable[[Array], Array]  # from a Jacobian of the operands

    def spread(self, operands: Array) -> Array:
        """For squares it is their sum. Their rounding is in proportion to it."""
        return (abs(self.slopes * operands) + abs(self.weights) * operands * operands).sum() / 4


def _along_ones(fun: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    return jax.jvp(fun, (at,), (jnp.ones_like(at),))


def derivatives(term: Smooth, operands: Array, caution: Array | float) -> Derivatives:
    """With a `caution` of 1, a robust term has the weights of iteratively reweighted least squares.

    Far from zero its own curvature vanishes, and would promise far too long a step.
    """
    if term.kind == Kind.CONVEX:  # The slopes of a norm are NaN at zero, where zero will do.
        slopes = jax.grad(lambda v: term.costs(v).sum())(operands)
        slopes = jnp.where(jnp.isnan(slopes), 0, slopes)
        return Derivatives(term.costs(operands), slopes, 0 * slopes, lambda j: 0 * (j @ j.T))
    if term.kind == Kind.COUPLED:
        slopes, push = jax.linearize(jax.grad(lambda v: term.costs(v).sum()), operands)
        probe = push(jnp.cos(np.arange(len(operands), dtype=operands.dtype) ** 2))
        weights = jnp.full_like(operands, abs(probe).mean())
        return Derivatives(term.costs(operands), slopes, weights, lambda j: jax.vmap(push)(j) @ j.T)
    (costs, slopes), (_, weights) = _along_ones(lambda v: _along_ones(term.costs, v), operands)
    if term.kind == Kind.ROBUST:
        weights += caution * jnp.maximum(divide(slopes, operands) - weights, 0)
    if term.kind == Kind.LINEAR:
        return Derivatives(costs, slopes, weights, lambda j: jnp.zeros((len(j), len(j)), j.dtype))
    return Derivatives(costs, slopes, weights, lambda j: gram(j, weights))


def block(term: Term, operands: Array, jacobian: Array | None) -> Block:
    """A row at minus infinity is absent."""
    rows = term.rows(operands).reshape(term.copies, -1)
    present = rows > -jnp.inf
    own = Block(term, jnp.where(present, rows, 0), rows, jacobian)
    units = (own.each(term.upper) - own.each(term.lower)) / 2
    if term.top:
        units = jnp.where(present, jnp.minimum(units, 1 / present.sum(dtype=rows.dtype)), 0)
    elif not term.is_straight:
        typical = abs(own.rows).mean()
        units = jnp.minimum(
            units, divide(jnp.where(typical > 0, typical, 1), own.each(term.q), jnp.inf)
        )
    return own._replace(units=units)


def spread(own: Block, rows: Array) -> Array:
    """Of these values of its rows about their kinks."""
    top = jnp.where(own.units > 0, rows, -jnp.inf).max() if own.term.top else 0
    return (own.units * abs(rows - top)).sum()


def misses(setting: Setting, residuals: Array, levels: Array) -> Array:
    """Which are more than the rounding of terms of these sizes."""
    return abs(residuals) > _FITTED_ULPS * setting.eps * levels


def _weights(own: Block) -> Array:
    """The slope of the term in each operand, far from its kinks."""
    fixed = 0 if own.term.top else jnp.where(own.units > 0, 0, abs(own.each(own.term.lower)))
    return ((own.units + fixed) * abs(own.each(own.term.slopes))).sum(0)


def _natural(setting: Setting, sample: Sample, slopes: Array, curvatures: Array) -> Array:
    """What it costs to lower each constraint by 1, through the cheapest variable that f has."""
    violations = setting.violations(sample.operands.kinked[-1])
    jacobian = abs(sample.jacobians.kinked[-1])
    costs = slopes[:, None] + curvatures[:, None] * divide(violations[None], jacobian)
    return divide(1, divide(jacobian, costs).max(0))


def _pulled_in(setting: Setting, sample: Sample) -> list[Array]:
    """The operands of the kinked terms and the constraints."""
    terms = setting.loss.kinked
    operands = sample.operands.kinked
    jacobians = sample.jacobians.kinked
    if not setting.careful or not terms:
        return operands
    moved = jnp.concatenate([abs(sample.x) @ abs(j) for j in jacobians[: len(terms)]])
    anchors = outliers.pulled_in(terms, jnp.concatenate(operands[: len(terms)]), moved)
    ends = np.cumsum([term.size for term in terms])
    return [*jnp.split(anchors, ends[:-1]), *operands[len(terms) :]]


def build(
    setting: Setting, sample: Sample, caution: Array | float, multipliers: list[Array] | None = None
) -> Model:
    """`multipliers` are the latest of the kinked terms' operands, for the careful form."""
    loss, x, (kinked, smooth) = setting.loss, sample.x, sample.jacobians
    zero = jnp.zeros((), x.dtype)
    nothing = jnp.zeros((len(x), len(x)), x.dtype)
    each = [
        derivatives(*pair, caution)
        for pair in zip(loss.smooth, sample.operands.smooth, strict=True)
    ]
    pairs = list(zip(each, smooth, strict=True))
    gradient = sum((jacobian @ own.slopes for own, jacobian in pairs), nothing[0])
    hessian = sum((own.hessian(jacobian) for own, jacobian in pairs), nothing)
    curvatures = abs(jnp.diagonal(hessian))
    smooth_spread = sum(map(Derivatives.spread, each, sample.operands.smooth), zero)

    operands = _pulled_in(setting, sample)
    blocks = list(map(block, loss.kinked, operands, kinked))
    weights = list(map(_weights, blocks))
    slopes = sum((abs(j) @ w for j, w in zip(kinked, weights, strict=False)), nothing[0])
    if loss.has(Kind.LINEAR) and (setting.has_blocks or not loss.has(*list(Kind)[1:])):
        slopes += abs(gradient)
    if loss.has(Kind.CONVEX):
        slopes += abs(smooth[-1]).sum(1) * abs(each[-1].slopes).mean()
    size = sum((spread(own, own.rows) for own in blocks), smooth_spread)
    of_smooth = sum((own.costs.sum() for own in each), zero)
    if not loss.kinked and not setting.careful:  # which spares computing every cost twice
        of_smooth = sample.total - loss.offset
    model = Model(
        x,
        sample.total,
        of_smooth,
        operands,
        kinked,
        gradient,
        hessian,
        smooth_spread,
        curvatures,
        slopes,
        size,
        zero,
        zero + caution,
        None,
        None,
    )
    extent = setting.extent(x)
    # At a kink of every row, or where the operands are stationary, the rows show no size.
    whole = jnp.where((varied := model.variation(extent)) > 0, varied, abs(sample.total))
    whole = jnp.where(whole > 0, whole, 1)
    if setting.constraints:
        natural = _natural(
            setting, sample, slopes + jnp.sqrt(curvatures * smooth_spread), curvatures
        )
        reach = jnp.maximum(
            largest(kinked[-1] * extent[:, None], 0), setting.violations(operands[-1])
        )
        natural = jnp.where(natural > 0, natural, divide(whole, reach, 1))
        size += natural @ setting.violations(operands[-1])
        weights.append(natural)
        model = model._replace(natural=natural)
    data = model.variation(abs(x))
    # Where all rows tie, a subproblem of their size would end before it had found any multipliers.
    least = jnp.clip(abs(sample.total) / 10, setting.eps * data, data / 10) * setting.has_blocks
    model = model._replace(data=data, size=jnp.where(size > 0, jnp.maximum(size, least), whole))
    if not setting.careful:
        return model
    assert multipliers is not None
    return _with_care(setting, sample, model, each, weights, multipliers)


def _with_care(
    setting: Setting,
    sample: Sample,
    model: Model,
    each: list[Derivatives],
    weights: list[Array],
    multipliers: list[Array],
) -> Model:
    """The model in whitened variables, with the operands' curvature and each row's own rounding.

    The rows are weighed as the subproblem will first weigh them, so that its normal equations start
    as the identity.
    """
    kinked, smooth = sample.jacobians
    root = jnp.sqrt(model.size)
    count = sum(jnp.sum(own > 0, dtype=root.dtype) for own in weights)
    roots = [own * (jnp.sqrt(count) / root) for own in weights]
    roots += [jnp.hypot(jnp.sqrt(abs(own.weights)), own.slopes / root) for own in each]
    if is_convex := setting.loss.has(Kind.CONVEX):  # Any of its operands may come to count.
        roots[-1] = jnp.full_like(roots[-1], roots[-1].mean() * len(roots[-1]) ** 0.5)
    idle = jnp.where(model.idle, root / setting.extent(model.x), 0)
    nothing = curvature = jnp.zeros_like(model.hessian)
    if not setting.affine:
        curvature = sample.curvature(Operands(multipliers, [own.slopes for own in each]))
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    rows = jnp.concatenate(kinked + smooth, 1), jnp.concatenate(roots)
    frame = whitening.frame(*rows, idle, curvature if setting.has_blocks else nothing, sample.error)
    pairs = [(own, frame.jacobian(jacobian)) for own, jacobian in zip(each, smooth, strict=True)]
    is_bent = jnp.diagonal(curvature) != 0
    curvature = frame.directions @ curvature @ frame.directions.T
    pulled = list(map(jnp.not_equal, model.operands, sample.operands.kinked))
    # Where columns cancel or rows are heavy, only each row's own sizes show the rounding.
    kinks = zip(weights[: len(setting.loss.kinked)], kinked, strict=False)
    data = sum((own @ abs(model.x @ jacobian) for own, jacobian in kinks), 0 * root)
    errors = 0 * root
    is_drowned = jnp.array(False)
    for own, jacobian, operands in zip(each, smooth, sample.operands.smooth, strict=True):
        moved = abs(model.x) @ abs(jacobian)
        curvatures = abs(own.weights)
        data += curvatures @ (model.x @ jacobian) ** 2 / 2 + abs(own.slopes) @ abs(
            model.x @ jacobian
        )
        errors += NOISE_ULPS * safe_norm(own.slopes * moved) + curvatures @ (
            setting.eps * moved * moved
        )
        is_drowned |= outliers.dwarf_most(
            curvatures * moved * moved, misses(setting, operands, moved)
        )
    convex = (sample.operands.smooth[-1], pairs[-1][1]) if is_convex else None
    return model._replace(
        data=data,
        gradient=sum((jacobian @ own.slopes for own, jacobian in pairs), nothing[0]),
        hessian=sum((own.hessian(jacobian) for own, jacobian in pairs), nothing),
        care=Care(
            frame, curvature, is_bent, pulled, errors, is_drowned, convex, 0 * root + sample.error
        ),
    )


def kinked_total(setting: Setting, operands: list[Array]) -> Array:
    costs = (term.costs(v).sum() for term, v in zip(setting.loss.kinked, operands, strict=False))
    return sum(costs, jnp.zeros((), setting.floor.dtype))


def fall(setting: Setting, centre: Model, sample: Sample, tried: Model) -> Array:
    """Of the total. The careful form goes by its terms, where no constant or outlier rounds it."""
    if centre.care is None or (setting.swept and setting.weighs):
        return centre.total - tried.total
    move = tried.x - centre.x
    parts = zip(
        centre.care.pulled, centre.operands, centre.jacobians, sample.operands.kinked, strict=True
    )
    reached = [jnp.where(pulled, old + move @ j, new) for pulled, old, j, new in parts]
    of_kinks = kinked_total(setting, centre.operands) - kinked_total(setting, reached)
    return jnp.where(
        tried.total < jnp.inf, of_kinks + (centre.of_smooth - tried.of_smooth), -jnp.inf
    )
