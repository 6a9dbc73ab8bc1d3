"""The optimality conditions at a solution, linearised in the inputs to give dx and d fun."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods.descent.quasi_newton import free_part
from dgjax._numerics import sensitivity
from dgjax._numerics.arrays import divide
from dgjax._numerics.autodiff import Autodiff
from dgjax._numerics.probes import Box, clip
from dgjax._numerics.sensitivity import Kinks
from dgjax._phase.best import Best
from dgjax._phase.tick import WeightedCuts
from dgjax._problem.jax_objective import Inputs
from dgjax._run.program import Program

# A rise in f counts from this many times the errors in the pieces' values.
_SIGNIFICANT = 10
# Two values of f differ by no more than so many of its roundings.
_ROUNDINGS = 2.5
# x is known no better along a smooth direction, so a step this short may cross a weightless kink.
_HARMLESS = 1e-5


class Tangent(NamedTuple):
    """Applies the inputs' tangents, and that of the variables, to any function of both."""

    inputs: Inputs
    perturbed: tuple[bool, ...]  # for each leaf of the inputs
    tangents: list[Array]  # of those

    def of(self, fun: Callable[[Array, Inputs], Any], x: Array, move: Array) -> Any:
        leaves, structure = jax.tree.flatten(self.inputs)
        pairs = list(zip(leaves, self.perturbed, strict=True))

        def at(x: Array, varied: list[Array]) -> Any:
            rest = iter(varied)
            filled = [next(rest) if own else leaf for leaf, own in pairs]
            return fun(x, jax.tree.unflatten(structure, filled))

        return jax.jvp(at, (x, [leaf for leaf, own in pairs if own]), (move, self.tangents))[1]

    def at_bounds(self, x: Array, reaction: Array) -> tuple[Array, Array]:
        """Which variables are free, and how the bounds that hold the others move."""
        if (box := self.inputs.space.box) is None:
            return jnp.ones(x.shape, bool), jnp.zeros_like(x)
        moves: Box = self.of(lambda _, inputs: inputs.space.box, x, jnp.zeros_like(x))
        free = (reaction == 0) & (box.lower < box.upper)
        return free, jnp.where(free, 0, jnp.where(reaction > 0, moves.upper, moves.lower))


@dataclasses.dataclass(frozen=True)
class _Rows:
    """The smooth functions that meet at x: one for each cut, then every constraint once more.

    A constraint may hold x without any weight, as an equality does at f's own minimiser. Each row
    is evaluated around a point of its own, where it is the function on top, in units of the gain.
    """

    program: Program
    x: Array
    cuts: WeightedCuts
    active: Array  # of the constraints

    @staticmethod
    def of(program: Program, state: Best) -> "_Rows":
        cuts = state.certificate.cuts
        assert cuts is not None
        active = state.point.outputs.constraints >= -state.penalty.tolerances
        return _Rows(program, state.point.x, cuts, active)

    @property
    def autodiff(self) -> Autodiff:
        chunk_size = max(self.program.chunk_size // len(self.cuts.points), 1)
        return self.program.autodiff._replace(chunk_size=chunk_size)

    @property
    def is_piece(self) -> Array:
        return jnp.pad(self.cuts.owners < self.program.setup.pieces, (0, len(self.active)))

    @property
    def binding(self) -> Array:
        return ~self.is_piece & jnp.concatenate([self.cuts.weights > 0, self.active])

    def at(self, shift: Array, inputs: Inputs, towards_x: Array | float = 0.0) -> Array:
        def outputs_near(point: Array) -> Array:
            outputs = self.program.call(point + shift + towards_x * (self.x - point), inputs)
            return jnp.concatenate([outputs.pieces, outputs.constraints]) / self.cuts.gain

        own = jax.vmap(lambda point, owner: outputs_near(point)[owner])(*self.cuts[:2])
        constraints = outputs_near(self.cuts.points[0])[self.program.setup.pieces :]
        return jnp.concatenate([own, jnp.where(self.active, constraints, 0)])

    def continued(self, shift: Array, inputs: Inputs) -> Array:
        """Along their tangents to x, so that the cuts of one piece coincide."""
        slopes = self.autodiff.of(lambda share: self.at(shift, inputs, share), 0 * shift[:1])
        return self.at(shift, inputs) + slopes[:, 0]

    def corrected(self, continued: Array, gradients: Array, inputs: Inputs) -> Array:
        """The values at x by the trapezoidal rule, which leaves no error of second order."""
        points = self.cuts.points
        points = jnp.concatenate([points, jnp.tile(points[0], (len(self.active), 1))])
        back = self.at(0 * self.x, inputs) + jnp.sum(gradients * (self.x[None] - points), axis=1)
        return (continued + back) / 2


def from_cuts(program: Program, state: Best, tangent: Tangent) -> tuple[Array, Array]:
    """dx and d fun, from the smooth pieces that the certificate's cuts lie on.

    The cuts' weights are only roughly right, so they are first corrected until the pieces'
    gradients cancel. One Newton step then shows whether these are the pieces that meet at the
    minimiser. If they are not, dx is NaN.
    """
    rows = _Rows.of(program, state)
    inputs = tangent.inputs
    x = rows.x
    zero = jnp.zeros_like(rows.x)
    gain = rows.cuts.gain
    is_piece = rows.is_piece
    free, pushed = tangent.at_bounds(x, rows.cuts.reaction)
    lengths = jnp.where(free, rows.cuts.lengths, 0)
    level = is_piece * state.point.fun / gain
    values = rows.continued(zero, inputs)
    gradients = rows.autodiff.of(lambda shift: rows.continued(shift, inputs), zero)
    exact = rows.corrected(values, gradients, inputs) - level
    gradients = gradients * lengths[None]
    given = jnp.pad(rows.cuts.weights, (0, len(rows.active)))

    def balanced(weights: Array) -> tuple[Kinks, Array]:
        weights /= jnp.sum(is_piece * weights)
        kinks = Kinks.of(values - level, gradients, is_piece * weights, rows.binding)
        return kinks, weights + kinks.balancing(weights @ gradients)

    def slopes(shift: Array, inputs: Inputs) -> Array:
        return rows.autodiff.of(lambda shift: weights @ rows.at(shift, inputs), shift) * lengths

    def move(tilt: Array, rises: Array) -> Array:
        return kinks.move(hessian, weights @ gradients, tilt, rises)

    kinks, weights = balanced(given)
    hessian = rows.autodiff.of(lambda shift: slopes(shift, inputs), zero) * lengths[None]
    # An inactive piece may have had a little weight, to cancel an error in x. After Newton's step
    # to where the pieces meet, it is negative.
    residual = weights @ gradients + hessian @ move(weights @ gradients, exact)
    stray = is_piece & (weights + kinks.balancing(residual) < 0)
    kinks, weights = balanced(jnp.where(stray, 0, given))

    # That step must do no harm, or these are still not the right pieces.
    meeting = clip(x + lengths * move(weights @ gradients, exact), inputs.space.box)
    harm = (program.call(meeting, inputs).pieces.max() - state.point.fun) / gain
    harm += (~is_piece * weights) @ rows.at(meeting - x, inputs, 1.0)
    eps = jnp.finfo(x.dtype).eps
    rounding = eps * state.precision.magnitude / gain
    right = harm <= _SIGNIFICANT * (kinks.depth + rounding) + max(eps**0.5, _HARMLESS)
    # If f is above the pieces where they meet, one of them stands in for a kink that is nearer.
    step = divide(meeting - x, lengths)
    modelled = weights @ (exact + gradients @ step) + step @ hessian @ step / 2
    right &= harm - modelled <= _ROUNDINGS * rounding + _HARMLESS

    rises = tangent.of(rows.continued, zero, pushed)
    tilt = tangent.of(slopes, zero, pushed)
    return pushed + jnp.where(right, lengths, jnp.nan) * move(tilt, rises), gain * (weights @ rises)


def when_smooth(program: Program, state: Best, tangent: Tangent) -> tuple[Array, Array]:
    """For "limited_memory", which certifies only where there is no kink."""
    x, inputs, autodiff = state.point.x, tangent.inputs, program.autodiff

    def value(x: Array, inputs: Inputs) -> Array:
        return program.call(x, inputs).pieces[0]

    def gradient(x: Array, inputs: Inputs) -> Array:
        return autodiff.of(lambda x: value(x, inputs), x)

    slopes = gradient(x, inputs)
    free, pushed = tangent.at_bounds(x, free_part(slopes, x, inputs.space.box) - slopes)

    def hessian(move: Array) -> Array:
        product = autodiff.of(lambda x: gradient(x, inputs) @ jnp.where(free, move, 0), x)
        return jnp.where(free, product, move)

    tilt = jnp.where(free, tangent.of(gradient, x, pushed), 0)
    return pushed + sensitivity.smooth_move(hessian, tilt), tangent.of(value, x, pushed)
