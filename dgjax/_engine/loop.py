"""How any phase begins, ticks, ends and reports; and the one compiled loop over its ticks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._engine.protocol import Phase, Problem, Record, Report, Request, Values
from dgjax._engine.states import Progress, StateAndInfo
from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine, first_status
from dgjax._machine.penalty import Point, clean
from dgjax._machine.scales import Scales
from dgjax._machine.shared import Gradients
from dgjax._machine.state import State
from dgjax._methods.protocol import Exit, first_of
from dgjax._numerics.arrays import repeat, safe_norm, select
from dgjax._result import History, Info, NoiseReport, blank_history
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step

# The table of exits. `DOUBT` leads to the careful phase, and `UNSUITED` to the black-box method.
STATUSES = {
    Exit.CERTIFIED: Status.CONVERGED,
    Exit.IMPRECISE: Status.IMPRECISE,
    Exit.INFEASIBLE: Status.INFEASIBLE,
    Exit.UNBOUNDED: Status.UNBOUNDED,
}


def first_record(space: Space, x0: Array, outputs: Outputs, seed: Array) -> Record:
    """After one evaluation, at x0."""
    start, counts = Point(x0, clean(outputs)), (0, 1, 0, Step.OPENING)
    nit, nfev, njev, step = map(jnp.int32, counts)
    status, size = first_status(space, start), jnp.zeros_like(x0[0])
    return Record(status, nit, nfev, njev, jnp.uint32(seed), step, x0, start.fun, size, start)


def begin(phase: Phase, problem: Problem, record: Record) -> Progress:
    return Progress(*phase.init(problem.with_form(record), record))


def tick(phase: Phase, problem: Problem, run: Progress, values: Values) -> Progress:
    record, (evaluations, jacobians) = run.record, phase.cost(problem, run.method)
    counted = record._replace(
        nit=record.nit + 1, nfev=record.nfev + evaluations, njev=record.njev + jacobians
    )
    return type(run)(*phase.tell(problem, counted, run.method, values))


def status(phase: Phase, problem: Problem, run: Progress, limits: Limits) -> Array:
    """RUNNING, too, for a run that goes on in another phase."""
    record, exit = run.record, run.method.exit
    reached = (record.best.fun <= limits.target) & (record.best.fun > -jnp.inf)
    reached &= phase.report(problem, *run).feasible & (record.status <= Status.CONVERGED)
    spent = record.nfev > limits.max_evals - phase.cost(problem, run.method)[0]
    return first_of(
        (reached, Status.TARGET_REACHED),
        (record.status != Status.RUNNING, record.status),
        *((exit == code, ending) for code, ending in STATUSES.items()),
        ((exit == Exit.STAY) & spent, Status.MAX_EVALS),
        otherwise=Status.RUNNING,
    )


def history_row(space: Space, record: Record, report: Report) -> History:
    """Where the run stands, in the user's units."""
    gradient, radius = report.gradient, report.radius
    if space.scale is not None:
        gradient, radius = gradient / space.scale, radius * jnp.max(space.scale)
    stationarity = safe_norm(gradient)
    radius, stationarity = (
        jnp.where(stationarity < jnp.inf, v, jnp.inf) for v in (radius, stationarity)
    )
    return History(record.best.fun, record.nfev, record.step, radius, stationarity)


def info(machine: Machine, space: Space, record: Record, report: Report, status: Array) -> Info:
    now, shape = history_row(space, record, report), machine.shape
    zero, no = jnp.zeros((), shape.dtype), jnp.array(False)
    return Info(
        status=status,
        floats=machine.layout.floats(space.expand(record.best.x)),
        fun=now.fun,
        nfev=now.nfev,
        nit=record.nit,
        gap=jnp.where(record.status == Status.CONVERGED, 0, report.gap),
        stationarity=now.stationarity,
        radius=now.radius,
        violation=jnp.max(record.best.outputs.constraints, initial=0.0),
        weights=report.weights,
        multipliers=report.multipliers,
        aux=record.best.outputs.aux,
        gradients=Gradients(record.njev, no) if shape.counts_jacobians else None,
        feasible=report.feasible,
        roughness=NoiseReport(zero, no, zero, record.best.fun < record.first_fun),
    )


def look(phase: Phase, problem: Problem, run: Progress, limits: Limits) -> StateAndInfo:
    """With the latest row of the history."""
    report, ending = phase.report(problem, *run), status(phase, problem, run, limits)
    whole = info(problem.machine, problem.space, run.record, report, ending)
    return StateAndInfo(run, whole, history_row(problem.space, run.record, report))


def advance(
    phase: Phase,
    problem: Problem,
    evaluate: Callable[[Request], Values],
    run: Progress,
    limits: Limits,
    ticks: Array,
    rows: int,
    tell: Callable[[Progress, Values], Progress] | None = None,
) -> StateAndInfo:
    """Run up to `ticks` ticks, recording `rows` rows of history, or none.

    `tell` stands in for `tick` where the loop itself is not compiled.
    """
    problem, first = problem if tell else problem.with_form(run.record), run.nit

    def goes_on(carry: tuple[Progress, Any]) -> Array:
        run = carry[0]
        running = status(phase, problem, run, limits) == Status.RUNNING
        return running & (run.method.exit == Exit.STAY) & (run.nit - first < ticks)

    def one_tick(carry: tuple[Progress, Any], due: Array) -> tuple[Progress, Any]:
        (before, history), values = carry, evaluate(phase.ask(problem, carry[0].method))
        run = tell(before, values) if tell else tick(phase, problem, before, values)
        if history is not None:
            now = history_row(problem.space, run.record, phase.report(problem, *run))
            row = jnp.where(due, before.nit - first, rows)
            history = jax.tree.map(lambda all, v: all.at[row].set(v, mode="drop"), history, now)
        return select(due, run, before), history

    history = blank_history(rows, problem.machine.shape.dtype) if rows else None
    # Under `vmap` this gives every array its lanes at once. JAX would trace the loop to find that.
    start = jax.tree.map(lambda leaf: jnp.where(ticks > first, leaf, leaf), (run, history))
    run, history = repeat(goes_on, one_tick, start)
    return look(phase, problem, run, limits)._replace(history=history)


def scales(space: Space, record: Record) -> Scales:
    """As the black-box method would have them at the best point."""
    fall = jnp.maximum(record.first_fun - record.best.fun, 0)
    return record.scales(space).follow(record.best.x, fall)


def hand_over(machine: Machine, space: Space, record: Record) -> State:
    """The state of the black-box method, with nothing evaluated again."""
    best = record.best
    shared = machine.first_shared(space, best.x, best.outputs, record.seed, scales(space, record))
    gradients = shared.gradients and shared.gradients._replace(taken=record.njev)
    shared = shared._replace(nit=record.nit, nfev=record.nfev, gradients=gradients)
    return machine.begin(space, shared)


def with_data(problem: Problem, record: Record, is_empty: Any) -> Record:
    """A problem whose every row is masked has ended, unless there are still constraints to meet."""
    if problem.machine.shape.constraints:
        return record
    is_empty &= problem.space.is_valid() & jnp.all(jnp.isfinite(record.x0))
    return record._replace(status=first_of((is_empty, Status.NO_DATA), otherwise=record.status))
