"""From the user's x0, bounds and scale to a `Space`.

The solver's variables are the user's divided by a scale, which is a power of two so that the
division is exact. Without a scale, bounds give one. Variables that equal bounds fix are left out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._numerics.arrays import power_of_two
from dgjax._numerics.probes import Box
from dgjax._problem.layout import Layout
from dgjax._problem.pytrees import is_traced, namespace
from dgjax._problem.space import Fixed, Space
from dgjax._types import AnyArray, PyTree

# Wider bounds are how people write "no bound", and say nothing of a variable's size.
WIDEST_INFORMATIVE_BOUNDS = 1e15
_PAIRS = "For SciPy's list of (low, high) pairs, pass tuple(map(np.array, zip(*pairs)))."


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


def _refuse_pairs(layout: Layout, bounds: PyTree) -> None:
    """With two variables, SciPy's [(low, high), (low, high)] has the form of (lower, upper)."""
    if 2 not in (layout.size, len(layout.shapes)) or any(isinstance(v, dict) for v in bounds):
        return
    x0_is_array = jax.tree_util.treedef_is_leaf(layout.skeleton.structure)
    has_tuples = x0_is_array and any(isinstance(side, tuple) for side in bounds)
    sides = [jax.tree.leaves(side, is_leaf=lambda v: v is None) for side in bounds]
    sizes = [sum(map(np.size, side)) for side in sides]
    if not (isinstance(bounds, list) or has_tuples) or sizes != [2, 2]:
        return
    if not is_traced(sides):
        pairs = np.array([np.hstack(side) for side in sides], float)  # None becomes NaN
        # Pairs that fix both variables, as [(0, 0), (1, 1)] would, leave nothing to solve.
        is_valid = not np.any(pairs[:, 0] > pairs[:, 1]) and np.any(pairs[:, 0] != pairs[:, 1])
        if not is_valid or pairs[0, 1] == pairs[1, 0]:
            return
    raise ValueError(
        f"bounds={bounds!r:.80} may be SciPy's pairs or (lower, upper), and the two differ. Pass "
        f"the tuple (np.array(lower), np.array(upper)). {_PAIRS}"
    )


def _sides(layout: Layout, bounds: PyTree, problems: int | None) -> tuple[list[Any], list[Any]]:
    if hasattr(bounds, "lb"):  # SciPy's `Bounds`, which keeps a scalar as a vector of one
        bounds = tuple(v[0] if np.shape(v) == (1,) else v for v in (bounds.lb, bounds.ub))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a pair (lower, upper), each a scalar or "
            f"shaped like x0. {_PAIRS}"
        )
    _refuse_pairs(layout, bounds)
    return (
        layout.broadcast("bounds[0]", bounds[0], -np.inf, problems),
        layout.broadcast("bounds[1]", bounds[1], np.inf, problems),
    )


def _can_raise(flat: AnyArray) -> bool:
    """A fault in what is traced, or in one problem's own, becomes a status instead."""
    return namespace(flat) is np and flat.ndim == 1


def read_bounds(layout: Layout, bounds: PyTree, problems: int | None) -> Box:
    lower, upper = _sides(layout, bounds, problems)
    xp = namespace(lower, upper)
    ordered = layout.joined(lower) <= layout.joined(upper)
    box = Box(_round_inward(layout, lower, np.inf), _round_inward(layout, upper, -np.inf))
    if _can_raise(ordered) and not ordered.all():
        raise ValueError(
            f"bounds: lower exceeds upper, or one is NaN, at flat index {np.argmin(ordered)}. "
            f"Pass bounds=(lower, upper). {_PAIRS}"
        )
    if _can_raise(ordered) and np.any(beyond := (box.lower == np.inf) | (box.upper == -np.inf)):
        raise ValueError(
            f"bounds leave no finite {layout.dtype} at flat index {np.argmax(beyond)}. For no "
            "lower bound pass -inf or None, and for no upper bound inf or None."
        )
    # An interval that holds no float is taken to be the float nearest to it.
    with np.errstate(over="ignore"):
        nearest = layout.flatten(layout.floats(layout.flatten(lower)))
    empty = ordered & (box.lower > box.upper)
    return Box(xp.where(empty, nearest, box.lower), xp.where(empty, nearest, box.upper))


def _read_scale(layout: Layout, scale: PyTree, box: Box | None, problems: int | None) -> Any:
    """Minus one stands for any that is not valid."""
    if scale is not None:
        scale = layout.flatten(layout.broadcast("scale", scale, 1.0, problems))
        if _can_raise(scale) and not np.all(np.isfinite(scale) & (scale > 0)):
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
    powers = np.ldexp(np.ones_like(scale), np.frexp(scale)[1] - 1)
    return np.where(np.isfinite(scale) & (scale > 0), powers, -1)


def _fixed(box: Box) -> Fixed | None:
    """Dropping fixed variables saves their probes, if they are known, and fixed in all problems."""
    if namespace(box) is not np:
        return None
    pinned: Any = np.atleast_2d((box.lower == box.upper) & np.isfinite(box.lower)).all(axis=0)
    if pinned.all() or not pinned.any():
        return None
    free = np.flatnonzero(~pinned).astype(np.int32)
    source = np.full(len(pinned), -1, np.int32)
    source[free] = np.arange(len(free))
    return Fixed(box.lower, free, source)


def read_space(
    x0: PyTree, bounds: PyTree, scale: PyTree, problems: int | None = None
) -> tuple[Layout, Space, Any]:
    """Check x0, bounds and scale; return the start in the solver's variables, inside the box.

    In a batch of so many `problems`, what they do not share has a leading axis.
    """
    layout, start, rest = Layout.of(x0)
    box = None if bounds is None else read_bounds(layout, bounds, problems)
    sized = None if scale is None else np.True_
    space = Space(_read_scale(layout, scale, box, problems), box, None, rest, sized)
    if box is not None:
        space = space._replace(fixed=_fixed(box))
        scale = space.restrict(space.scale)
        with np.errstate(over="ignore"):
            box = Box(space.restrict(box.lower) / scale, space.restrict(box.upper) / scale)
        space = space._replace(scale=scale, box=box)
    return layout, space, space.enter(start)


def varying_geometry(x0: PyTree, bounds: PyTree, scale: PyTree, problems: int) -> dict[str, Any]:
    """Those of the two arguments that differ between problems, as trees like x0 for a `vmap`."""
    layout = Layout.of(x0)[0]
    varying = dict[str, Any]()

    def is_own(leaves: list[Any]) -> bool:
        return leaves[0].ndim > len(layout.shapes[0])

    def as_tree(leaves: list[Any]) -> Any:
        """Only the floats' places in it are read."""
        pairs = zip(leaves, layout.shapes, strict=True)
        floats = iter([jnp.broadcast_to(leaf, (problems, *shape)) for leaf, shape in pairs])
        places = layout.pick(range(len(layout.skeleton.kept)), floats=True)
        return layout.skeleton.structure.unflatten(
            next(floats) if place in places else None for place in range(len(layout.skeleton.kept))
        )

    if bounds is not None and any(map(is_own, sides := _sides(layout, bounds, problems))):
        varying["bounds"] = tuple(map(as_tree, sides))
    if scale is not None and is_own(sizes := layout.broadcast("scale", scale, 1.0, problems)):
        varying["scale"] = as_tree(sizes)
    return varying
