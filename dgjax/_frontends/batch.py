"""`minimize_batch`."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from dgjax._frontends.call import Call
from dgjax._frontends.minimize import minimize
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._phase.attempt import Method
from dgjax._problem.geometry import varying_geometry
from dgjax._problem.pytrees import is_traced
from dgjax._result import Result
from dgjax._run.devices import on_cpu
from dgjax._types import PyTree

# What a batch under a trace passes on to `minimize`.
_SHARED = ("method", "jac", "bounds", "constraints", "equalities", "scale", "has_aux", "history")
_PER_PROBLEM = ("tol", "target", "max_evals", "seed")


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    in_axes: PyTree = 0,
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
    schedule: str | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | Result | None = None,
) -> Result:
    """Solve many problems, each as `minimize` would alone. The result's fields gain a leading axis.

    >>> import jax.numpy as jnp
    >>> fits = minimize_batch(
    ...     lambda x, c: jnp.abs(x - c), 0.0, (jnp.array([1.0, 2.0]),), in_axes=(None, 0)
    ... )
    >>> fits.x.round(2).tolist()
    [1.0, 2.0]

    `tol`, `target`, `max_evals` and `seed` may hold one entry per problem. So does a leaf of
    `bounds` or `scale` that has one more leading axis than its variable; if that entry is not
    valid, its problem alone fails. `max_time` covers the whole batch. The rest is as in
    `minimize`, except:

    Args:
        in_axes: As in `jax.vmap`, over `(x0, *args)`; None marks what all problems share.
        chunk_size: The most problems to hold at once. The default bounds memory. With
            `vectorized=True`, the most points in one call.
        schedule: "map" runs problems in turn on each core, and "vmap" side by side. By default
            an accelerator takes "vmap", and a CPU takes small fits in tiles and others in turn.
        mesh: Devices over which to share the problems.
        callback: Gets the result so far after each round of ticks.
    """
    call = Call.of(locals())
    if not call.in_trace:
        prepared = None if call.in_python else call.prepared()
        if prepared is None or not is_traced(prepared.inputs):
            return call.solved(prepared)
    call.monitor.require_traceable()
    if mesh is not None or resume is not None:
        raise ValueError("mesh and resume cannot be used with a batch under jit, vmap or scan.")
    return _solve_in_trace(call)


def _solve_in_trace(call: Call) -> Result:
    given, batch = call.given, call.batch
    assert batch is not None
    shared = {name: getattr(given, name) for name in (*_SHARED, *_PER_PROBLEM)}
    varying = {name: jnp.asarray(shared[name]) for name in _PER_PROBLEM if np.ndim(shared[name])}
    varying |= varying_geometry(call.x0, given.bounds, given.scale, batch.size)

    def one(problem: tuple[list[Any], dict[str, Any]]) -> Result:
        result = minimize(given.fun, *batch.with_own(problem[0]), **(shared | problem[1]))
        return dataclasses.replace(result, _snapshot=None)

    # A vmapped loop runs until its slowest lane ends, which only a wide device can afford.
    in_turn = given.schedule == "map" or (given.schedule is None and on_cpu())
    across: Any = functools.partial(
        jax.lax.map, one, batch_size=None if in_turn else given.chunk_size
    )
    across = across if in_turn or given.chunk_size else jax.vmap(one)
    return one_matrix_at_a_time(across)((batch.own(), varying))
