"""The row method on sweeps of discrete gradients, or on Jacobians that come with f, as a phase.

A tick evaluates a sweep or one trial, and the subproblems follow it.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine.loop import with_data
from dgjax._engine.protocol import Problem, Record, Report, Request, Values
from dgjax._machine.penalty import Point, clean
from dgjax._methods.protocol import first_of
from dgjax._methods.sweeps import differences, iteration, model, sizing, trials
from dgjax._methods.sweeps.state import Sample, Setting, Stage, State
from dgjax._numerics.arrays import safe_norm, select, when
from dgjax._numerics.probes import step_inside
from dgjax._space.objective import Outputs
from dgjax._status import Step

# Rounds that go on for longer are crawling, and a history under `jit` must be sized beforehand.
MOST_TICKS = 2000


def sweep_points(centre: Any, ends: Any) -> Any:
    """A sweep moves each variable in turn from the centre to its end."""
    xp = np if isinstance(centre, np.ndarray) else jnp
    return xp.where(xp.tri(len(centre), dtype=bool), ends[None], centre[None])


def _values(outputs: Outputs) -> Array:
    own = outputs.pieces if outputs.inner is None else outputs.inner
    return jnp.concatenate([own, outputs.constraints], axis=-1)


def _setting(problem: Problem, record: Record) -> Setting:
    (machine, space, tol), shape = problem[:3], problem.machine.shape
    origin, weighs = record.scales(space).origin, machine.method._sees_pieces
    return Setting(
        problem.form,
        shape.constraints,
        space.box,
        origin,
        tol,
        problem.eps,
        shape.gradients,
        weighs,
        record.x0,
        problem.has_kinks,
    )


def _penalty_weights(state: State) -> Array:
    """In the units of f."""
    return state.duals.rate * state.penalty.weights


def _leader(state: State, outputs: Outputs) -> Array:
    """Of these points, the feasible one of least merit, or else the least infeasible."""
    scores, penalty = outputs.pieces.max(axis=-1), state.penalty
    if outputs.constraints.size:
        usable = (scores < jnp.inf) & jnp.all(outputs.constraints < jnp.inf, axis=-1)
        feasible = usable & jnp.all(outputs.constraints <= penalty.tolerances[None], axis=-1)
        violations = jnp.where(
            usable, jnp.maximum(outputs.constraints, 0) @ _penalty_weights(state), jnp.inf
        )
        scores = jnp.where(
            feasible.any(), jnp.where(feasible, scores + violations, jnp.inf), violations
        )
    return jax.lax.argmin(scores, 0, jnp.int32)


def _with_best(record: Record, state: State, point: Point, step: Array) -> Record:
    # Where a constant or an outlier rounds f, its rows know better which point is lower.
    blur = jnp.finfo(point.x.dtype).eps * abs(record.best.fun)
    tie = jnp.where((blur > state.duals.rate * state.progress.noise) & state.planned, 4 * blur, 0)
    biased = point.outputs.pieces + jnp.where(jnp.all(point.x == state.centre.x), -tie, tie)
    both = jax.tree.map(
        lambda *pair: jnp.stack(pair), record.best.outputs[:2], (biased, point.outputs[1])
    )
    return record._replace(
        step=jnp.where(record.nit == 1, record.step, step),
        size=jnp.max(state.sizes.guess),
        best=select(_leader(state, Outputs(both[0], both[1], None)) == 1, point, record.best),
    )


def _after_sweep(
    setting: Setting, ends: Any, swept: Any, run: tuple[Record, State]
) -> tuple[Record, State]:
    """`swept` holds the outputs at the `sweep_points`, or a given Jacobian of the values."""
    record, before = run
    if setting.gradients:
        state = differences.take_in(setting, before, swept.T, before.differences.steps)
        return _with_best(record, state, record.best, jnp.int32(Step.NULL)), state
    outputs, (x, _, at_centre) = clean(swept), before.centre
    values, funs = _values(outputs), outputs.pieces.max(axis=1)
    changes = values - jnp.concatenate([at_centre[None], values[:-1]])
    jacobian = differences.quotients(setting, x, ends - x, values, changes)
    state = differences.take_in(setting, before, jacobian, ends - x)
    belies = functools.partial(trials.belies, setting, before)
    state = state.unsuited_if(jax.vmap(belies)(funs, values).any())
    index = _leader(before, outputs)
    lowest = Point(
        jnp.where(np.arange(len(x), dtype=np.int32) <= index, ends, x),
        jax.tree.map(lambda v: v[index], outputs),
    )
    # A wide step may carry an idle variable along, to wherever the search has got.
    lowest = select(sizing.is_wide(before, ends - x).any(), record.best, lowest)
    return _with_best(record, state, lowest, jnp.int32(Step.NULL)), state


def _after_trial(setting: Setting, point: Point, run: tuple[Record, State]) -> tuple[Record, State]:
    record, before = run
    state = trials.after_trial(setting, before, Sample(point.x, point.fun, _values(point.outputs)))
    serious = jnp.any(state.centre.x != before.centre.x)
    step = first_of((serious, Step.SERIOUS), otherwise=Step.SEARCH)
    return _with_best(record, state, point, step), state


@dataclasses.dataclass(frozen=True)
class Sweeps:
    def init(self, problem: Problem, record: Record) -> tuple[Record, State]:
        setting, space, start = _setting(problem, record), problem.space, record.best
        sample, floor = (
            Sample(start.x, start.fun, _values(start.outputs)),
            record.scales(space).floor,
        )
        state = iteration.begin(setting, sample, floor, space.sized is not None, record.seed)
        if (form := setting.form) is None:
            return record, state
        record = with_data(problem, record, form.convex & form.is_empty(sample.values))
        return record, state.unsuited_if(~form.convex)

    def ask(self, problem: Problem, state: State) -> Request:
        space, layout, centre = problem.space, problem.machine.layout, state.centre.x
        sweeps, trial = state.stage == Stage.JACOBIAN, space.round(layout, state.trial.x)
        ends = space.round(layout, step_inside(centre, state.differences.steps, space.box))
        return Request(jnp.where(sweeps, centre, trial), sweeps, ends)

    def cost(self, problem: Problem, state: State) -> tuple[Array, Array]:
        shape, sweeps = problem.machine.shape, (state.stage == Stage.JACOBIAN).astype(jnp.int32)
        return 1 + sweeps * (shape.n * (not shape.gradients) - 1), sweeps * shape.gradients

    def tell(
        self, problem: Problem, record: Record, state: State, values: Values
    ) -> tuple[Record, State]:
        setting, (x, sweeps, ends) = _setting(problem, record), self.ask(problem, state)
        if model.count_rows(setting, state.centre) != len(state.duals.rows):
            raise ValueError("resume: the checkpoint is from another problem; outer has changed.")
        tried = functools.partial(_after_trial, setting, Point(x, clean(values.outputs)))
        run = when(
            sweeps, functools.partial(_after_sweep, setting, ends, values.slopes), (record, state)
        )
        record, state = when(~sweeps, tried, run)
        diverged = record.scales(problem.space).diverged(record.best.x, record.best.fun)

        def plan(state: State) -> State:
            state = iteration.plan(setting, state)
            report = self.report(problem, record, state)
            refuted = ~(report.gap < jnp.inf) & (state.stage == Stage.CERTIFIED)
            return state.unsuited_if(
                refuted | (report.feasible & (state.stage == Stage.INFEASIBLE))
            )

        state = state.unsuited_if(diverged | (record.nit >= MOST_TICKS))
        return record, jax.lax.while_loop(lambda state: state.stage == Stage.STEP, plan, state)

    def report(self, problem: Problem, record: Record, state: State) -> Report:
        """A certificate that a lower value has refuted says nothing."""
        best, duals, held, centre = record.best, state.duals, state.differences, state.centre
        constraints = best.outputs.constraints
        feasible = jnp.all(constraints <= state.penalty.tolerances)
        merit = best.fun + jnp.maximum(constraints, 0) @ _penalty_weights(state)
        holds = (state.stage == Stage.CERTIFIED) & feasible & (merit - centre.fun >= -duals.gap)
        multipliers = duals.rate * duals.values[len(duals.values) - len(constraints) :]
        return Report(
            jnp.where(holds, duals.gap + jnp.maximum(best.fun - centre.fun, 0), jnp.inf),
            jnp.where(state.planned, duals.rate * duals.gradient, jnp.inf),
            safe_norm(held.taken) + safe_norm(best.x - held.base.x),
            jnp.where(state.planned, multipliers, jnp.nan) if len(constraints) else None,
            duals.weights,
            feasible,
        )
