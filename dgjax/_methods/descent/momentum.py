"""A walk along the running mean of the gradients, for where thousands of kinks meet.

There no short step descends, and a descent method grinds to a halt. The walk takes every step,
so it crosses the kinks and the mean sees through them, as in Adam (Kingma and Ba, 2015). It needs
no schedule: each variable's step grows while that variable gets somewhere, and shrinks while it
only goes to and fro.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import divide
from dgjax._numerics.probes import Box, clip

# The weight of the newest gradient in the means, and that of the newest move.
_OF_GRADIENT, _OF_MOVE = 0.1, 0.06
# A step holds its length while the net move is this share of the distance covered.
_EFFICIENCY = 0.45
# A walk ends once its typical step has shrunk by this logarithm.
_DEPTH = 8.0


class Walk(NamedTuple):
    x: Array
    lengths: Array  # of each variable's step
    mean: Array  # of the gradients
    mean_square: Array
    net: Array  # mean of the moves, in lengths
    covered: Array  # mean of their sizes
    rate: Array  # at which the lengths adapt
    shrinkage: Array  # of the typical length since its peak, as a logarithm

    @property
    def ended(self) -> Array:
        return self.shrinkage > _DEPTH


def start(x: Array, lengths: Array, gradient: Array, rate: Array) -> Walk:
    ones = jnp.ones_like(x)
    return Walk(x, lengths, gradient, gradient**2, jnp.sign(gradient), ones, rate, 0 * rate)


def advance(walk: Walk, gradient: Array, finite: Array, best_x: Array, box: Box | None) -> Walk:
    """From a point that is not `finite`, it goes on at `best_x` with shorter steps."""
    gradient = jnp.where(finite, gradient, walk.mean)
    x = jnp.where(finite, walk.x, best_x)
    mean = walk.mean + _OF_GRADIENT * (gradient - walk.mean)
    mean_square = walk.mean_square + _OF_GRADIENT * (gradient**2 - walk.mean_square)
    # Nesterov's look ahead damps the swings.
    move = divide(mean + _OF_GRADIENT * (gradient - mean), jnp.sqrt(mean_square))
    reached = clip(x - walk.lengths * move, box)
    net = walk.net + _OF_MOVE * (jnp.where(reached == x, 0, move) - walk.net)
    covered = walk.covered + _OF_MOVE * (abs(move) - walk.covered)
    growth = jnp.where(finite, walk.rate * (divide(abs(net), covered) - _EFFICIENCY), -0.5)
    shrinkage = jnp.maximum(walk.shrinkage - jnp.mean(growth), 0)
    lengths = walk.lengths * (1 + growth)
    return Walk(reached, lengths, mean, mean_square, net, covered, walk.rate, shrinkage)
