"""A whole run under the user's `jit`, `vmap` or `scan`, with its stages' loops in sequence."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.bundle.line_search import MOST_TRIALS
from dgjax._methods.rows.planning import MOST_TICKS, USUAL_ROUNDS
from dgjax._methods.smoothing import phase as smoothing
from dgjax._numerics.arrays import indexed
from dgjax._phase.best import Best
from dgjax._phase.protocol import Role, Setup
from dgjax._phase.start import starting_at
from dgjax._problem.jax_objective import Inputs
from dgjax._problem.pytrees import is_traced
from dgjax._problem.reading.dependence import is_continuous
from dgjax._result import Result, blank_history
from dgjax._run import resuming, sharding
from dgjax._run.compiling import solver_code
from dgjax._run.devices import on_device
from dgjax._run.flags import DebugFlags, without_flags
from dgjax._run.loop import BEST, LANDSCAPE, Run
from dgjax._run.packing import unpack
from dgjax._run.preparing import Prepared
from dgjax._run.program import Program
from dgjax._run.runner import Group
from dgjax._run.spec import Spec
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot
from dgjax._types import PyTree


def _most_ticks(setup: Setup, max_evals: Any) -> int:
    """The length of a history that must be allocated before the run."""
    if is_traced(max_evals):
        raise ValueError("history=True needs a max_evals that is not traced, to size its arrays.")
    evaluations = int(np.max(max_evals))
    of_rows = (MOST_TICKS + USUAL_ROUNDS) * setup.has(Role.ROWS)
    cheapest = 1 if setup.gradients else min(setup.tick_size, smoothing.tick_size(setup))
    ticks = evaluations // cheapest
    if setup.constraints:  # Single trials come between the sweeps.
        ticks = min(
            evaluations,
            (evaluations // (setup.n + 1 + MOST_TRIALS) + 1) * (1 + MOST_TRIALS) + ticks,
        )
    return max(1, ticks + min(2 * evaluations, of_rows))


def _needs_black_box(program: Program, inputs: Inputs) -> bool:
    """An affine fit does not, unless one of its terms is known beforehand to be no convex one."""
    if program.reading is None or not (program.is_exact and program.reading.is_affine_fit):
        return True
    if _needs_black_box not in program.variants:
        # It is compiled ahead, so that it gives a number even under the caller's `jit`.
        lowered = jax.jit(solver_code(program.is_convex)).lower(program.types, program.x)
        program.variants[_needs_black_box] = lowered.compile()

    def known(leaf: object, like: jax.ShapeDtypeStruct) -> Any:
        """What is traced counts as ones."""
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if isinstance(like.dtype, np.dtype):
            return np.ones(like.shape, like.dtype)
        with jax.ensure_compile_time_eval():
            return jax.random.split(jax.random.key(0, impl=jax.random.key_impl(leaf)), like.shape)

    ones = np.ones(program.x.shape, program.x.dtype)
    return not np.asarray(
        program.variants[_needs_black_box](jax.tree.map(known, inputs, program.types), ones)
    )


def _finish(program: Program, without: tuple[Role, ...], is_new: bool, *given: Any) -> Any:
    def packed(*given: Any) -> Any:
        run = program.finish(without, is_new, *given)
        return run.best, run.packed, run.history

    return program.replicated(packed)(*given)


def _resumed(program: Program, inputs: Inputs, spec: Spec, snapshot: Snapshot, blank: Best) -> Run:
    """Changed data are an error where that can be raised, and else give INVALID_INPUT."""
    best, held = spec.restored(snapshot, indexed(blank, None))
    at = solver_code(lambda x: indexed(program.at(inputs, x[0]), None))
    changed = resuming.has_changed(best, inputs.space.box, at)
    if not is_traced(changed):
        resuming.require_unchanged(changed)
    likes = {k: v for stage in program.stages for k, v in program.blank_states(stage).items()}
    best, parts = indexed((best, held[0].parts if held else {}), 0)
    states = {name: unpack(like, parts[name]) for name, like in likes.items() if name in parts}
    has_state = (
        best.phase == np.array([-1, *(Role[name] for name in states if name != LANDSCAPE)])
    ).any()
    phase = jnp.where(best.entered & ~has_state, np.int32(Role.START), best.phase)
    if LANDSCAPE in states:
        charted, *rest = states[LANDSCAPE]
        states[LANDSCAPE] = charted & (phase != Role.START), *rest
    status = jnp.where(changed[0], np.int32(Status.INVALID_INPUT), best.status)
    return Run(best._replace(phase=phase, status=status), states)


def solve(
    prepared: Prepared,
    spec: Spec,
    x0: PyTree,
    seed: ArrayLike,
    resumed: Snapshot | None,
    history: bool,
) -> tuple[Best, Result]:
    """No derivative passes through the solver's own steps."""
    program = prepared.program
    forbids_nan = DebugFlags.current().debug_nans
    frozen = lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf  # noqa: E731
    inputs, x0, limits = jax.tree.map(frozen, (prepared.inputs, x0, spec.limits))
    inputs = sharding.place(on_device(inputs), program.key.mesh)
    without = tuple[Role, ...]()
    with without_flags():
        run = Run(starting_at(program.blank, x0, seed), {})
        if resumed is not None:
            run = _resumed(program, inputs, spec, resumed, run.best)
        elif not _needs_black_box(program, inputs):
            without = tuple(Role)[Role.DESCENT :]
        elif is_continuous(program.key.graphs.outputs):
            without = (Role.SMOOTHING,)
        if history:
            run = run._replace(
                history=blank_history(_most_ticks(spec.setup, limits.max_evals), x0.dtype)
            )
        finish = jax.jit(solver_code(functools.partial(_finish, program)), static_argnums=(0, 1))
        finish = program.variants.setdefault(_finish, finish)
        best, parts, recorded = finish(without, resumed is None, inputs, limits, run)
        if forbids_nan:  # The caller's `jit` would raise on the padding, and on what is unknown.
            recorded = jax.tree.map(_without_nan, recorded)
            parts = {}
        parts = {name: part for name, part in parts.items() if name != BEST}
        snapshot = spec.snapshot(
            indexed(best, None), [Group(np.zeros(1, np.int32), indexed(parts, None))]
        )
        return best, spec.result(best, prepared.functions.description, recorded, snapshot)


def _without_nan(values: Array) -> Array:
    return jnp.nan_to_num(values, nan=np.inf, posinf=np.inf)
