"""`minimize_batch`."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from dgjax._frontends import options
from dgjax._frontends.minimize import minimize
from dgjax._frontends.parameters import check_leaves
from dgjax._loops import resuming
from dgjax._loops.batch.job import Job
from dgjax._loops.batch.python_batch import PythonBatch
from dgjax._loops.batch.whole_batch import Batch
from dgjax._loops.compiled.preparing import Preparation
from dgjax._loops.compiled_loop import spec_for
from dgjax._loops.devices import on_cpu
from dgjax._loops.monitor import Monitor
from dgjax._loops.python import python_loop
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.steps import in_float64
from dgjax._loops.sharding import fetch, fetch_from_elsewhere, read_mesh
from dgjax._machine.limits import Stopping, read_seed
from dgjax._methods.protocol import Method
from dgjax._numerics.lapack import one_matrix_at_a_time
from dgjax._result import Result
from dgjax._space.axes import BatchInputs
from dgjax._space.geometry import read_space, varying_geometry
from dgjax._space.jax_objective import JaxObjective
from dgjax._space.layout import Layout, is_traced, under_jit
from dgjax._space.objective import Objective
from dgjax._space.space import Space
from dgjax._storage.snapshot import Snapshot


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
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
    objective = Objective.of(fun, constraints, equalities, has_aux, jac)
    args = options.read_args(args, jit, of_batch=True)
    check_leaves("x0", x0)
    options.check_evaluation(objective, jit, vectorized, workers, chunk_size, mesh)
    schedule = options.read_schedule(schedule, jit)
    if not is_traced((x0, args)) and not (jit and under_jit()):
        x0, args = fetch(x0), fetch_from_elsewhere(args, read_mesh(mesh)) if jit else fetch(args)
    batch = BatchInputs.of(x0, args, in_axes, jit)
    stopping = Stopping.of(tol, target, max_evals, max_time).check((batch.size,))
    seeds = read_seed(seed, (batch.size,))
    monitor = Monitor.of(max_time, callback, progress, checkpoint, resume, read_mesh(mesh))

    if not is_traced((bounds, scale)):
        bounds, scale = fetch((bounds, scale))

    in_trace = is_traced((batch.leaves, bounds, scale, stopping, seeds))
    if jit and not in_trace and not under_jit():
        job = _compile(objective, batch, method, bounds, scale, stopping, seeds, monitor.resumed)
        if not is_traced(job.inputs):  # fun may close over the values of a `vmap`
            job = dataclasses.replace(job, history=bool(history), mesh=monitor.mesh)
            job = dataclasses.replace(job, schedule=schedule, chunk_size=chunk_size)
            result = Batch(job, monitor).run()
            return options.blaming_nan(result, batch, job.inputs.captured.arrays)

    if jit or in_trace:
        monitor.require_traceable()
        if mesh is not None or resume is not None:
            raise ValueError("mesh and resume cannot be used with a batch under jit, vmap or scan.")
        alone = functools.partial(
            minimize,
            fun,
            method=method,
            jac=jac,
            bounds=bounds,
            constraints=constraints,
            equalities=equalities,
            scale=scale,
            has_aux=has_aux,
            jit=jit,
            history=history,
        )
        own = varying_geometry(batch.problem(0)[0], bounds, scale, batch.size)
        return _solve_in_trace(alone, batch, own, stopping, seeds, schedule, chunk_size)

    seeds = np.broadcast_to(seeds, batch.size)

    with in_float64():
        spaces = read_space(batch.problem(0)[0], bounds, scale, batch.size)[1]

    def read(index: int) -> Any:
        with in_float64():
            layout, start, rest = Layout.of(batch.problem(index)[0])
        space = spaces.of_problem(index)._replace(rest=rest)
        return layout, space, space.enter(start)

    def start_of(index: int) -> Any:
        layout, space, start = read(index)
        return layout.unflatten(space.expand(start), space.rest)

    chosen = options.method_for(objective, method, read(0), batch.args_of(0), jit)

    def ask_tell(index: int, part: Monitor) -> AskTell:
        own = Stopping._make(np.asarray(v)[index] if np.ndim(v) else v for v in stopping)
        rest = objective.outer, jac is not None, resuming.checksum(batch.args_of(index))
        layout, space, start = read(index)
        return AskTell(chosen, layout, space, start, seeds[index], own, part, bool(history), *rest)

    with options.python_evaluators(objective, vectorized, workers, chunk_size) as evaluator_for:

        def for_problem(act: Any, index: int, part: Monitor) -> Any:
            return act(ask_tell(index, part), evaluator_for(batch.args_of(index)))

        acts = (
            functools.partial(for_problem, f) for f in (python_loop.solve, python_loop.has_changed)
        )
        result = PythonBatch(batch.size, monitor, start_of, *acts).run()
    return options.blaming_nan(result, batch)


def _compile(
    objective: Objective,
    batch: BatchInputs,
    method: Any,
    bounds: Any,
    scale: Any,
    stopping: Stopping,
    seeds: Any,
    resumed: Snapshot | None,
) -> Job:
    x0, args = batch.problem(0)
    layout, spaces, starts = read_space(x0, bounds, scale, batch.size)
    space, start = spaces.of_problem(0), np.atleast_2d(starts)[0]
    chosen = options.method_for(objective, method, (layout, space, start), args, jit=True)
    functions = JaxObjective.of(objective, layout, chosen, args)
    program, inputs, _ = Preparation(functions, method, space, start, resumed).prepared()

    def as_inputs(per_leaf: list[Any], geometry: Space, shared: Any) -> list[Any]:
        """From an entry for each leaf of (x0, *args) to one for each leaf of the inputs."""
        rest, of_args = layout.pick(per_leaf, floats=False), per_leaf[len(layout.skeleton.kept) :]
        blank = jax.tree.map(lambda _: shared, inputs)
        space = geometry._replace(rest=rest, sized=blank.space.sized, outer=blank.space.outer)
        return jax.tree.leaves(blank._replace(space=space, args=functions.skeleton.pick(of_args)))

    batched = tuple(as_inputs(batch.batched, spaces.per_problem, False))
    own = list(itertools.compress(as_inputs(batch.leaves, spaces, 0), batched))
    whole = spaces._replace(rest=layout.pick(batch.leaves, floats=False))
    spec = spec_for(program, functions, whole, stopping, (own, inputs[1:3]))
    return Job(
        program,
        spec,
        inputs,
        batched,
        own,
        whole.enter(batch.starts(layout)),
        np.broadcast_to(seeds, batch.size),
    )


def _solve_in_trace(
    alone: Any,
    batch: BatchInputs,
    geometry: dict[str, Any],
    stopping: Stopping,
    seeds: Any,
    schedule: str | None,
    chunk_size: int | None,
) -> Result:
    given = stopping._asdict() | {"seed": seeds}
    del given["patient"]
    varying = {name: jnp.asarray(value) for name, value in given.items() if np.ndim(value)}

    def one(problem: tuple[list[Any], dict[str, Any]]) -> Result:
        result = alone(*batch.with_own(problem[0]), **(given | problem[1]))
        return dataclasses.replace(result, _snapshot=None)

    # A vmapped loop runs until its slowest lane ends, which only a wide device can afford.
    in_turn = schedule == "map" or (schedule is None and on_cpu())
    across: Any = functools.partial(jax.lax.map, one, batch_size=None if in_turn else chunk_size)
    across = across if in_turn or chunk_size else jax.vmap(one)
    return one_matrix_at_a_time(across)((batch.own(), varying | geometry))
