"""The row method on sweeps of discrete gradients, or on Jacobians that come with f, as a phase.

A tick evaluates one trial, which the rounds judge with the Jacobian that they have. If they would
accept it, the next tick takes its own Jacobian, and they judge it again. The phase certifies only
what is plainly right. In any doubt, the bundle method goes on from the best point.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.rows import differences, endings, rounds
from dgjax._methods.rows.differences import Jacobian, Knowledge, Linearity
from dgjax._methods.rows.endings import State
from dgjax._methods.rows.phases import setting_of, watched, with_duals
from dgjax._methods.rows.pieces import Guesses
from dgjax._methods.rows.planning import Past
from dgjax._methods.rows.setting import Setting
from dgjax._methods.rows.state import first
from dgjax._numerics.arrays import first_of, indexed, safe_norm, select, side_by_side
from dgjax._numerics.probes import Probes, Skipped, clip, step_inside
from dgjax._phase.best import Best
from dgjax._phase.penalty import Penalty, Point, update_leaders
from dgjax._phase.protocol import Exit, Problem, Request, Role, Values
from dgjax._problem.outputs import Outputs
from dgjax._status import Step


def _setting(problem: Problem, best: Best, guesses: Guesses | None) -> Setting:
    loss = problem.terms(best.point.outputs) if guesses is None else guesses.loss
    return setting_of(problem._replace(loss=loss), best, False, True)._replace(swept=True)


def _own(outputs: Outputs) -> Array:
    """What a given Jacobian is of: the pieces or the inner values, and then the constraints."""
    own = outputs.pieces if outputs.inner is None else outputs.inner
    return side_by_side(own, outputs.constraints)


def _values(problem: Problem, best: Best, own: Array, fun: Any = 0.0) -> Array:
    """From those to the operands, and the constraints without the equalities' other signs."""
    setup, outer = problem.setup, problem.space.outer
    own, constraints = jnp.split(own, [len(own) - setup.constraints])
    own = own if outer is None else outer.operands(own, best.point.outputs.inner)
    values = side_by_side(own, constraints[: setup.constraints - setup.equalities])
    return jnp.where(fun < jnp.inf, values, jnp.nan)


def _jacobians(
    problem: Problem, best: Best, point: Point, ends: Array, found: Values
) -> tuple[Jacobian, Jacobian]:
    """The one to use at this point, which may be given; and that of the sweep."""
    values_of = functools.partial(_values, problem, best)
    own = _own(point.outputs)
    outputs = indexed(found.outputs, np.s_[1:-1])
    swept = jax.vmap(values_of)(_own(outputs), outputs.pieces.max(axis=1))
    measured = differences.of_sweep(point.x, values_of(own), ends, swept, problem.setup.eps)
    if found.jacobians is None:
        return measured, measured
    slopes = jax.vmap(jax.linearize(values_of, own)[1])(found.jacobians[0].T)
    return measured._replace(slopes=jnp.where(measured.values > -jnp.inf, slopes, 0)), measured


@dataclasses.dataclass(frozen=True)
class Sweeps:
    role = Role.ROWS
    has_kinks: bool = False  # a trace shows some in what the sweeps take to be smooth

    def init(self, problem: Problem, best: Best) -> State:
        x, outputs = best.point
        no = jnp.array(False)
        guesses = None
        if problem.terms(outputs) is None:
            pieces = _own(outputs)[: problem.setup.jacobian_rows - problem.setup.constraints]
            guesses = Guesses(~no, jnp.full_like(pieces, -jnp.inf)).after(pieces)
        setting = _setting(problem, best, guesses)
        values = _values(problem, best, _own(outputs))
        jacobian = Jacobian(x, values, jnp.zeros((len(x), len(values)), x.dtype), 0 * x)
        known = Knowledge(jacobian, jnp.diag(0 * x), jnp.int32(Linearity.UNKNOWN), no, no)
        extent = best.first_scales(problem.space).extent(x)
        steps = differences.first_steps(x, extent, setting.eps, best.seed)
        rows = first(setting, x)
        return State(rows, known, guesses, best.point, ~no, steps, rows.rounds, best.point.fun)

    def ask(self, problem: Problem, best: Best, state: State) -> Request:
        """A sweep checks a given Jacobian once the steps have ceased to gain."""
        rows, sweeps, given = state.rows, state.sweeps, problem.setup.gradients
        x = problem.rounded(rows.trial.x)
        checks = (rows.trial.predicted == 0) & (rows.rounds > 0)
        ends = problem.rounded(step_inside(x, state.steps, problem.space.box))
        skipped = Skipped(None, sweeps[None], ~(sweeps & (checks | (not given))))
        return Request(Probes(x[None], ends[None], x[None]), skipped, given and sweeps)

    def _learnt(
        self, problem: Problem, best: Best, state: State, request: Request, values: Values
    ) -> tuple[Knowledge, Guesses | None]:
        """What is known once this tick's Jacobian is taken in, if it has taken one."""
        rows, known, guesses, point, *_ = state
        old = state.known.jacobian
        setting = _setting(problem, best, guesses)
        new, measured = _jacobians(problem, best, point, request.probes.ends[0], values)
        if guesses is not None:
            measured = guesses.swept(measured, old)[1]
            guesses, new = guesses.swept(new, old)
        multipliers = rows.multipliers(setting, new.values)
        known = differences.learnt(setting, known, new, multipliers, jnp.sqrt(rows.scales))
        check = functools.partial(
            differences.checked, setting, multipliers, rows.centre.size, not self.has_kinks
        )
        # A given Jacobian is confirmed by a sweep, and a swept one by a sweep from the other side.
        if request.skipped is not None and problem.setup.gradients:
            unchecked = known._replace(confirmed=jnp.array(False))
            return select(request.skipped.steps, unchecked, check(known, measured)), guesses
        near = jnp.minimum(abs(new.taken), abs(old.taken)) / 10
        is_mirrored = jnp.all(abs(new.x - old.x) <= near) & (rows.rounds > 0)
        is_mirrored &= known.linearity != Linearity.SHOWN
        known = select(is_mirrored | known.confirmed, check(known, old), known)
        return known._replace(jacobian=select(is_mirrored, new.central(old), new)), guesses

    def tell(
        self, problem: Problem, best: Best, state: State, request: Request, values: Values
    ) -> tuple[Best, State, Array]:
        before, held, guesses, tried, sweeps, *_ = state
        is_given = problem.setup.gradients
        has_ended = before.exit != Exit.STAY

        # The point to judge is a new trial, or the last one again, now with its own Jacobian.
        point = select(sweeps, tried, Point(request.probes.trials[0], indexed(values.outputs, -1)))
        seen = _values(problem, best, _own(point.outputs), point.fun)
        if guesses is not None:
            guesses = guesses.after(point.outputs.pieces)
            seen = guesses.operands(seen, held.jacobian.at(point.x))
        learnt = self._learnt(problem, best, state, request, values)
        is_finite = jnp.isfinite(learnt[0].jacobian.slopes).all()
        known, following = select(sweeps & is_finite, learnt, (held, guesses))
        seen = jnp.where(sweeps & is_finite, known.jacobian.values, seen)
        setting = _setting(problem, best, following)
        is_curved = known.linearity == Linearity.REFUTED
        setting = setting._replace(slack=jnp.where(is_curved, setting.slack, 0))
        judged = rounds.judge(setting, before, known.sample(setting, point, seen, is_given))

        # A sweep is taken again if it has failed, or if its steps were of the wrong size.
        extent = best.first_scales(problem.space).extent(point.x)
        steps, are_far_off = differences.next_steps(
            setting, held, known, judged.tried, extent, state.steps
        )
        steps = jnp.where(sweeps, jnp.where(is_finite, steps, -state.steps / 3), state.steps)
        is_repeated = sweeps & (~is_finite | (are_far_off & (not is_given)))
        repeats = jnp.where(is_repeated, state.repeats + jnp.where(is_finite, 1, 3), 0)

        # The rounds wait while a good trial gets its sweep, and during the last test in `endings`.
        waits = is_repeated | (judged.accepted & ~sweeps & ~held.holds_at(point.x)) | has_ended
        accepted = judged.accepted & ~waits
        # Even a rejected point can refute that the values are linear.
        linearity = jnp.where(held.linearity == Linearity.SHOWN, known.linearity, held.linearity)
        known, guesses = select(
            accepted, (known, following), (held._replace(linearity=linearity), guesses)
        )
        is_linear = known.linearity == Linearity.SHOWN
        assert judged.state.care is not None
        rows = judged.state._replace(
            care=judged.state.care._replace(confirmed=known.confirmed),
            # Linear values are their own model, and need no damping.
            damping=jnp.where(sweeps & is_linear, 0, judged.state.damping),
        )
        past = Past(best.x0, abs(best.first_fun - best.point.fun))
        rows = rounds.planned(
            setting, past, judged._replace(state=select(waits, before, rows)), ~waits
        )
        state = State(rows, known, guesses, point, waits, steps, repeats, state.mark)
        state = _towards_origin(setting, state)

        step = first_of(
            (best.nit == 1, Step.OPENING),
            (sweeps, Step.NULL),
            (judged.accepted, Step.SERIOUS),
            otherwise=Step.SEARCH,
        )
        best = best._replace(step=step)
        best = _with_lowest(setting, best, state, request, values, accepted)
        state, exit = endings.exit_of(setting, best, state, has_ended, seen - known.jacobian.values)
        best, exit = watched(problem, best, state.rows, before.rounds == 0, exit, is_linear)
        # Slopes with errors may lead anywhere, so values must show that f is unbounded.
        exit = first_of((exit == Exit.UNBOUNDED, Exit.UNSUITED), otherwise=exit)
        best = with_duals(best, rows.duals, exit)
        base, _, _, taken = known.jacobian
        certificate = best.certificate._replace(centre=base, radius=safe_norm(taken))
        gap = best.gap + jnp.maximum(best.point.fun - setting.loss.value(rows.centre.total), 0)
        return best._replace(certificate=certificate, gap=gap), state, exit


def _towards_origin(setting: Setting, state: State) -> State:
    """If f vanishes with some variables, it keeps its digits however far they shrink."""
    centre, trial = state.rows.centre, state.rows.trial
    vanishing = abs(trial.x) <= 4 * abs(trial.x - centre.x)
    due = (abs(centre.total) < setting.tol * abs(state.mark)) & vanishing.any() & ~state.sweeps
    trial = trial._replace(x=clip(jnp.where(due & vanishing, 0, trial.x), setting.box))
    mark = jnp.where(due, centre.total, state.mark)
    return state._replace(rows=state.rows._replace(trial=trial), mark=mark)


def _with_lowest(
    setting: Setting,
    best: Best,
    state: State,
    request: Request,
    values: Values,
    accepted: Array,
) -> Best:
    """With the best of this tick's points, by the merit of the rounds."""
    rows, held, tried = state.rows, best.point, state.tried
    penalty = Penalty.initial(held.outputs.constraints)
    if rows.weights is not None and rows.duals.tolerances is not None:
        own = setting.loss.rate(rows.centre.total) * rows.weights, rows.duals.tolerances
        weights, tolerances = (jnp.append(v, v[len(v) - setting.equalities :]) for v in own)
        penalty = penalty._replace(
            weights=jnp.where(weights > 0, weights, 1), tolerances=tolerances
        )
    lowest = update_leaders(penalty, held, held, request.probes, values.outputs, setting.box)[1]
    # Where a constant or an outlier rounds f, its terms know better which point is lower.
    blur = setting.eps * abs(held.fun)
    is_tied = (blur > rows.trial.negligible) & (abs(lowest.fun - held.fun) <= 4 * blur)
    is_tied &= penalty.feasible(tried.outputs) & penalty.feasible(held.outputs)
    # The test of a direction must not draw x along it for nothing.
    is_tied |= (
        (rows.exit != Exit.STAY)
        & ~accepted
        & (lowest.fun >= held.fun - rows.duals.gap)
        & jnp.any(abs(tried.x - rows.centre.x) > endings.FAR / 2 * setting.extent(rows.centre.x))
    )
    takes = accepted & (tried.fun <= held.fun + 4 * blur)
    return best._replace(point=select(is_tied, select(takes, tried, held), lowest))
