"""The derivative of a solve, attached to its result. None of this is traced unless it is asked for.

The rule solves again from the result, with gradients from autodiff, and keeps the point of each
cut. So it serves every method alike, and its checks show if autodiff cannot be believed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from dgjax._loops.compiled.program import Program, ProgramKey, cached_program
from dgjax._loops.compiling import solver_code
from dgjax._machine.limits import Stopping
from dgjax._machine.state import Scales, State
from dgjax._methods import registry
from dgjax._methods.limited.quasi_newton import free_part
from dgjax._numerics import sensitivity
from dgjax._numerics.probes import Box, clip
from dgjax._numerics.sensitivity import Kinks
from dgjax._result import Info
from dgjax._space.jax_objective import Graphs, Inputs
from dgjax._space.objective import AUTODIFF
from dgjax._space.tracing import Graph
from dgjax._status import Status

# Along a smooth direction, x has only half the digits of f.
_TOL = {"float64": 1e-11, "float32": 1e-6}
# The error in a value, in roundings of its terms.
_ULPS = 10


class _Solved(NamedTuple):
    x: Array
    converged: Array
    scales: Scales


class _Tangent(NamedTuple):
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


def differentiable(key: ProgramKey, graph: Graph, inputs: Inputs, state: State, info: Info) -> Info:
    """`info`, of which x, `fun` and the aux have derivatives with respect to the `inputs`."""

    @jax.custom_jvp
    def attached(inputs: Inputs, solved: _Solved, results: Any) -> Any:
        return results

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> Any:
        (inputs, solved, results), leaves = primals, jax.tree.leaves(tangents[0])
        perturbed = tuple(not isinstance(leaf, SymbolicZero) for leaf in leaves)
        program = _program(key, graph, inputs, solved.x)
        if perturbed not in program.variants:
            compute = functools.partial(_tangents, program, perturbed)
            program.variants[perturbed] = jax.jit(solver_code(compute))
        given = [leaf for leaf in leaves if not isinstance(leaf, SymbolicZero)]
        found = program.variants[perturbed](inputs, solved, given)
        return results, jax.tree.map(_as_tangent, results, found)

    solved = _Solved(state.best.x, info.status == Status.CONVERGED, state.scales)
    floats, fun, aux = attached(_bare(inputs), solved, (info.floats, info.fun, info.aux))
    return info._replace(floats=floats, fun=fun, aux=aux)


def _bare(inputs: Inputs) -> Inputs:
    """What the objective's own graph reads. The entries of a solution are no hint of size."""
    space = inputs.space._replace(outer=None, sized=np.True_)
    return inputs._replace(space=space, captured_by_jac=None)


def _as_tangent(primal: Array, tangent: Array) -> Any:
    is_float = jnp.issubdtype(primal.dtype, jnp.inexact)
    return tangent if is_float else np.zeros(primal.shape, jax.dtypes.float0)


def _program(key: ProgramKey, graph: Graph, inputs: Inputs, x: Array) -> Program:
    graph = graph.to_differentiate(inputs.captured, *inputs.arguments_at(key.layout, x))
    graphs, method = Graphs(graph, AUTODIFF), registry.to_differentiate(key.method, len(x))
    return cached_program(ProgramKey(graphs, method, key.layout, key.chunk_size, None), inputs)


def _tangents(
    program: Program,
    perturbed: tuple[bool, ...],
    inputs: Inputs,
    solved: _Solved,
    given: list[Array],
) -> Any:
    """Those of x's float leaves, `fun` and the aux."""
    tangent, is_smooth = _Tangent(inputs, perturbed, given), program.machine.prelude is not None
    state, sound = _solve_again(program, inputs, solved)
    x = state.best.x
    move, change = (_when_smooth if is_smooth else _from_cuts)(program, state, tangent)

    def results(x: Array, inputs: Inputs) -> Any:
        return program.key.layout.floats(inputs.space.expand(x)), program.call(x, inputs).aux

    def marked(leaf: Array) -> Array:
        if leaf.dtype == jax.dtypes.float0:
            return jnp.zeros(leaf.shape)
        return leaf * jnp.where(sound, 1, jnp.nan).astype(leaf.dtype)

    floats, aux = tangent.of(results, x, move)
    return jax.tree.map(marked, (floats, change, aux))


def _solve_again(program: Program, inputs: Inputs, solved: _Solved) -> tuple[State, Array]:
    """The final state, and whether a derivative may be taken from it."""
    machine, shape = program.machine, program.machine.shape
    limits = Stopping(_TOL[shape.dtype.name]).limits(shape.n, machine.tick_size, shape.dtype)
    if machine.prelude is not None:  # it certifies no more than the run has
        limits = Stopping().limits(shape.n, machine.tick_size, shape.dtype)
    limits = limits._replace(max_evals=jnp.where(solved.converged, limits.max_evals, 0))
    state = program.start(inputs, solved.x, jnp.uint32(0))
    state = machine.first_opening(inputs.space, state._replace(scales=solved.scales))
    state, info, _ = program.advance(inputs, state, limits, limits.max_evals, 0)
    ended = (info.status == Status.CONVERGED) | (info.status == Status.IMPRECISE)
    ended &= (info.gap < jnp.inf) | (info.nit == 0)
    return state, solved.converged & ended & ~info.gradients.failed


def _from_cuts(program: Program, state: State, tangent: _Tangent) -> tuple[Array, Array]:
    """dx and d fun. The rows are the certificate's cuts, then every constraint once more.

    A constraint may hold x without any weight, as an equality does at f's own minimiser.
    """
    cuts, shape = state.certificate.cuts, program.machine.shape
    assert cuts is not None
    x, inputs, zero = state.best.x, tangent.inputs, jnp.zeros_like(state.best.x)
    used, heaviest = cuts.weights > 0, jnp.argmax(cuts.weights)
    points = jnp.where(used[:, None], cuts.points, cuts.points[heaviest][None])
    owners = jnp.where(used, cuts.owners, cuts.owners[heaviest])
    free, pushed = tangent.at_bounds(x, cuts.reaction)
    lengths, gain = jnp.where(free, cuts.lengths, 0), cuts.gain
    autodiff = program.autodiff._replace(chunk_size=max(program.chunk_size // len(points), 1))
    active = state.best.outputs.constraints >= -state.penalty.tolerances

    def rows(shift: Array, inputs: Inputs, towards_x: Array | float = 0.0) -> Array:
        def at(point: Array) -> Array:
            outputs = program.call(point + shift + towards_x * (x - point), inputs)
            return jnp.concatenate([outputs.pieces, outputs.constraints]) / gain

        own = jax.vmap(lambda point, owner: at(point)[owner])(points, owners)
        return jnp.concatenate([own, jnp.where(active, at(points[heaviest])[shape.pieces :], 0)])

    def rows_at_x(shift: Array, inputs: Inputs) -> Array:
        """Each piece continued to x, so that the cuts of one piece coincide."""
        slopes = autodiff.of(lambda share: rows(shift, inputs, share), zero[:1])[:, 0]
        return rows(shift, inputs) + slopes

    gradients = autodiff.of(lambda shift: rows_at_x(shift, inputs), zero) * lengths[None]
    given = jnp.pad(cuts.weights, (0, shape.constraints))
    is_piece = jnp.pad(owners < shape.pieces, (0, shape.constraints))
    values = rows_at_x(zero, inputs)
    values -= jnp.where(is_piece, state.best.fun / gain, 0)
    binding = ~is_piece & jnp.concatenate([used, active])

    def balanced(weights: Array) -> tuple[Kinks, Array]:
        weights /= jnp.sum(jnp.where(is_piece, weights, 0))
        kinks = Kinks.of(values, gradients, jnp.where(is_piece, weights, 0), binding)
        return kinks, weights + kinks.balancing(weights @ gradients)

    def slopes(shift: Array, inputs: Inputs) -> Array:
        return autodiff.of(lambda shift: weights @ rows(shift, inputs), shift) * lengths

    def newton_step() -> Array:
        return kinks.move(hessian, weights @ gradients, weights @ gradients, values)

    kinks, weights = balanced(given)
    hessian = autodiff.of(lambda shift: slopes(shift, inputs), zero) * lengths[None]
    # An inactive piece may have had a little weight, to cancel an error in x. That turns negative.
    stray = weights + kinks.balancing(weights @ gradients + hessian @ newton_step()) < 0
    kinks, weights = balanced(jnp.where(is_piece & stray, 0, given))

    # The step to where the pieces meet must do no harm, or they are not the right ones.
    meeting = clip(x + lengths * newton_step(), inputs.space.box)
    harm = (program.call(meeting, inputs).pieces.max() - state.best.fun) / gain
    harm += jnp.where(is_piece, 0, weights) @ rows(meeting - x, inputs, 1.0)
    eps = jnp.finfo(x.dtype).eps
    right = harm <= _ULPS * (kinks.depth + eps * state.scales.magnitude / gain) + eps**0.5

    rises, tilt = tangent.of(rows_at_x, zero, pushed), tangent.of(slopes, zero, pushed)
    move = kinks.move(hessian, weights @ gradients, tilt, rises)
    return pushed + jnp.where(right, lengths, jnp.nan) * move, gain * (weights @ rises)


def _when_smooth(program: Program, state: State, tangent: _Tangent) -> tuple[Array, Array]:
    """The same for "limited_memory", which certifies only where there is no kink."""
    x, inputs, autodiff = state.best.x, tangent.inputs, program.autodiff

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
