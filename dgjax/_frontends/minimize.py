"""`minimize`."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jax.typing import ArrayLike

from dgjax._derivatives.differentiating import differentiable
from dgjax._frontends.call import Call
from dgjax._phase.attempt import Method
from dgjax._problem.pytrees import is_traced
from dgjax._result import Result
from dgjax._run import in_trace
from dgjax._types import PyTree


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: PyTree = None,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    max_time: float | None = None,
    seed: ArrayLike = 0,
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
    call = Call.of(locals())
    prepared = None if not call.in_trace and call.in_python else call.prepared(shares_points=True)
    if prepared is None or not (call.in_trace or is_traced(prepared.inputs)):
        return call.solved(prepared)
    call.monitor.require_traceable()
    spec = call.spec(prepared.program.setup, prepared.name, prepared.inputs[1:3])
    start = call.first[2], call.given.seed, call.monitor.resumed
    best, result = in_trace.solve(prepared, spec, *start, bool(history))
    if is_traced(prepared.inputs):
        result = differentiable(prepared, best, result)
    return call.blaming_nan(spec.assembled(result), prepared)
