"""How any phase is entered, ticks and is left; and the one compiled loop over its ticks."""

import functools
import itertools
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._messages import NoiseReport
from dgjax._numerics.arrays import first_of, instead, repeat, safe_norm, select
from dgjax._phase.best import Best
from dgjax._phase.penalty import clean
from dgjax._phase.protocol import Exit, Phase, Problem, Request, Role, Setup, Values
from dgjax._phase.start import charted
from dgjax._result import History, blank_history
from dgjax._run.packing import Packed, pack, unpack
from dgjax._status import Status, Step
from dgjax._types import PyTree

Evaluate = Callable[[Role, Request], Values]
# Phases that are compiled together, in the order of their roles.
Stage = tuple[Phase, ...]

NO_LIMIT: Any = np.int32(np.iinfo(np.int32).max)
# The names of the two halves of `Best` among the parts of a run.
BEST, LANDSCAPE = "best", "landscape"
# The table of transitions. A run goes to its first phase with this role or a later one; after
# `Exit.DONE` to the next that it has. If it has none, it has stalled.
_LEADS_TO = {
    Exit.DOUBT: Role.CAREFUL,
    Exit.UNSUITED: Role.DESCENT,
    Exit.RESTART: Role.CALIBRATION,
    Exit.ROUGH: Role.SMOOTHING,
}
# These endings leave a point that may count as having reached a target.
_USABLE = (Status.RUNNING, Status.CONVERGED, Status.STALLED, Status.FLAT, Status.IMPRECISE)


class Run(NamedTuple):
    best: Best  # its summary
    states: dict[str, Any]  # the landscape, and the state of each phase under its role's name
    history: History | None = None  # a ring, in which tick t has the row (t - 1) % its length

    @property
    def packed(self) -> dict[str, Packed]:
        return {name: pack(part) for name, part in (self.states | {BEST: self.best}).items()}

    @staticmethod
    def unpacked(blank: Best, states: dict[str, Any], parts: dict[str, Packed], rows: int) -> "Run":
        """With `states` like these, and a history of so many empty `rows`, or none."""
        states = {name: unpack(like, parts[name]) for name, like in states.items()}
        history = blank_history(rows, blank.x0.dtype) if rows else None
        return Run(unpack(blank, parts[BEST]), states, history)


def stages(setup: Setup, cycle: Container[Role]) -> list[Stage]:
    """The roles of the `cycle` share a stage, and the start joins the first."""
    groups = itertools.groupby(
        setup.phases[1:], lambda phase: phase.role in cycle or phase.role.name
    )
    first, *later = (tuple(group) for _, group in groups)
    return [(setup.phases[0], *first), *later]


def _following(setup: Setup, role: Role, exit: Array) -> Array:
    """The role that this exit leads to: its own if the phase goes on or ends the run, or -1."""
    roles = [phase.role for phase in setup.phases]
    leads_to = {Exit.DONE: role + 1, **_LEADS_TO}
    table = [next((own for own in roles if own >= least), -1) for least in leads_to.values()]
    return jnp.take(np.array([role, *table], np.int32), jnp.maximum(-exit, 0), mode="clip")


def _limited(phase: Phase, problem: Problem, best: Best, state: PyTree) -> Best:
    """With its status. This is the one place where a run is tested against its limits."""
    limits, ending, fun = problem.limits, best.ending, best.point.fun
    reached = (fun + best.error_of_fun <= limits.target) & (fun > -jnp.inf) & best.is_feasible
    cost = best.entered * phase.ask(problem, best, state).cost
    status = first_of(
        (reached & (ending == np.array(_USABLE, np.int32)).any(), Status.TARGET_REACHED),
        (ending != Status.RUNNING, ending),
        (best.nfev > limits.max_evals - cost, Status.MAX_EVALS),
        otherwise=Status.RUNNING,
    )
    return best._replace(status=status)


def _is_at(best: Best, role: Role) -> Array:
    return (best.phase == role) & (best.status == Status.RUNNING)


def enter(phase: Phase, problem: Problem, best: Best, state: PyTree) -> tuple[Best, Any]:
    """Begin the phase if the run has just come to it, or if there is no `state` yet."""
    due = _is_at(best, phase.role)
    init = functools.partial(phase.init, problem, best)
    state = init() if state is None else instead(due & ~best.entered, init, state)
    return select(due, _limited(phase, problem, best._replace(entered=due), state), best), state


def tick(
    phase: Phase, problem: Problem, best: Best, state: PyTree, evaluate: Evaluate
) -> tuple[Best, Any]:
    """Ask, evaluate, count, tell, and follow the exit."""
    request = phase.ask(problem, best, state)

    def evaluated() -> Values:
        values = evaluate(phase.role, request)
        return values._replace(outputs=clean(values.outputs))

    values = (
        evaluated()
        if request.known is None
        else instead(~request.known[0], evaluated, request.known[1])
    )
    best = best._replace(
        nit=best.nit + ~request.is_known,
        nfev=best.nfev + request.cost,
        njev=best.njev + request.slopes * np.int32(len(request.sites)),
        step=jnp.int32(Step.OPENING),
    )
    best, state, exit = phase.tell(problem, best, state, request, values)
    # XLA would repeat all that leads to the exit in the kernel of each field below.
    exit = jax.lax.optimization_barrier(exit)
    following = _following(problem.setup, phase.role, exit)
    best = best._replace(
        phase=jnp.maximum(following, 0),
        entered=exit >= 0,
        ending=first_of((following < 0, Status.STALLED), otherwise=jnp.maximum(exit, 0)),
    )
    return _limited(phase, problem, best, state), state


def reported(problem: Problem, best: Best) -> Best:
    """With the fields of its summary that follow from the rest, in the user's units."""
    centre, gradient, radius, *_ = best.certificate
    scale = problem.space.scale
    radius += safe_norm(best.point.x - centre)
    if scale is not None:
        gradient = gradient / scale
        radius = radius * jnp.max(scale)
    stationarity = safe_norm(gradient)
    radius, stationarity = (
        jnp.where(stationarity + radius < jnp.inf, v, jnp.inf) for v in (radius, stationarity)
    )
    best = best._replace(radius=radius, stationarity=stationarity)
    if best.charted is None:
        return best
    fell = best.scales.fall > 0
    return best._replace(
        gap=best.certified_gap,
        feasible=best.is_feasible,
        # Values have found a way down where the gradient saw none.
        jac_failed=best.jac_failed | (best.point.fun < best.attempts.plateau),
        noise_report=NoiseReport(best.noise, best.is_random, best.roughness.samples, fell),
    )


def history_row(best: Best) -> History:
    return History(best.point.fun, best.nfev, best.step, best.radius, best.stationarity)


def _through(phase: Phase, problem: Problem, evaluate: Evaluate, until: Array, run: Run) -> Run:
    """Run one phase until it is left, a limit is met, or the count of ticks is `until`."""
    name = phase.role.name

    def goes_on(carry: tuple[Best, Any, History | None]) -> Array:
        best, state, _ = carry
        has_time = (best.nit < until) | phase.ask(problem, best, state).is_known
        return _is_at(best, phase.role) & best.entered & has_time

    def step(carry: tuple[Best, Any, History | None], due: Array) -> Any:
        before, state, history = carry
        best, state = select(due, tick(phase, problem, before, state, evaluate), (before, state))
        if history is not None:
            row = jnp.where(best.nit > before.nit, before.nit % len(history.fun), len(history.fun))
            now = history_row(reported(problem, best))
            history = jax.tree.map(lambda all, v: all.at[row].set(v, mode="drop"), history, now)
        return best, state, history

    best, state = enter(phase, problem, run.best, run.states.get(name))
    # Under `vmap` this gives every array its lanes at once. JAX would trace the loop to find that.
    carry = jax.tree.map(lambda v: jnp.where(best.entered, v, v), (best, state, run.history))
    best, state, history = repeat(goes_on, step, carry)
    return Run(best, run.states | {name: state}, history)


def opened(problem: Problem, run: Run) -> Best:
    """The run's `Best` with its landscape."""
    return charted(problem, run.best.with_landscape(run.states.get(LANDSCAPE, run.best.landscape)))


def first_states(stage: Stage, problem: Problem, best: Best) -> dict[str, Any]:
    """Those that a run has in this stage, as if it had just come to each of the phases."""
    whole = best if stage[-1].role < Role.DESCENT else opened(problem, Run(best, {}))
    states = {phase.role.name: phase.init(problem, whole) for phase in stage if phase.role}
    return states if whole is best else states | {LANDSCAPE: whole.landscape}


def advance(
    stage: Stage,
    problem: Problem,
    evaluate: Evaluate,
    run: Run,
    ticks: Array,
    is_new: bool = False,
    is_single: bool = False,
) -> Run:
    """Run up to so many `ticks` in the phases of this stage, for as long as it stays in them.

    A run that `is_new` is known to be at its start, which then needs no branch. With no ticks a
    run is still started and enters its phase; with fewer it is not. If the tick `is_single`, or
    there is none, the phases need no loop around them, and compile and run faster.
    """
    before = run.best
    until = run.best.nit + jnp.minimum(ticks, NO_LIMIT - run.best.nit)
    through = functools.partial(_through, problem=problem, evaluate=evaluate, until=until)
    if stage[0].role == Role.START:
        start = lambda: tick(stage[0], problem, before, (), evaluate)[0]  # noqa: E731
        due = _is_at(before, Role.START) & (ticks >= 0)
        run = run._replace(best=start() if is_new else instead(due, start, before))
        stage = stage[1:]
    if stage[0].role >= Role.DESCENT:
        run = run._replace(best=opened(problem, run))

    def is_due(run: Run) -> Array:
        here = (run.best.phase >= stage[0].role) & (run.best.phase <= stage[-1].role)
        has_time = ~run.best.entered | (run.best.nit < until)
        return here & (run.best.status == Status.RUNNING) & has_time

    def each_in_turn(run: Run, _: object = None) -> Run:
        return functools.reduce(lambda run, phase: through(phase, run=run), stage, run)

    if len(stage) == 1:
        run = each_in_turn(run)
    elif is_single:  # Only a restart leads back, and then the first phase need only be entered.
        run = each_in_turn(run)
        name = stage[0].role.name
        best, state = enter(stage[0], problem, run.best, run.states[name])
        run = Run(best, run.states | {name: state}, run.history)
    else:  # Under `vmap`, the lanes begin each phase together.
        missing = [phase for phase in stage if phase.role.name not in run.states]
        blank = jax.eval_shape(lambda: {p.role.name: p.init(problem, run.best) for p in missing})
        states = jax.tree.map(jnp.zeros_like, blank) | run.states | {LANDSCAPE: ()}
        run = repeat(is_due, each_in_turn, run._replace(states=states))
    best = select(run.best.nit > before.nit, reported(problem, run.best), run.best)
    landscape = {} if best.charted is None else {LANDSCAPE: best.landscape}
    return Run(best.summary, run.states | landscape, run.history)
