"""The loops for a JAX objective: fused ticks from the host, or one loop inside a trace."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._engine import loop as engine
from dgjax._engine.states import NAMES, StateAndInfo, named
from dgjax._engine.sweeps import MOST_TICKS
from dgjax._loops import resuming, sharding
from dgjax._loops.batch import alone
from dgjax._loops.compiled import borrowing
from dgjax._loops.compiled.differentiating import differentiable
from dgjax._loops.compiled.in_trace import needs_black_box, whole_run
from dgjax._loops.compiled.phase_program import blank_states, hand_over, phases_of
from dgjax._loops.compiled.program import Program
from dgjax._loops.devices import on_device
from dgjax._loops.flags import DebugFlags, without_flags
from dgjax._loops.loop import Loop
from dgjax._loops.monitor import Monitor
from dgjax._loops.run import Run
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.limits import Stopping
from dgjax._machine.scales import Scales
from dgjax._machine.state import State
from dgjax._methods.rows.planning import USUAL_ROUNDS
from dgjax._numerics.arrays import select
from dgjax._result import Result
from dgjax._space.jax_objective import Inputs, JaxObjective
from dgjax._space.layout import is_traced, namespace, under_jit
from dgjax._space.space import Space
from dgjax._space.tracing import Graph
from dgjax._status import Status

MOST_FUSED_TICKS = 512
# The ticks of a descent are one gradient each, so its first dispatch need not time one alone.
_FIRST_DESCENT_TICKS = 16


def spec_for(
    program: Program, objective: JaxObjective, space: Space, stopping: Stopping, data: Any = ()
) -> ProblemSpec:
    machine = program.machine
    limits = stopping.limits(machine.shape.n, machine.tick_size, machine.shape.dtype)
    assert objective.description is not None
    checksum = resuming.checksum(data)
    return ProblemSpec(machine, objective.layout, space, limits, objective.description, checksum)


def most_ticks(spec: ProblemSpec) -> int:
    """The length of a history that must be allocated before the run."""
    if is_traced(spec.limits.max_evals):
        raise ValueError("history=True needs a max_evals that is not traced, to size its arrays.")
    evaluations = int(np.max(spec.limits.max_evals))
    of_rows = (
        min(2 * evaluations, MOST_TICKS + USUAL_ROUNDS)
        if spec.machine.method._starts_with_rows
        else 0
    )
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
    if in_trace := is_traced((inputs, x0, spec.limits)) or under_jit():
        inputs, x0 = _frozen((inputs, x0))
    inputs, held = sharding.place(on_device(inputs), mesh), dict[str, Any]()
    if (resumed := monitor.resumed) is not None:
        spec.require_match(resumed)
        blanks = blank_states(program, resumed.holds)
        held = named(*map(run.restore, blanks.values() or program.blank[:1]))
    changed = _has_changed(program, inputs, held) if held else np.zeros(1, bool)
    if not is_traced(changed):
        resuming.require_unchanged(changed)
    if in_trace or is_traced((seed, held)):
        monitor.require_traceable()
        states, x, scales, (_, info, recorded) = _solve_in_trace(
            program, inputs, (x0, seed), held, spec, history
        )
        if held:
            status = jnp.where(changed[0], np.int32(Status.INVALID_INPUT), info.status)
            info = info._replace(status=status)
        if graph is not None and is_traced(live):
            info = differentiable(program.key, graph, live, x, scales, info)
        return spec.result(info, recorded, spec.snapshot(states))

    # A run under a trace has stored zeros for the phases that it did not reach.
    begun = [
        own for own in held.values() if (own.shared if isinstance(own, State) else own.record).nfev
    ]
    state = begun[-1] if begun else held.get(NAMES[State])
    try:
        if phases_of(program) and not isinstance(state, State):
            record = alone.solve(run, program, inputs, x0, seed, state, history)
            state = record and hand_over(program, sharding.fetch(inputs.space), record)
        elif state is None:
            state = program.compiled_start(inputs, *sharding.place((x0, seed), mesh))
        if state is not None:
            _run_machine(run, program, inputs, sharding.place(state, mesh), history)
    except KeyboardInterrupt:
        if not run.started:
            raise
        run.stop(Status.INTERRUPTED)
    finally:
        run.close()
    return run.result()


def _has_changed(program: Program, inputs: Inputs, held: dict[str, Any]) -> Any:
    """Since the last phase that has begun. A run under a trace stores zeros for the others."""
    xp, found = namespace(held), None
    for state in held.values():
        shared = state.shared if isinstance(state, State) else state.record
        noise = shared.noise if getattr(shared, "roughness", None) is not None else 0.0
        own = shared.best.x, resuming.shown(shared.best.outputs), noise
        found = jax.tree.map(functools.partial(xp.where, shared.nfev > 0), own, found or own)

    def values_at(x: Any) -> Any:
        box = inputs.space.box
        x = x[0] if box is None else namespace(x, box).clip(x[0], *sharding.fetch(box))
        at = program.at if is_traced((inputs, x)) or under_jit() else program.compiled_at
        return resuming.shown(sharding.fetch(at(inputs, x)))[None]

    assert found is not None
    x, stored, noise = sharding.fetch(found)
    return resuming.has_changed(stored[None], x[None], values_at, noise)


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
    origin: Any,
    held: dict[str, Any],
    spec: ProblemSpec,
    history: bool,
) -> tuple[dict[str, Any], Any, Scales, StateAndInfo]:
    """The state of each phase by name, the best x and its scales, and what the run has reached."""
    rows, limits = most_ticks(spec) if history else 0, _frozen(spec.limits)
    forbids_nan, later = DebugFlags.current().debug_nans, held.get(NAMES[State])
    smooths = program.may_be_rough or bool(held)
    with without_flags():
        if phases_of(program) and list(held) != [NAMES[State]]:
            black_box = later is not None or needs_black_box(program, inputs)
            reached = whole_run(program)(rows, smooths, black_box, inputs, origin, held, limits)
            states, record = reached.state
            solution = record.best.x, engine.scales(inputs.space, record)
            if (later := states.get(NAMES[State])) is not None:
                solution = select(
                    later.shared.nfev > 0, (later.best.x, later.shared.scales), solution
                )
        else:
            later = later or program.compiled_start(
                inputs, *sharding.place(origin, program.key.mesh)
            )
            reached = program.traced_finish(rows, smooths, inputs, later, limits)
            states, solution = (
                named(reached.state),
                (reached.state.best.x, reached.state.shared.scales),
            )
        if forbids_nan:  # the caller's `jit` would raise on the padding
            padded = functools.partial(jnp.nan_to_num, nan=np.inf, posinf=np.inf)
            reached = reached._replace(history=jax.tree.map(padded, reached.history))
    return states, *solution, reached
