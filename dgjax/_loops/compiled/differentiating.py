"""The derivative of a solve, attached to its result. It is traced only if it is asked for.

The rule solves again from the result, with gradients from autodiff, and keeps the point of each
cut. So it serves every method alike, and its checks show if autodiff cannot be believed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from dgjax._loops import code_cache
from dgjax._loops.compiled import optimality
from dgjax._loops.compiled.evaluator import ProgramKey
from dgjax._loops.compiled.program import Program, cached_program
from dgjax._loops.compiling import solver_code
from dgjax._machine.limits import Stopping
from dgjax._machine.scales import Scales
from dgjax._machine.shared import Shared
from dgjax._methods import registry
from dgjax._result import Info
from dgjax._space.jax_objective import Graphs, Inputs
from dgjax._space.objective import AUTODIFF
from dgjax._space.tracing import Graph
from dgjax._status import Status

# Along a smooth direction, x has only half the digits of f.
_TOL = {"float64": 1e-11, "float32": 1e-6}


class _Solved(NamedTuple):
    x: Array
    converged: Array
    scales: Scales


def differentiable(
    key: ProgramKey, graph: Graph, inputs: Inputs, x: Array, scales: Scales, info: Info
) -> Info:
    """`info`, of which x, `fun` and the aux have derivatives with respect to the `inputs`.

    Those of the multipliers and the weights are not worked out, and so are NaN.
    """

    @jax.custom_jvp
    def attached(inputs: Inputs, solved: _Solved, results: Any) -> Any:
        return results

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> Any:
        (inputs, solved, results), leaves = primals, jax.tree.leaves(tangents[0])
        perturbed = tuple(not isinstance(leaf, SymbolicZero) for leaf in leaves)
        program = _program(key, graph, inputs, solved.x)
        if perturbed not in program.variants:
            code_cache.make_room()
            compute = functools.partial(_tangents, program, perturbed)
            program.variants[perturbed] = jax.jit(solver_code(compute))
        given = [leaf for leaf in leaves if not isinstance(leaf, SymbolicZero)]
        found = program.variants[perturbed](inputs, solved, given)
        duals = jax.tree.map(functools.partial(_unknown, given), results[3])
        return results, jax.tree.map(_as_tangent, results, (*found, duals))

    solved = _Solved(x, info.status == Status.CONVERGED, scales)
    results = info.floats, info.fun, info.aux, (info.multipliers, info.weights)
    floats, fun, aux, (multipliers, weights) = attached(_bare(inputs), solved, results)
    return info._replace(floats=floats, fun=fun, aux=aux, multipliers=multipliers, weights=weights)


def _unknown(given: list[Array], primal: Array) -> Array:
    """A tangent of NaN. Unlike a product with NaN, it spoils no gradient that does not use it."""

    def spoil(_: Any, load: Array) -> Array:
        return jnp.where(load == 0, load, jnp.nan)

    # Uneven factors, so that no tangent but zero is likely to vanish in the sum.
    flat = (jnp.ravel(leaf).real.astype(primal.dtype) for leaf in given)
    parts = (v @ (2 + jnp.cos(jnp.arange(len(v), dtype=v.dtype))) for v in flat)
    anything = sum(parts) * jnp.ones_like(primal)
    return jax.lax.custom_linear_solve(lambda v: v, anything, spoil, spoil)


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
    tangent = optimality.Tangent(inputs, perturbed, given)
    state, sound = _solve_again(program, inputs, solved)
    linearised = optimality.when_smooth if state.certificate.cuts is None else optimality.from_cuts
    move, change = linearised(program, state, tangent)

    def results(x: Array, inputs: Inputs) -> Any:
        return program.key.layout.floats(inputs.space.expand(x)), program.call(x, inputs).aux

    def marked(leaf: Array) -> Array:
        if leaf.dtype == jax.dtypes.float0:
            return jnp.zeros(leaf.shape)
        return leaf * jnp.where(sound, 1, jnp.nan).astype(leaf.dtype)

    floats, aux = tangent.of(results, state.best.x, move)
    return jax.tree.map(marked, (floats, change, aux))


def _solve_again(program: Program, inputs: Inputs, solved: _Solved) -> tuple[Shared, Array]:
    """The final state, and whether a derivative may be taken from it."""
    machine, shape = program.machine, program.machine.shape
    tol = _TOL[shape.dtype.name] if machine.method._keeps_points else None
    limits = Stopping(tol).limits(shape.n, machine.tick_size, shape.dtype)
    limits = limits._replace(max_evals=jnp.where(solved.converged, limits.max_evals, 0))
    outputs = program.at(inputs, solved.x)
    state = machine.init(inputs.space, solved.x, outputs, jnp.uint32(0), solved.scales)
    state, info, _ = program.finish(inputs, state, limits, 0, smooths=False)
    ended = (info.status == Status.CONVERGED) | (info.status == Status.IMPRECISE)
    ended &= (info.gap < jnp.inf) | (info.nit == 0)
    return state.shared, solved.converged & ended & ~info.gradients.failed
