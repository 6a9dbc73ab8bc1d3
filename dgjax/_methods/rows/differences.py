"""The Jacobian from a sweep, the steps of the next, and what two Jacobians in a row reveal.

Sweeps alternate sides. If the values are linear, two at different points agree to rounding.
Otherwise a certificate waits for a second sweep at the same point: their mean is a central
difference, and if they disagree the values have a kink or noise. The change in the Jacobian also
teaches the curvature of the Lagrangian, by BFGS.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.rows import secant
from dgjax._methods.rows.model import Model, kinked_total
from dgjax._methods.rows.secant import stretch
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.whitening import Frame
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, first_of, largest, safe_norm
from dgjax._numerics.normal_equations import inverse
from dgjax._numerics.terms import Sample
from dgjax._phase.penalty import Point

# These are powers of the machine epsilon. A step is this share of its variable's extent,
_WIDTH = 0.4
# unless it would then change the values by more than this share of their terms.
_MOST_CHANGE = 1 / 3
# A variable of little influence gets a longer step, of up to this share.
_WIDEST = 0.125
# Slopes from two sides that differ by more than this have a kink between them.
_KINK = 1 / 6
# The error in a value, and the least change that counts, in roundings of its terms.
_ROUNDING_ULPS, _FLIP_ULPS = 10, 2


class Linearity(enum.IntEnum):
    REFUTED = -1
    UNKNOWN = 0
    SHOWN = 1


class Jacobian(NamedTuple):
    """Of the operands, and then the constraints."""

    x: Array
    values: Array
    slopes: Array  # (n, values)
    taken: Array  # the steps of its sweep; zero before the first

    def at(self, x: Array) -> Array:
        """The values by their tangents."""
        return self.values + (x - self.x) @ self.slopes

    @property
    def terms(self) -> Array:
        """The size of what is summed in each value, which sets its rounding."""
        own = jnp.where(self.values > -jnp.inf, abs(self.values), 0)
        return own + abs(self.x) @ abs(self.slopes)

    @property
    def lengths(self) -> Array:
        """The move in each variable that changes the values by as much as their terms."""
        return divide(largest(self.terms), largest(self.slopes, 1), jnp.inf)

    def error(self, eps: float) -> Array:
        """The share of rounding in the slopes of the worst variable that has any."""
        lengths = jnp.where(self.lengths < jnp.inf, self.lengths, 0)
        return jnp.minimum(eps * largest(divide(lengths, self.taken)), eps**0.5)

    def central(self, other: "Jacobian") -> "Jacobian":
        """With an `other` from the opposite side, so that their errors of first order cancel."""
        share = divide(abs(self.taken), abs(self.taken) + abs(other.taken))[:, None]
        return self._replace(slopes=self.slopes + share * (other.slopes - self.slopes))

    def explains(self, changes: Array, frame: Frame, eps: float) -> Array:
        """Whether a move along the directions that are seen gives these, but for rounding."""
        rows = frame.jacobian(self.slopes)
        changes = jnp.where(self.values > -jnp.inf, changes, 0)
        move = inverse(rows @ rows.T + jnp.diag(~frame.seen)) @ (rows @ changes)
        return safe_norm(changes - move @ rows) <= _ROUNDING_ULPS * eps * safe_norm(self.terms)


class Knowledge(NamedTuple):
    """What the sweeps so far have shown."""

    jacobian: Jacobian
    curvature: Array  # of the Lagrangian, beyond that of its terms
    linearity: Array
    confirmed: Array  # the Jacobian is, by another
    kinked: Array  # or it is refuted

    def holds_at(self, x: Array) -> Array:
        """Whether x can do without a sweep of its own."""
        return self.confirmed & jnp.all(abs(x - self.jacobian.x) <= abs(self.jacobian.taken))

    def sample(self, setting: Setting, point: Point, values: Array, given: bool) -> Sample:
        """Of a point with these `values`, and with this Jacobian, which may be a `given` one."""
        operands = setting.split(values)
        total = point.fun
        if point.outputs.inner is not None:
            pairs = zip(setting.loss.smooth, operands.smooth, strict=True)
            total = kinked_total(setting, operands.kinked) + setting.loss.offset
            total = sum((term.costs(own).sum() for term, own in pairs), total)
        slopes = setting.split(self.jacobian.slopes)
        error = self.jacobian.error(setting.eps)
        return Sample(
            point.x, total, operands, slopes, lambda _: self.curvature, error * (not given)
        )


def first_steps(x: Array, extent: Array, eps: float, key: Array) -> Array:
    """Uneven and to either side, so that no symmetry of f hides a kink."""
    draws = random.uniform(key, x.shape, x.dtype)
    return jnp.maximum(eps**_WIDTH * extent, eps**0.5 * abs(x)) * (jnp.sign(draws) + draws) / 2


def of_sweep(x: Array, values: Array, ends: Array, swept: Array, eps: float) -> Jacobian:
    """Rounding flips a value now and then, which must not pass for a steep slope."""
    changes = jnp.where(values > -jnp.inf, jnp.diff(swept, axis=0, prepend=values[None]), 0)
    found = Jacobian(x, values, divide(changes, (ends - x)[:, None]), ends - x)
    is_flip = abs(changes) < _FLIP_ULPS * eps * found.terms
    return found._replace(slopes=jnp.where(is_flip, 0, found.slopes))


def next_steps(
    setting: Setting, held: Knowledge, known: Knowledge, model: Model, extent: Array, last: Array
) -> tuple[Array, Array]:
    """Also says whether the `last` were so far off that their sweep must be taken again.

    The error of a slope is about step / extent + eps * length / step, where a move of that length
    changes the values as much as their terms. Linear values allow steps of any length, which is
    how an outlier gets its slope.
    """
    eps = setting.eps
    slopes = model.slopes
    taken = abs(last)
    if model.natural is not None:
        slopes += abs(model.jacobians[-1]) @ model.natural
    curvatures = model.curvatures + jnp.diagonal(known.curvature)
    terms = model.size + model._replace(slopes=slopes).variation(abs(model.x))
    rates, with_outliers = (
        slopes / size + jnp.sqrt(curvatures / size)
        for size in (terms, terms + abs(model.total - setting.loss.offset))
    )
    usual = jnp.minimum(eps**_WIDTH * extent, eps**_MOST_CHANGE / rates)
    lengths = divide(1, with_outliers)
    balanced = jnp.minimum(jnp.sqrt(eps * lengths * extent), eps**_WIDEST * extent)
    wide = eps**0.5 * jnp.maximum(abs(model.x), jnp.where(known.linearity > 0, lengths, 0))
    sizes = jnp.maximum(usual, jnp.maximum(balanced, wide))
    # A start of zero says nothing of a variable's size.
    lengths = known.jacobian.lengths
    too_long = (held.jacobian.taken == 0) & (lengths > 0) & (lengths < taken)
    too_long_by_now = (held.linearity > 0) & (known.linearity < 0) & (taken > 10 * sizes)
    are_far_off = jnp.any(too_long | too_long_by_now | (sizes > eps**-0.25 * taken))
    sizes = jnp.where(too_long, eps**_WIDTH * lengths, sizes)
    # Steps of the same size give the better central difference.
    return -jnp.sign(last) * jnp.where(abs(jnp.log(sizes / taken)) > 1, sizes, taken), are_far_off


def agree(old: Jacobian, new: Jacobian, eps: float) -> Array:
    """Whether rounding explains all the change in the slopes."""
    steps = jnp.minimum(abs(old.taken), abs(new.taken))
    terms = old.terms + new.terms + steps @ abs(old.slopes)
    return jnp.all(abs(new.slopes - old.slopes) * steps[:, None] <= _ROUNDING_ULPS * eps * terms)


def learnt(
    setting: Setting, known: Knowledge, new: Jacobian, multipliers: Array, scales: Array
) -> Knowledge:
    """From the change since the last Jacobian. `scales` are those of the damping."""
    old = known.jacobian
    move = new.x - known.jacobian.x
    again = jnp.any(old.taken != 0)
    linear = agree(old, new, setting.eps)
    apart = again & jnp.any(abs(move) > 10 * jnp.minimum(abs(old.taken), abs(new.taken)))
    pair = move, (new.slopes - old.slopes) @ multipliers, scales
    # What couples the variables over a long move is not local, and would drag some along.
    is_far = jnp.any(abs(move) > setting.extent(new.x) / 2)
    curvature = jnp.where(is_far, secant.isotropic(*pair), secant.updated(known.curvature, *pair))
    linearity = first_of(
        ((known.linearity < 0) | ~linear, Linearity.REFUTED),
        (apart, Linearity.SHOWN),
        otherwise=known.linearity,
    )
    # Slopes that stay the same over a move refute whatever curvature was learnt before.
    curvature = jnp.where(apart, curvature * ~linear, known.curvature)
    return Knowledge(new, curvature, linearity, again & linear, known.kinked)


def checked(
    setting: Setting,
    multipliers: Array,
    size: Array,
    trusted: bool,
    known: Knowledge,
    other: Jacobian,
) -> Knowledge:
    """Against an `other` Jacobian that should be the same, where f has about this `size`.

    A secant across a kink learns a curvature that is not there, and that can hold any step back.
    So it is forgotten in any variable that bends far less than it claims. Rounding keeps a mild one
    from being refuted, so none is `trusted` where the values are known to have kinks.
    """
    own = known.jacobian
    weights = abs(multipliers)
    eps = setting.eps
    steps = jnp.minimum(abs(own.taken), abs(other.taken))
    changes, sizes = (abs(v) @ weights * steps for v in (own.slopes - other.slopes, own.slopes))
    rounding = _ROUNDING_ULPS * eps * (own.terms @ weights)
    allowed = eps**_KINK * (sizes + steps / setting.extent(own.x) * size) + 4 * rounding
    credible = trusted * stretch(eps) ** 0.5 * (changes + rounding)
    refuted = jnp.diagonal(known.curvature) * steps**2 > credible
    return known._replace(
        curvature=jnp.where(refuted[:, None] | refuted, 0, known.curvature),
        confirmed=~refuted.any(),
        kinked=~jnp.all(changes <= allowed),
    )
