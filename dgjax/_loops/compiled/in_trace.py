"""A whole run under the user's `jit`, `vmap` or `scan`, with its phases' loops in sequence."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine import loop
from dgjax._engine.protocol import Record
from dgjax._engine.states import NAMES, StateAndInfo
from dgjax._loops.compiled.phase_program import phases_of
from dgjax._loops.compiled.program import NO_TICK_LIMIT, Program
from dgjax._loops.compiling import solver_code
from dgjax._machine.limits import Limits
from dgjax._machine.state import State
from dgjax._methods.protocol import Exit, first_of
from dgjax._numerics.arrays import select, when
from dgjax._space.jax_objective import Inputs
from dgjax._status import Status


def _then(
    before: StateAndInfo, due: Array, held: Any, run: Callable[[Any], StateAndInfo]
) -> StateAndInfo:
    """One more phase where it is `due`, from the state that is `held` for it."""

    def carry_on(reached: StateAndInfo) -> StateAndInfo:
        ended = run(reached.state)
        if (history := before.history) is None:
            return ended
        early = history.nfev >= 0
        join = lambda own, more: jnp.where(early, own, jnp.roll(more, early.sum()))  # noqa: E731
        return ended._replace(history=jax.tree.map(join, history, ended.history))

    return when(due, carry_on, before._replace(state=held))


def _whole_run(
    program: Program,
    rows: int,
    smooths: bool,
    black_box: bool,
    inputs: Inputs,
    origin: Any,
    held: dict[str, Any],
    limits: Limits,
) -> StateAndInfo:
    """With the state of each phase by its name, and the last phase's `Record`.

    A later state is zeros until its phase begins. Those that are `held` are resumed.
    """
    phases = phases_of(program)
    while held and NAMES[phases[0].kind] not in held:
        phases = phases[1:]
    first, *later = phases
    reached = first.run(inputs, origin, limits, NO_TICK_LIMIT, rows, held.get(NAMES[first.kind]))
    states, (record, own) = {NAMES[first.kind]: reached.state}, reached.state
    exit = own.exit
    for phase in later:
        state = held.get(NAMES[phase.kind]) or jax.tree.map(jnp.zeros_like, phase.blank)
        has_begun = state.record.nfev > 0
        due = (exit == Exit.DOUBT) & ((reached.info.status == Status.RUNNING) | has_begun)
        # Under `vmap` the other lanes come along, and should ask for no work.
        ticks = jnp.where(due, NO_TICK_LIMIT, 0)
        run = functools.partial(phase.run, inputs, record, limits, ticks, rows, fresh=~has_begun)
        reached = _then(reached, due, state, run)
        states[NAMES[phase.kind]] = reached.state
        record, exit = select(
            due, (reached.state.record, reached.state.method.exit), (record, exit)
        )
    due = (exit == Exit.UNSUITED) & (reached.info.status == Status.RUNNING)
    if not black_box:
        status = first_of((due, Status.STALLED), otherwise=reached.info.status)
        return StateAndInfo((states, record), reached.info._replace(status=status), reached.history)
    state = held.get(NAMES[State]) or jax.tree.map(jnp.zeros_like, program.blank[0])
    due |= state.shared.nfev > 0
    run = functools.partial(_finish, program, rows, smooths, inputs, record, limits, due)
    reached = _then(reached, due, state, run)
    return reached._replace(state=(states | {NAMES[State]: reached.state}, record))


def _finish(
    program: Program,
    rows: int,
    smooths: bool,
    inputs: Inputs,
    record: Record,
    limits: Limits,
    due: Array,
    held: State,
) -> StateAndInfo:
    start = select(
        held.shared.nfev > 0, held, loop.hand_over(program.machine, inputs.space, record)
    )
    status = jnp.where(due, start.shared.status, np.int32(Status.CONVERGED))
    start = start._replace(shared=start.shared._replace(status=status))
    return program.finish(inputs, start, limits, rows, smooths)


def whole_run(program: Program) -> Callable[..., StateAndInfo]:
    """`_whole_run`, which is traced once for all calls."""

    def run(rows: int, smooths: bool, black_box: bool, *arguments: Any) -> StateAndInfo:
        bound = functools.partial(_whole_run, program, rows, smooths, black_box)
        return program.replicated(bound)(*arguments)

    return program.variants.setdefault(
        _whole_run, jax.jit(solver_code(run), static_argnums=(0, 1, 2))
    )


def needs_black_box(program: Program, inputs: Inputs) -> bool:
    """An affine fit does not, unless one of its terms is known beforehand to be no convex one."""
    first, reading = phases_of(program)[0], program.key.graphs.reading
    if reading is None or not reading.is_exact or not reading.is_affine_fit:
        return True
    if needs_black_box not in program.variants:
        # Compiled ahead, so that it gives a number even under the caller's `jit`.
        lowered = jax.jit(solver_code(first.is_convex)).lower(*program.types[:2])
        program.variants[needs_black_box] = lowered.compile()

    def known(leaf: Any, like: jax.ShapeDtypeStruct) -> Any:
        """What is traced counts as ones."""
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if not isinstance(like.dtype, np.dtype):
            with jax.ensure_compile_time_eval():
                return jax.random.split(
                    jax.random.key(0, impl=jax.random.key_impl(leaf)), like.shape
                )
        return np.ones(like.shape, like.dtype)

    ones = np.ones(program.types[1].shape, program.types[1].dtype)
    return not np.asarray(
        program.variants[needs_black_box](jax.tree.map(known, inputs, program.types[0]), ones)
    )
