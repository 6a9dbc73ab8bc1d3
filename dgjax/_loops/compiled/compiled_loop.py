"""The loops for a JAX objective: fused ticks from the host, or one loop inside a trace."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._loops import sharding
from dgjax._loops.compiled import borrowing
from dgjax._loops.compiled.differentiating import differentiable
from dgjax._loops.compiled.program import NO_TICK_LIMIT, Program
from dgjax._loops.flags import DebugFlags, without_flags
from dgjax._loops.monitor import Monitor
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.limits import Stopping
from dgjax._machine.state import StateAndInfo
from dgjax._result import Result
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import is_traced
from dgjax._space.space import Space
from dgjax._space.tracing import Graph
from dgjax._status import Status

MOST_FUSED_TICKS = 512
# A prelude's ticks are one gradient each, so its first dispatch need not time one alone.
_FIRST_PRELUDE_TICKS = 16
# NumPy arguments are copied at every dispatch; above this size one transfer is cheaper.
_TRANSFER_BYTES = 2**16


def spec_for(
    program: Program, objective: JaxObjective, space: Space, stopping: Stopping
) -> ProblemSpec:
    machine = program.machine
    limits = stopping.limits(machine.shape.n, machine.tick_size, machine.shape.dtype)
    assert objective.description is not None
    return ProblemSpec(machine, objective.layout, space, limits, objective.description)


def on_device(tree: Any) -> Any:
    def transfer(leaf: Any) -> Any:
        large = isinstance(leaf, np.ndarray) and leaf.nbytes > _TRANSFER_BYTES
        return jax.device_put(leaf) if large else leaf

    return jax.tree.map(transfer, tree)


def most_ticks(spec: ProblemSpec) -> int:
    """The length of a history that must be allocated before the run."""
    if is_traced(spec.limits.max_evals):
        raise ValueError("history=True needs a max_evals that is not traced, to size its arrays.")
    return max(1, spec.machine.most_ticks(int(np.max(spec.limits.max_evals))))


def solve(
    program: Program,
    graph: Graph | None,
    inputs: Inputs,
    x0: Any,
    seed: Any,
    spec: ProblemSpec,
    monitor: Monitor,
    history: bool,
) -> Result:
    """`graph` is the objective's as this call traced it, if it did."""
    run, mesh, live = Run(spec, monitor, history), program.key.mesh, inputs
    if in_trace := is_traced((inputs, x0, spec.limits)):
        inputs, x0 = _frozen((inputs, x0))
    inputs, x0, seed = sharding.place((on_device(inputs), x0, seed), mesh)
    if monitor.resumed is None:
        state = program.compiled_start(inputs, x0, seed)
    else:
        state = sharding.place(run.restore(program.blank[0]), mesh)
    # Under `jit` the state is traced even if no input is.
    if in_trace or is_traced((state.nit, state.best.x)):
        state, info, recorded = _solve_in_trace(program, inputs, state, spec, monitor, history)
        if graph is not None and is_traced(live):
            info = differentiable(program.key, graph, live, state, info)
        return spec.result(info, recorded, spec.snapshot({"state": state}))

    rows = MOST_FUSED_TICKS * history

    def advance(state: Any, ticks: int, smooths: bool) -> StateAndInfo:
        limits, count = sharding.place((spec.limits, np.int32(ticks)), mesh)
        return program.compiled_advance(rows, smooths, None, inputs, state, limits, count)

    if borrowing.takes_part(program):
        advance = borrowing.Borrower(program, inputs, spec.limits, rows).advance
    try:
        _advance_until_done(run, program, state, advance)
    except KeyboardInterrupt:
        if not run.started:
            _record(run, advance(state, 0, False), ticked=False)
        run.stop(Status.INTERRUPTED)
    finally:
        run.close()
    return run.result()


def _frozen(tree: Any) -> Any:
    """No derivative passes through the solver's own steps."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _record(run: Run, reached: StateAndInfo, ticked: bool) -> None:
    run.advance_to(lambda: reached, int(reached.info.status), ticked)


def _advance_until_done(run: Run, program: Program, state: Any, advance: Any) -> None:
    monitor, seconds_per_tick, smooths = run.monitor, program.seconds_per_tick, False
    copied = program.state_bytes
    nit, most = (
        0 if monitor.resumed is None else int(state.nit),
        MOST_FUSED_TICKS if monitor.callback is None else 1,
    )
    # Empty, the first dispatch gives a checkpoint or a time limit something to show at once.
    eager = monitor.path is not None or monitor.max_time < np.inf
    ticks = 0 if eager else monitor.ticks_to_fuse(seconds_per_tick, most)
    if ticks and run.spec.machine.prelude is not None and monitor.resumed is None:
        ticks = min(_FIRST_PRELUDE_TICKS, most)
    while True:
        started = time.perf_counter()
        reached = advance(state, ticks, smooths)
        state, ran = reached.state, int(reached.info.nit) - nit
        if ran:
            nit, seconds_per_tick = nit + ran, (time.perf_counter() - started) / ran
            program.note_timing(seconds_per_tick)
        _record(run, reached, ticked=ran > 0)
        if run.status != Status.RUNNING:
            return
        smooths = smooths or bool(state.episode.smoothing)
        ticks = monitor.ticks_to_fuse(seconds_per_tick, most, copied)


def _solve_in_trace(
    program: Program, inputs: Inputs, state: Any, spec: ProblemSpec, monitor: Monitor, history: bool
) -> StateAndInfo:
    monitor.require_traceable()
    rows = most_ticks(spec) if history else 0
    forbids_nan = DebugFlags.current().debug_nans
    with without_flags():
        state, info, recorded = program.compiled_advance.plain(
            rows, True, None, inputs, state, _frozen(spec.limits), NO_TICK_LIMIT
        )
        if forbids_nan:  # the caller's `jit` would raise on the padding
            recorded = jax.tree.map(
                functools.partial(jnp.nan_to_num, nan=np.inf, posinf=np.inf), recorded
            )
    return StateAndInfo(state, info, recorded)
