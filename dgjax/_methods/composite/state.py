"""What "composite" carries from tick to tick."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import state as bundles
from dgjax._methods.bundle.search import Search
from dgjax._methods.bundle.style import VISIBLE_PIECES, Style
from dgjax._methods.composite.linear import Linear
from dgjax._methods.composite.region import Region
from dgjax._methods.composite.tangents import Tangents
from dgjax._methods.protocol import Shape


def style(gradients: bool) -> Style:
    """A remembered cut has lost its tangent, so nothing shows its error while f stays above it."""
    plain = VISIBLE_PIECES._replace(forgets=True)
    return plain.checking(mirrored=True) if gradients else plain


class State(NamedTuple):
    bundle: bundles.State  # whose pieces are the tangents
    tangents: Tangents
    linear: Linear
    region: Region
    convex: Array  # as far as has been seen; once the outer function is not, f is a black box

    @property
    def rows(self) -> slice:
        """Of the tangents, among the cuts."""
        memory = len(self.bundle.ages)
        return slice(memory, memory + len(self.tangents.levels))

    @property
    def search(self) -> Search:
        assert self.bundle.search is not None
        return self.bundle.search


def blank(shape: Shape) -> State:
    tangents = Tangents.blank(shape)
    bundle = bundles.blank(shape._replace(pieces=len(tangents.levels)), 1)
    return State(bundle, tangents, Linear.blank(shape), Region.blank(shape), jnp.array(True))
