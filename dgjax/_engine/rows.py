"""The row method on exact Jacobians, as phases: `Direct` for an exact model, and else `Rounds`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._engine.loop import with_data
from dgjax._engine.protocol import Problem, Record, Report, Request, Values
from dgjax._machine.penalty import Point, clean
from dgjax._methods.protocol import Exit, first_of
from dgjax._methods.rows import direct, rounds
from dgjax._methods.rows.duals import Duals
from dgjax._methods.rows.planning import Past
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import State, first
from dgjax._numerics.arrays import largest, select
from dgjax._status import Step


def _setting(problem: Problem, record: Record, affine: bool, careful: bool) -> Setting:
    assert problem.loss is not None
    machine, space = problem.machine, problem.space
    floor, weighs = record.scales(space).floor, machine.method._sees_pieces
    constraints = machine.shape.constraints - problem.equalities
    return Setting(
        problem.loss,
        constraints,
        problem.equalities,
        space.box,
        floor,
        problem.tol,
        problem.eps,
        affine,
        careful,
        weighs,
    )


def _report(record: Record, exit: Array, duals: Duals) -> Report:
    has_gap, constraints = (
        (exit == Exit.CERTIFIED) | (exit == Exit.IMPRECISE),
        record.best.outputs.constraints,
    )
    gap, multipliers = jnp.where(has_gap, duals.gap, jnp.inf), duals.multipliers
    if multipliers is not None:  # An equality's other sign has none.
        multipliers = jnp.pad(multipliers, (0, len(constraints) - len(multipliers)))
    return Report(
        gap,
        duals.gradient,
        jnp.zeros_like(gap),
        multipliers,
        duals.weights,
        duals.allow(constraints),
    )


def _with_best(record: Record, point: Point, duals: Duals, is_better: Array) -> Record:
    """A point that meets the constraints gives way to no point that does not."""
    met, had_met = (duals.allow(v.outputs.constraints) for v in (point, record.best))
    taken = jnp.where(had_met, met & is_better, is_better | met) & (point.fun < jnp.inf)
    return record._replace(best=select(taken, point, record.best))


class _Solved(NamedTuple):
    exit: Array
    solved: direct.Solved

    def reopened(self, tighter: Any, xp: Any) -> "_Solved":
        doubted = tighter & (self.exit == Exit.CERTIFIED)
        return self._replace(exit=xp.where(doubted, np.int32(Exit.DOUBT), self.exit))


@dataclasses.dataclass(frozen=True)
class Direct:
    """It solves the problem as it begins, and its one tick tests that solution."""

    def init(self, problem: Problem, record: Record) -> tuple[Record, _Solved]:
        assert problem.at_start is not None
        setting = _setting(problem, record, affine=True, careful=False)
        solved = direct.solve(setting, problem.at_start)
        sound, convex = jnp.all(jnp.isfinite(solved.x)), setting.loss.is_convex
        exit = first_of((~convex, Exit.UNSUITED), (~sound, Exit.DOUBT), otherwise=Exit.STAY)
        record = with_data(problem, record, convex & setting.loss.is_empty)
        return record._replace(njev=record.njev + 1), _Solved(exit, solved)

    def ask(self, problem: Problem, state: _Solved) -> Request:
        return Request(state.solved.x, slopes=False)

    def cost(self, problem: Problem, state: _Solved) -> tuple[int, int]:
        return 1, 0

    def tell(
        self, problem: Problem, record: Record, state: _Solved, values: Values
    ) -> tuple[Record, _Solved]:
        assert values.total is not None
        setting = _setting(problem, record, affine=True, careful=False)
        point, before = Point(state.solved.x, clean(values.outputs)), record.best
        duals, is_minimum = direct.verified(
            setting, state.solved, values.total, point.outputs.constraints
        )
        # A start that was lower still lies within the gap, unless a rising link has ceased to rise.
        is_minimum &= ~duals.allow(before.outputs.constraints) | (
            before.fun >= point.fun - 10 * duals.gap
        )
        # An answer that is in doubt may lie far along a null direction, so it is not kept.
        record = _with_best(record, point, duals, point.fun <= before.fun)
        record = record._replace(best=select(is_minimum, record.best, before))
        exit = first_of((is_minimum, Exit.CERTIFIED), otherwise=Exit.DOUBT)
        return record, _Solved(exit, state.solved._replace(duals=duals))

    def report(self, problem: Problem, record: Record, state: _Solved) -> Report:
        report = _report(record, state.exit, state.solved.duals)
        unknown = Report.unknown(problem.machine)._replace(feasible=report.feasible)
        return select(state.exit == Exit.CERTIFIED, report, unknown)


@dataclasses.dataclass(frozen=True)
class Rounds:
    """Every tick evaluates one trial, with its Jacobian."""

    affine: bool
    careful: bool

    def init(self, problem: Problem, record: Record) -> tuple[Record, State]:
        setting = _setting(problem, record, self.affine, self.careful)
        state, convex = first(setting, record.best.x), setting.loss.is_convex
        state = state._replace(exit=first_of((~convex, Exit.UNSUITED), otherwise=Exit.STAY))
        return with_data(problem, record, convex & setting.loss.is_empty), state

    def ask(self, problem: Problem, state: State) -> Request:
        return Request(state.trial.x, slopes=True)

    def cost(self, problem: Problem, state: State) -> tuple[int, int]:
        return 1, 1

    def tell(
        self, problem: Problem, record: Record, before: State, values: Values
    ) -> tuple[Record, State]:
        setting = _setting(problem, record, self.affine, self.careful)
        past = Past(record.x0, abs(record.first_fun - record.best.fun))
        state, accepted = rounds.tell(setting, past, before, values.slopes)
        point, best = Point(before.trial.x, clean(values.outputs)), record.best.fun
        # Where a constant or an outlier rounds f, its terms know better which point is lower.
        tie = 4 * setting.eps * abs(best) if self.careful else 0
        is_lower: Any = point.fun <= best + tie
        if setting.constraints:  # then the merit has fallen, which is what counts
            is_lower = np.True_
        elif setting.loss.link is not None:
            rose = accepted & ~is_lower & (values.slopes.total < before.centre.total)
            rose &= point.fun > best + 100 * setting.eps * abs(best)
            state = state._replace(exit=first_of((rose, Exit.UNSUITED), otherwise=state.exit))
        kept = _with_best(record, point, state.duals, is_lower).best
        step = first_of(
            (record.nit == 1, Step.OPENING), (accepted, Step.SERIOUS), otherwise=Step.SEARCH
        )
        record = record._replace(best=select(accepted, kept, record.best), step=step)
        return self._watched(problem, record, before, state) if self.careful else (record, state)

    def _watched(
        self, problem: Problem, record: Record, before: State, state: State
    ) -> tuple[Record, State]:
        """For an x that heads for infinity, and for a feasible point that refutes its exit."""
        centre = state.centre
        sizes = jnp.where(centre.columns > 0, jnp.sqrt(centre.size) / jnp.sqrt(centre.columns), 0)
        record = record._replace(size=jnp.where(before.rounds == 0, largest(sizes), record.size))
        diverged = record.scales(problem.space).diverged(record.best.x, record.best.fun)
        refuted = (state.exit == Exit.INFEASIBLE) & state.duals.allow(
            record.best.outputs.constraints
        )
        exit = first_of(
            (diverged, Exit.UNBOUNDED if self.affine else Exit.UNSUITED),
            (refuted, Exit.UNSUITED),
            otherwise=state.exit,
        )
        return record, state._replace(exit=exit)

    def report(self, problem: Problem, record: Record, state: State) -> Report:
        return _report(record, state.exit, state.duals)
