"""The row method on exact Jacobians, as phases: `Direct` for an exact model, and else `Rounds`."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dgjax._methods.rows import direct, rounds
from dgjax._methods.rows.direct import Solved
from dgjax._methods.rows.duals import Duals
from dgjax._methods.rows.planning import Past
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import State, first
from dgjax._numerics.arrays import first_of, indexed, select
from dgjax._phase.best import Best
from dgjax._phase.penalty import Point
from dgjax._phase.protocol import Exit, Problem, Request, Role, Values
from dgjax._phase.tick import Aggregate
from dgjax._status import Step


def setting_of(problem: Problem, best: Best, affine: bool, careful: bool) -> Setting:
    assert problem.loss is not None
    setup = problem.setup
    space = problem.space
    slack = 0.0 if affine else 1e-3
    sizes = setup.constraints - setup.equalities, setup.equalities, space.box
    floor = best.first_scales(space).floor
    return Setting(
        problem.loss, *sizes, floor, problem.tol, setup.eps, affine, careful, setup.weighs, slack
    )


def with_duals(best: Best, duals: Duals, exit: Array) -> Best:
    constraints, multipliers = best.point.outputs.constraints, duals.multipliers
    if multipliers is not None:  # An equality's other sign has none.
        multipliers = jnp.pad(multipliers, (0, len(constraints) - len(multipliers)))
    radius = jnp.zeros_like(duals.gap)
    has_gap = (exit == Exit.CONVERGED) | (exit == Exit.IMPRECISE)
    return best._replace(
        certificate=Aggregate(best.point.x, duals.gradient, radius, duals.weights, multipliers),
        gap=jnp.where(has_gap, duals.gap, jnp.inf),
        feasible=duals.allow(constraints),
    )


def _better(held: Point, point: Point, duals: Duals, is_lower: Array) -> Point:
    """A point that meets the constraints gives way to no point that does not."""
    met, had_met = (duals.allow(v.outputs.constraints) for v in (point, held))
    taken = jnp.where(had_met, met & is_lower, is_lower | met) & (point.fun < jnp.inf)
    return select(taken, point, held)


@dataclasses.dataclass(frozen=True)
class Direct:
    """It solves the problem as it begins, and its one tick tests that solution."""

    role = Role.ROWS

    def init(self, problem: Problem, best: Best) -> Solved:
        assert problem.at_start is not None
        return direct.solve(setting_of(problem, best, True, False), problem.at_start)

    def ask(self, problem: Problem, best: Best, state: Solved) -> Request:
        return Request.at(jnp.where(jnp.all(jnp.isfinite(state.x)), state.x, best.point.x)[None])

    def tell(
        self, problem: Problem, best: Best, state: Solved, request: Request, values: Values
    ) -> tuple[Best, Solved, Array]:
        assert values.sample is not None
        setting = setting_of(problem, best, True, False)
        point = Point(state.x, indexed(values.outputs, 0))
        before = best.point
        duals, is_minimum = direct.verified(
            setting, state, values.sample.total, point.outputs.constraints
        )
        # A start that was lower still lies within the gap, unless a rising link has ceased to rise.
        is_minimum &= ~duals.allow(before.outputs.constraints) | (
            before.fun >= point.fun - 10 * duals.gap
        )
        is_minimum &= setting.loss.is_convex & jnp.all(jnp.isfinite(state.x))
        exit = first_of(
            (is_minimum, Exit.CONVERGED),
            (setting.loss.is_convex, Exit.DOUBT),
            otherwise=Exit.UNSUITED,
        )
        best = best._replace(njev=best.njev + 1)
        solved = best._replace(point=_better(before, point, duals, point.fun <= before.fun))
        # An answer that is in doubt may lie far along a null direction, so it is not kept.
        return select(is_minimum, with_duals(solved, duals, exit), best), state, exit


@dataclasses.dataclass(frozen=True)
class Rounds:
    """Every tick evaluates one trial, with its Jacobian."""

    role: Role
    affine: bool
    careful: bool

    def init(self, problem: Problem, best: Best) -> State:
        setting = setting_of(problem, best, self.affine, self.careful)
        return first(setting, best.point.x)

    def ask(self, problem: Problem, best: Best, state: State) -> Request:
        return Request.at(state.trial.x[None], slopes=True)

    def tell(
        self, problem: Problem, best: Best, state: State, request: Request, values: Values
    ) -> tuple[Best, State, Array]:
        assert values.sample is not None
        setting = setting_of(problem, best, self.affine, self.careful)
        before = state
        point = Point(state.trial.x, indexed(values.outputs, 0))
        least = best.point.fun
        past = Past(best.x0, abs(best.first_fun - least))
        judged = rounds.judge(setting, before, values.sample)
        state = rounds.planned(setting, past, judged)
        accepted = judged.accepted
        # Where a constant or an outlier rounds f, its terms know better which point is lower.
        tie = 4 * setting.eps * abs(least) if self.careful else 0
        # Under constraints, an accepted trial has lowered the merit, which is what counts.
        is_lower = (point.fun <= least + tie) | bool(setting.constraints)
        unsuited = ~setting.loss.is_convex
        if setting.loss.link is not None:
            rose = accepted & ~is_lower & (values.sample.total < before.centre.total)
            unsuited |= rose & (point.fun > least + 100 * setting.eps * abs(least))
        exit = first_of((unsuited, Exit.UNSUITED), otherwise=state.exit)
        step = first_of(
            (best.nit == 1, Step.OPENING), (accepted, Step.SERIOUS), otherwise=Step.SEARCH
        )
        kept = select(accepted, _better(best.point, point, state.duals, is_lower), best.point)
        best = best._replace(point=kept, step=step)
        if self.careful:
            best, exit = watched(problem, best, state, before.rounds == 0, exit, self.affine)
        return with_duals(best, state.duals, exit), state, exit


def watched(
    problem: Problem, best: Best, state: State, is_first: Array, exit: Array, affine: ArrayLike
) -> tuple[Best, Array]:
    """Only `affine` operands show that f is unbounded, or that the constraints cannot be met."""
    centre, point = state.centre, best.point
    sizes = jnp.where(centre.columns > 0, jnp.sqrt(centre.size) / jnp.sqrt(centre.columns), 0)
    best = best._replace(sizes=jnp.where(is_first, sizes, best.sizes))
    diverged = best.first_scales(problem.space).diverged(point.x, point.fun)
    is_refuted = state.duals.allow(point.outputs.constraints) | jnp.logical_not(affine)
    return best, first_of(
        (diverged & affine, Exit.UNBOUNDED),
        (diverged | ((exit == Exit.INFEASIBLE) & is_refuted), Exit.UNSUITED),
        otherwise=exit,
    )
