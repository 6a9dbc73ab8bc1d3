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
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiled.row_program import RowProgram
from dgjax._loops.compiling import solver_code
from dgjax._loops.flags import DebugFlags, without_flags
from dgjax._loops.loop import Loop
from dgjax._loops.monitor import Monitor
from dgjax._loops.row_steps import Due
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.any_state import StateAndInfo, named
from dgjax._machine.limits import Stopping
from dgjax._machine.rows import MOST_TICKS
from dgjax._machine.scales import Scales
from dgjax._numerics.arrays import select
from dgjax._result import Result
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import is_traced, under_jit
from dgjax._space.space import Space
from dgjax._space.tracing import Graph
from dgjax._status import Status

MOST_FUSED_TICKS = 512
# The ticks of a descent are one gradient each, so its first dispatch need not time one alone.
_FIRST_DESCENT_TICKS = 16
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
    evaluations = int(np.max(spec.limits.max_evals))
    of_rows = min(2 * evaluations, MOST_TICKS) if spec.machine.method._starts_with_rows else 0
    return max(1, of_rows + spec.machine.most_ticks(evaluations))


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
    rows, resumed = RowProgram.of(program), monitor.resumed
    if in_trace := is_traced((inputs, x0, spec.limits)) or under_jit():
        inputs, x0 = _frozen((inputs, x0))
    inputs = sharding.place(on_device(inputs), mesh)
    early = later = None
    if resumed is not None:
        spec.require_match(resumed)
        early = run.restore(rows.blank[0]) if rows and resumed.has("rows") else None
        later = run.restore(program.blank[0]) if resumed.has("state") or not early else None
    if in_trace or is_traced((seed, early, later)):
        monitor.require_traceable()
        if resumed is None and rows is not None:
            early = solver_code(program.replicated(rows.start))(inputs, x0, seed)
        elif resumed is None:
            later = program.compiled_start(inputs, *sharding.place((x0, seed), mesh))
        smooths = program.may_be_rough or resumed is not None
        (early, later), info, recorded = _solve_in_trace(
            program, inputs, early, later, spec, history, smooths
        )
        if graph is not None and is_traced(live):
            x, scales = _solution(rows, inputs, early, later)
            info = differentiable(program.key, graph, live, x, scales, info)
        return spec.result(info, recorded, spec.snapshot(named(early, later)))

    try:
        if rows is not None and (later is None or (early is not None and not later.shared.nfev)):
            later = _run_rows(run, rows, inputs, x0, seed, early)
        elif later is None:
            later = program.compiled_start(inputs, *sharding.place((x0, seed), mesh))
        if later is not None:
            _run_machine(run, program, inputs, sharding.place(later, mesh), history)
    except KeyboardInterrupt:
        if not run.started:
            raise
        run.stop(Status.INTERRUPTED)
    finally:
        run.close()
    return run.result()


def _solution(
    rows: RowProgram | None, inputs: Inputs, early: Any, later: Any
) -> tuple[Any, Scales]:
    if rows is None or early is None:
        return later.best.x, later.shared.scales
    own = early.best.x, rows.machine.scales(inputs.space, early.record)
    return select(later.shared.nfev > 0, (later.best.x, later.shared.scales), own)


def _run_rows(run: Run, rows: RowProgram, inputs: Inputs, x0: Any, seed: Any, state: Any) -> Any:
    """Returns the state of the next phase, if one is due."""
    limits, ticked = run.spec.limits, False
    space = rows.own_space(inputs, x0 if state is None else state.record.x0)
    if state is None:
        looked = rows.begin(inputs, space, x0, seed, limits)
    else:
        looked = rows.steps.look(space, state, limits)
    while True:
        due = Due(*np.asarray(looked.codes).tolist())
        run.advance_to(looked.held.reached, due.status, ticked)
        if run.status != Status.RUNNING:
            return None
        if due.hands_over:
            return rows.steps.hand_over(space._replace(outer=None), looked.held.record)
        looked, ticked = rows.tick(inputs, space, looked, limits), True


def _run_machine(run: Run, program: Program, inputs: Inputs, state: Any, history: bool) -> None:
    rows, mesh = MOST_FUSED_TICKS * history, program.key.mesh

    def advance(state: Any, ticks: int, loop: Loop) -> StateAndInfo:
        limits, count = sharding.place((run.spec.limits, np.int32(ticks)), mesh)
        return program.compiled_advance(loop, rows, None, inputs, state, limits, count)

    if borrowing.takes_part(program):
        advance = borrowing.Borrower(program, inputs, run.spec.limits, rows).advance
    try:
        _advance_until_done(run, program, state, advance)
    except KeyboardInterrupt:
        if not run.started:
            _record(run, advance(state, 0, Loop.of(state.phase)), ticked=False)
        raise


def _frozen(tree: Any) -> Any:
    """No derivative passes through the solver's own steps."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _record(run: Run, reached: StateAndInfo, ticked: bool) -> None:
    run.advance_to(lambda: reached, int(reached.info.status), ticked)


def _advance_until_done(run: Run, program: Program, state: Any, advance: Any) -> None:
    monitor, seconds_per_tick, loop = run.monitor, program.seconds_per_tick, Loop.of(state.phase)
    copied = program.state_bytes
    nit = int(state.nit) if run.started or monitor.resumed is not None else 0
    most = MOST_FUSED_TICKS if monitor.callback is None else 1
    # Empty, the first dispatch gives a checkpoint or a time limit something to show at once.
    eager = monitor.path is not None or monitor.max_time < np.inf
    ticks = 0 if eager else monitor.ticks_to_fuse(seconds_per_tick, most)
    if ticks and loop == Loop.DESCENT:
        ticks = min(_FIRST_DESCENT_TICKS, most)
    while True:
        started = time.perf_counter()
        reached = advance(state, ticks, loop)
        state, ran = reached.state, int(reached.info.nit) - nit
        if ran:
            nit, seconds_per_tick = nit + ran, (time.perf_counter() - started) / ran
            program.note_timing(seconds_per_tick)
        _record(run, reached, ticked=ran > 0)
        if run.status != Status.RUNNING:
            return
        if Loop.of(state.phase) != loop:  # whose ticks may cost far more
            loop, seconds_per_tick = Loop.of(state.phase), None
        ticks = monitor.ticks_to_fuse(seconds_per_tick, most, copied)


def _solve_in_trace(
    program: Program,
    inputs: Inputs,
    early: Any,
    later: Any,
    spec: ProblemSpec,
    history: bool,
    smooths: bool,
) -> StateAndInfo:
    """With the state of each phase."""
    rows, limits = most_ticks(spec) if history else 0, _frozen(spec.limits)
    forbids_nan = DebugFlags.current().debug_nans
    with without_flags():
        if early is not None and (both := RowProgram.of(program)) is not None:
            states, info, recorded = both.compiled_whole_run(
                rows, smooths, inputs, early, later, limits
            )
        else:
            later, info, recorded = program.traced_finish(rows, smooths, inputs, later, limits)
            states = None, later
        if forbids_nan:  # the caller's `jit` would raise on the padding
            recorded = jax.tree.map(
                functools.partial(jnp.nan_to_num, nan=np.inf, posinf=np.inf), recorded
            )
    return StateAndInfo(states, info, recorded)
