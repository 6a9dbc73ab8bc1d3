"""`minimize`."""

import functools
import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._loops import compiled_loop, resuming
from dgjax._loops.compiled.preparing import Preparation
from dgjax._loops.monitor import Monitor
from dgjax._loops.python import python_loop
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.steps import in_float64
from dgjax._loops.sharding import read_mesh
from dgjax._machine.limits import Stopping, read_seed
from dgjax._methods.protocol import Method
from dgjax._result import Result
from dgjax._space.geometry import read_space
from dgjax._space.jax_objective import JaxObjective
from dgjax._space.layout import is_traced
from dgjax._space.objective import Objective


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: Any = None,
    has_aux: bool = False,
    tol: Any = None,
    target: Any = None,
    max_evals: Any = None,
    max_time: float | None = None,
    seed: Any = 0,
    jit: bool = True,
    vectorized: bool = False,
    workers: int | Callable[..., Any] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | Result | None = None,
) -> Result:
    """Minimise `fun(x, *args)` from its values. Works under `jit`, `vmap`, `scan` and `grad`.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.abs(x - 3).sum(), jnp.zeros(2))
    >>> result.success, round(float(result.x[0]), 3)
    (True, 3.0)

    Args:
        fun: Returns a scalar, or is a `FiniteMax` or a `Composite`. With "auto", its kinks and
            squares are read from its trace; see `explain`.
        x0: An array or pytree. Its float leaves are optimised and keep their dtypes.
        args: Further arguments of `fun` and the constraints. New values compile nothing.
        method: "auto", "bundle", "finite_max", "composite", "limited_memory", "subspace",
            "matcsg", "cg", "steepest", or a settings object such as `Bundle(directions=8)`.
        jac: "autodiff", or `jac(x, *args)` for a subgradient shaped like x, or for the Jacobian
            of a `FiniteMax`'s pieces or a `Composite`'s inner values. It is checked against values.
            With `jit=False`, an uncounted call shows which form it has, unless `method` is named.
        bounds: `(lower, upper)`, each a scalar or a pytree that broadcasts to x0; None is no
            bound. Or a `scipy.optimize.Bounds`. No query leaves them, and equal bounds fix a
            variable.
        constraints: `c(x, *args) <= 0`, elementwise. Queries may violate them.
        equalities: `h(x, *args) == 0`, elementwise.
        scale: How far each variable is likely to move. It is found from f if not given.
        has_aux: `fun` returns `(value, aux)`; the result holds the aux of its x.
        tol: The gap to leave, relative to |f|, or to how much f varies if that is less. The
            default is 1e-8 in float64 and 1e-5 in float32; with a `target`, 1e-13 and 1e-6.
        target: Stop at a feasible point with a value this low.
        max_evals: Never exceeded, and under 2^31. The default grows with the size of x.
        max_time: In seconds, compilation included. It is looked at every 50 ms, or every tick.
        seed: An integer or a JAX key.
        jit: If false, `fun` is any Python callable and receives NumPy arrays.
        vectorized: With `jit=False`, `fun` takes many points along a leading axis.
        workers: With `jit=False`, a number of processes, or a callable like `map`.
        chunk_size: The most points to evaluate at once. The default bounds memory.
        mesh: Devices over which to share each tick's points. If those do not divide evenly, the
            last is repeated, which `nfev` does not count.
        callback: Gets the result so far after each tick; may raise `StopIteration`.
        progress: Show a progress bar. By default long runs do, on a terminal or in a notebook.
        history: Record every tick in `result.history`.
        checkpoint: A file to keep the run's state in.
        resume: A checkpoint or an earlier result to continue, exactly as if unbroken. Raises if
            `fun` or its data have changed.
    """
    objective = Objective.of(fun, constraints, equalities, has_aux, jac)
    args = options.read_args(args, jit)
    check_leaves("x0", x0)
    options.check_evaluation(objective, jit, vectorized, workers, chunk_size, mesh)
    stopping, seed, mesh = (
        Stopping.of(tol, target, max_evals, max_time).check(),
        read_seed(seed),
        read_mesh(mesh),
    )
    monitor = Monitor.of(max_time, callback, progress, checkpoint, resume, mesh)
    in_trace = is_traced((x0, args, bounds, scale, stopping, seed))
    if jit:
        layout, space, start = read_space(x0, bounds, scale)
        chosen = options.method_for(objective, method, (layout, space, start), args, jit)
        functions = JaxObjective.of(objective, layout, chosen, args)
        program, inputs, _ = Preparation(
            functions, method, space, start, monitor.resumed, chunk_size, mesh, in_trace
        ).prepared()
        spec = compiled_loop.spec_for(program, functions, space, stopping, inputs[1:3])
        result = compiled_loop.solve(
            program, functions.graph, inputs, start, seed, spec, monitor, bool(history)
        )
        return options.blaming_nan(result, args, inputs.captured.arrays)

    if in_trace:
        raise ValueError(
            "jit=False runs Python code, so it cannot be used under jit, vmap or scan."
        )
    with in_float64():
        layout, space, start = read_space(x0, bounds, scale)
    chosen = options.method_for(objective, method, (layout, space, start), args, jit)
    quiet, sloped, checksum = (
        Monitor.quiet(monitor.resumed),
        jac is not None,
        resuming.checksum(args),
    )
    ask_tell = functools.partial(AskTell, chosen, layout, space, start, seed, stopping)
    rest = bool(history), objective.outer, sloped, checksum
    with options.python_evaluators(objective, vectorized, workers, chunk_size) as evaluator_for:
        evaluator = evaluator_for(args)
        if monitor.resumed is not None:
            resuming.require_unchanged([python_loop.has_changed(ask_tell(quiet, *rest), evaluator)])
        result = python_loop.solve(ask_tell(monitor, *rest), evaluator)
    return options.blaming_nan(result, args)
