"""The derivative of a solve, attached to its result. It is traced only if it is asked for.

The rule solves again from the result, with gradients from autodiff, and keeps the point of each
cut. So it serves every method alike, and its checks show if autodiff cannot be believed.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from dgjax._derivatives import optimality
from dgjax._methods.bundle.phase import Bundle
from dgjax._methods.registry import LARGEST_DENSE
from dgjax._phase.best import Best
from dgjax._phase.protocol import Role
from dgjax._phase.scales import Scales
from dgjax._phase.start import charted, starting_at
from dgjax._problem.jax_objective import Graphs, Inputs
from dgjax._problem.limits import Stopping
from dgjax._problem.objective import AUTODIFF
from dgjax._result import Result
from dgjax._run import loop
from dgjax._run.compiling import solver_code
from dgjax._run.flags import without_flags
from dgjax._run.loop import LANDSCAPE, Run
from dgjax._run.preparing import Prepared
from dgjax._run.program import Program, cached_program
from dgjax._status import Status
from dgjax._types import PyTree

# Along a smooth direction, x has only half the digits of f.
_TOL = {"float64": 1e-11, "float32": 1e-6}


class _Solved(NamedTuple):
    x: Array
    converged: Array
    scales: Scales


def differentiable(prepared: Prepared, best: Best, result: Result) -> Result:
    """The `result`, whose x, `fun` and aux have derivatives with respect to the inputs.

    Those of the multipliers and the weights are not worked out, and so are NaN.
    """

    @jax.custom_jvp
    def attached(inputs: Inputs, solved: _Solved, results: PyTree) -> Any:
        return results

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> Any:
        inputs, solved, results = primals
        leaves = jax.tree.leaves(tangents[0])
        perturbed = tuple(not isinstance(leaf, SymbolicZero) for leaf in leaves)
        program = _program(prepared, inputs, solved.x)
        compute = jax.jit(solver_code(functools.partial(_tangents, program, perturbed)))
        given = [leaf for leaf in leaves if not isinstance(leaf, SymbolicZero)]
        found = program.variants.setdefault(perturbed, compute)(inputs, solved, given)
        duals = jax.tree.map(functools.partial(_unknown, given), results[3])
        return results, jax.tree.map(_as_tangent, results, (*found, duals))

    space = jax.lax.stop_gradient(prepared.inputs.space.geometry)._replace(
        sized=prepared.inputs.space.sized
    )
    with without_flags():
        solved = _Solved(best.point.x, best.status == Status.CONVERGED, best.scales_so_far(space))
    results = result.x, result.fun, result.aux, (result.multipliers, result.weights)
    x, fun, aux, (multipliers, weights) = attached(_bare(prepared.inputs), solved, results)
    return dataclasses.replace(
        result, x=x, fun=fun, aux=aux, multipliers=multipliers, weights=weights
    )


def _unknown(given: list[Array], primal: Array) -> Array:
    """A tangent of NaN. Unlike a product with NaN, it spoils no gradient that does not use it."""

    def spoil(_: object, load: Array) -> Array:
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


def _program(prepared: Prepared, inputs: Inputs, x: Array) -> Program:
    """The bundle method keeps the points of its cuts. "limited_memory" has none, and needs none."""
    key = prepared.program.key
    graph = prepared.functions.graph
    is_limited = prepared.name == "limited_memory"
    assert graph is not None
    if len(x) > LARGEST_DENSE and not is_limited:
        raise ValueError(
            f"A solve with {len(x):,} variables can be differentiated only with jac= and the "
            f'method "limited_memory"; the limit is otherwise {LARGEST_DENSE:,}.'
        )
    graph = graph.to_differentiate(inputs.captured, *inputs.arguments_at(key.layout, x))
    method = key.method if is_limited else Bundle()
    key = dataclasses.replace(
        key, graphs=Graphs(graph, AUTODIFF), method=method, mesh=None, keeps_points=not is_limited
    )
    return cached_program(key, inputs)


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

    floats, aux = tangent.of(results, state.point.x, move)
    return jax.tree.map(marked, (floats, change, aux))


def _solve_again(program: Program, inputs: Inputs, solved: _Solved) -> tuple[Best, Array]:
    """Where that ends, and whether a derivative may be taken from it."""
    setup = program.setup
    tol = _TOL[setup.dtype.name] if setup.keeps_points else None
    limits = Stopping(tol).limits(setup.n, setup.tick_size, setup.dtype)
    limits = limits._replace(max_evals=jnp.where(solved.converged, limits.max_evals, 0))
    best = starting_at(program.blank, solved.x, np.uint32(0))
    problem, evaluate = program.problem(program.stages[0], inputs, limits, solved.x)
    best = charted(problem, loop.tick(setup.phases[0], problem, best, (), evaluate)[0])
    landscape = best._replace(scales=solved.scales).landscape
    run = program.finish(
        (Role.SMOOTHING,), False, inputs, limits, Run(best.summary, {LANDSCAPE: landscape})
    )
    best = run.best.with_landscape(run.states[LANDSCAPE])
    ended = (best.status == Status.CONVERGED) | (best.status == Status.IMPRECISE)
    return best, solved.converged & ended & (best.gap < jnp.inf) & ~best.jac_failed
