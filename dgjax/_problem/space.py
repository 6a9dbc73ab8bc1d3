"""The solver's variables: flat, divided by their scale, and without the fixed ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._numerics.probes import Box
from dgjax._problem.layout import Layout
from dgjax._problem.pytrees import namespace
from dgjax._types import AnyArray, PyTree


class Fixed(NamedTuple):
    """Where the free variables sit among all of them."""

    values: Any  # every entry; those of free variables are unused
    free: Any  # the entry of each free variable
    source: Any  # the free variable of each entry, or -1


class Space(NamedTuple):
    """What a run is given that may change without recompiling."""

    scale: PyTree  # powers of two, so that scaling is exact; or None
    box: Box | None
    fixed: Fixed | None
    rest: list[Any]  # array leaves of x0 that are not floats
    sized: Any = None  # not None if the user gave the scale
    outer: Any = None  # a Composite's `TracedOuter`, if the method sees it

    @property
    def geometry(self) -> "Space":
        """What must be the same for a run to be resumed."""
        return self._replace(rest=[], sized=None, outer=None)

    def expand(self, x: AnyArray) -> Any:
        """From the solver's variables to the user's flat vector, along the last axis."""
        x = x if self.scale is None else x * self.scale
        if self.fixed is None:
            return x
        xp = np if isinstance(x, np.ndarray) else jnp
        values, _, source = self.fixed
        return xp.where(source >= 0, x[..., xp.maximum(source, 0)], values)

    def pull_back(self, gradients: AnyArray) -> Any:
        """From gradients in the user's flat vector to those in the solver's variables."""
        gradients = self.restrict(gradients)
        return gradients if self.scale is None else gradients * self.scale[None]

    def enter(self, flat: AnyArray) -> Any:
        """From the user's flat vector to the nearest point of the box, along the last axis."""
        x = self.restrict(flat)
        x = x if self.scale is None else x / self.scale
        if self.box is None:
            return x
        xp = namespace(x, self.box)
        return xp.where(self._holds_floats, xp.clip(x, *self.box), x)

    @property
    def _holds_floats(self) -> Any:
        assert self.box is not None
        lower, upper = self.box
        return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)

    def is_valid(self) -> Any:
        """The checks that `read_space` does not make on traced bounds and scales, or a batch's."""
        valid = np.True_
        if self.scale is not None:
            valid &= ((self.scale < np.inf) & (self.scale > 0)).all()
        return valid if self.box is None else valid & self._holds_floats.all()

    @property
    def per_problem(self) -> "Space":
        """For each leaf of a batch's geometry, whether it has a row for each problem."""
        return jax.tree.map(lambda leaf: np.ndim(leaf) == 2, self.geometry)

    def of_problem(self, index: int) -> "Space":
        own = jax.tree.map(
            lambda leaf, own: leaf[index] if own else leaf, self.geometry, self.per_problem
        )
        return own._replace(rest=self.rest, sized=self.sized)

    def is_pinned(self) -> Any:
        """Whether the bounds leave one point only."""
        return jnp.array(False) if self.box is None else jnp.all(self.box.lower == self.box.upper)

    def restrict(self, per_entry: AnyArray) -> Any:
        """The entries of the free variables."""
        if self.fixed is None:
            return per_entry
        return namespace(per_entry, self.fixed).asarray(per_entry)[..., self.fixed.free]

    def round(self, layout: Layout, x: AnyArray) -> Any:
        """The point that the objective really receives, when some leaves have a coarser dtype."""
        if not layout.mixed:
            return x
        full = self.expand(x)
        spacing = layout.spacing()
        for dtype in set(layout.dtypes) - {layout.dtype}:
            info = jnp.finfo(dtype)
            # Unlike a cast there and back, this is never optimised away.
            coarse = lax.reduce_precision(full, info.nexp, info.nmant)
            full = jnp.where(np.broadcast_to(spacing == float(info.eps), full.shape), coarse, full)
        x = self.restrict(full)
        return x if self.scale is None else x / self.scale
