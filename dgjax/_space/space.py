"""The solver's variables: flat, divided by their scale, and without the fixed ones."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._numerics.arrays import power_of_two
from dgjax._numerics.probes import Box
from dgjax._space.layout import Layout, namespace

# Wider bounds are how people write "no bound", and say nothing of a variable's size.
WIDEST_INFORMATIVE_BOUNDS = 1e15
_PAIRS = "For SciPy's list of (low, high) pairs, pass tuple(map(np.array, zip(*pairs)))."


class Fixed(NamedTuple):
    """Where the free variables sit among all of them."""

    values: Any  # every entry; those of free variables are unused
    free: Any  # the entry of each free variable
    source: Any  # the free variable of each entry, or -1


class Space(NamedTuple):
    """What the machine is given that may change without recompiling."""

    scale: Any  # powers of two, so that scaling is exact; or None
    box: Box | None
    fixed: Fixed | None
    rest: list[Any]  # array leaves of x0 that are not floats
    sized: Any = None  # not None if the user gave the scale
    outer: Any = None  # a Composite's `TracedOuter`, if the method sees it

    @property
    def geometry(self) -> "Space":
        """What must be the same for a run to be resumed."""
        return self._replace(rest=[], sized=None, outer=None)

    def expand(self, x: Any) -> Any:
        """From the solver's variables to the user's flat vector, along the last axis."""
        x = x if self.scale is None else x * self.scale
        if self.fixed is None:
            return x
        xp = np if isinstance(x, np.ndarray) else jnp
        values, _, source = self.fixed
        return xp.where(source >= 0, x[..., xp.maximum(source, 0)], values)

    def pull_back(self, gradients: Any) -> Any:
        """From gradients in the user's flat vector to those in the solver's variables."""
        gradients = self.restrict(gradients)
        return gradients if self.scale is None else gradients * self.scale[None]

    def enter(self, flat: Any) -> Any:
        """From the user's flat vector to the nearest point of the box, along the last axis."""
        x = self.restrict(flat)
        x = x if self.scale is None else x / self.scale
        return x if self.box is None else namespace(x, self.box).clip(x, *self.box)

    def is_valid(self) -> Any:
        """The checks that `read_space` could not make on traced bounds and scales."""
        valid = jnp.array(True)
        if self.scale is not None:
            valid &= jnp.all(jnp.isfinite(self.scale) & (self.scale > 0))
        if self.box is not None:
            valid &= jnp.all(self.box.lower <= self.box.upper)
            valid &= jnp.all((self.box.lower < jnp.inf) & (self.box.upper > -jnp.inf))
        return valid

    def is_pinned(self) -> Any:
        """Whether the bounds leave one point only."""
        return jnp.array(False) if self.box is None else jnp.all(self.box.lower == self.box.upper)

    def restrict(self, per_entry: Any) -> Any:
        """The entries of the free variables."""
        if self.fixed is None:
            return per_entry
        return namespace(per_entry, self.fixed).asarray(per_entry)[..., self.fixed.free]

    def round(self, layout: Layout, x: Any) -> Any:
        """The point that the objective really receives, when some leaves have a coarser dtype."""
        if not layout.mixed:
            return x
        full, spacing = self.expand(x), layout.spacing()
        for dtype in set(layout.dtypes) - {layout.dtype}:
            info = jnp.finfo(dtype)
            # Unlike a cast there and back, this is never optimised away.
            coarse = lax.reduce_precision(full, info.nexp, info.nmant)
            full = jnp.where(np.broadcast_to(spacing == float(info.eps), full.shape), coarse, full)
        x = self.restrict(full)
        return x if self.scale is None else x / self.scale


def _next_float(value: Any, towards: Any) -> Any:
    """`nextafter`, with the derivative of `value`."""
    if namespace(value, towards) is np:
        return np.nextafter(value, towards)
    known = lax.stop_gradient(value)
    return jnp.nextafter(known, towards) + jnp.where(jnp.isfinite(known), value - known, 0)


def _round_inward(layout: Layout, bound: list[Any], inward: float) -> Any:
    """Bounds in each leaf's dtype, so that a rounded query cannot cross the exact bound."""
    xp = namespace(bound)
    leaves = []
    for exact, dtype in zip(bound, layout.dtypes, strict=True):
        with np.errstate(over="ignore"):
            near = exact.astype(dtype)
        outside = (
            near.astype(exact.dtype) < exact if inward > 0 else near.astype(exact.dtype) > exact
        )
        leaves.append(xp.where(outside, _next_float(near, xp.asarray(inward, dtype)), near))
    return layout.flatten(leaves)


def _warn_of_pairs(bounds: Any, box: Box) -> None:
    """With two variables, SciPy's [(low, high), (low, high)] has the form of (lower, upper)."""
    listed = [side for side in bounds if isinstance(side, tuple | list)]
    sides = [jax.tree.leaves(side, is_leaf=lambda v: v is None) for side in bounds]
    sizes = [sum(map(np.size, side)) for side in sides]
    if len(box.lower) != 2 or sizes != [2, 2] or any(isinstance(side, dict) for side in bounds):
        return
    low, high = np.transpose(box)
    as_pairs = np.array([np.hstack(side) for side in sides], float)  # None becomes NaN
    valid = not np.any(as_pairs[:, 0] > as_pairs[:, 1]) and np.any(as_pairs[:, 0] != as_pairs[:, 1])
    in_scipy_style = isinstance(bounds, list) or any(isinstance(side, tuple) for side in listed)
    if valid and (in_scipy_style or (listed and np.any(box.lower == box.upper))):
        warnings.warn(
            f"bounds={bounds!r} is read as (lower, upper): the first variable in {low.tolist()} "
            f"and the second in {high.tolist()}. To say that without this warning, pass "
            f"(np.array(lower), np.array(upper)). {_PAIRS}",
            stacklevel=5,
        )


def _read_bounds(layout: Layout, bounds: Any) -> Box:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a scalar or shaped like x0. {_PAIRS}"
        )
    lower = layout.broadcast("bounds[0]", bounds[0], -np.inf)
    upper = layout.broadcast("bounds[1]", bounds[1], np.inf)
    xp = namespace(lower, upper)
    ordered = xp.concatenate([(a <= b).ravel() for a, b in zip(lower, upper, strict=True)])
    box = Box(_round_inward(layout, lower, np.inf), _round_inward(layout, upper, -np.inf))
    if xp is np and not ordered.all():
        raise ValueError(
            f"bounds: lower exceeds upper, or one is NaN, at flat index {np.argmin(ordered)}. "
            f"Pass bounds=(lower, upper). {_PAIRS}"
        )
    if xp is np and np.any(beyond := (box.lower == np.inf) | (box.upper == -np.inf)):
        raise ValueError(
            f"bounds leave no finite {layout.dtype} at flat index {np.argmax(beyond)}. For no "
            "lower bound pass -inf or None, and for no upper bound inf or None."
        )
    if xp is np:
        _warn_of_pairs(bounds, box)
    # An interval that holds no float is taken to be the float nearest to it.
    nearest = layout.flatten(layout.floats(layout.flatten(lower)))
    empty = ordered & (box.lower > box.upper)
    return Box(xp.where(empty, nearest, box.lower), xp.where(empty, nearest, box.upper))


def _read_scale(layout: Layout, scale: Any, box: Box | None) -> Any:
    if scale is not None:
        scale = layout.flatten(layout.broadcast("scale", scale, 1.0))
        if namespace(scale) is np and not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError(
                "scale must be positive and finite: the typical size of each variable."
            )
    elif box is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            half_width = (box.upper - box.lower) / 2
        informative = (half_width > 0) & (half_width < WIDEST_INFORMATIVE_BOUNDS)
        scale = namespace(box).where(informative, half_width, 1)
    else:
        return None
    if namespace(scale) is jnp:
        return power_of_two(scale)
    return np.ldexp(np.ones_like(scale), np.frexp(scale)[1] - 1)


def read_space(x0: Any, bounds: Any, scale: Any) -> tuple[Layout, Space, Any]:
    """Check x0, bounds and scale; return the start in the solver's variables, inside the box.

    Dropping fixed variables saves their probes, but needs bounds that are not traced.
    """
    layout, start, rest = Layout.of(x0)
    box = None if bounds is None else _read_bounds(layout, bounds)
    space = Space(
        _read_scale(layout, scale, box), box, None, rest, None if scale is None else np.True_
    )
    if box is not None:
        if namespace(box) is np:
            free = np.flatnonzero(box.lower < box.upper).astype(np.int32)
            if 0 < len(free) < layout.size:
                source = np.full(layout.size, -1, np.int32)
                source[free] = np.arange(len(free))
                space = space._replace(fixed=Fixed(box.lower, free, source))
        scale = space.restrict(space.scale)
        with np.errstate(over="ignore"):
            box = Box(space.restrict(box.lower) / scale, space.restrict(box.upper) / scale)
        space = space._replace(scale=scale, box=box)
    return layout, space, space.enter(start)
