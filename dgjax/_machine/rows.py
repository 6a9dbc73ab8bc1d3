"""The first phase of a run whose objective has rows: the row method, with its counts.

A tick evaluates a sweep or one trial, and `plan` follows it. Whatever the rows cannot certify goes
on in the `Machine`, from the best point, by `hand_over`.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.machine import Machine, first_status
from dgjax._machine.penalty import Point, clean
from dgjax._machine.row_state import Record, RowState, leader
from dgjax._machine.scales import Scales
from dgjax._machine.state import State
from dgjax._methods.protocol import Shape, first_of
from dgjax._methods.rows import differences, iteration, model, sizing, trials
from dgjax._methods.rows import state as rows
from dgjax._methods.rows.state import Sample, Setting, Stage
from dgjax._numerics.arrays import select
from dgjax._numerics.probes import step_inside
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step

# Rounds that go on for longer are crawling, and a history under `jit` must be sized beforehand.
MOST_TICKS = 2000


def sweep_points(centre: Any, ends: Any) -> Any:
    """A sweep moves each variable in turn from the centre to its end."""
    xp = np if isinstance(centre, np.ndarray) else jnp
    return xp.where(xp.tri(len(centre), dtype=bool), ends[None], centre[None])


def _values(outputs: Outputs) -> Array:
    own = outputs.pieces if outputs.inner is None else outputs.inner
    return jnp.concatenate([own, outputs.constraints], axis=-1)


@dataclasses.dataclass(frozen=True)
class RowMachine:
    """The static part of that phase. All its functions are pure."""

    successor: Machine

    @property
    def shape(self) -> Shape:
        return self.successor.shape

    def setting(self, space: Space, record: Record, tol: Any) -> Setting:
        """It costs a few probes of an outer function, so a loop should make it beforehand."""
        inner, eps = record.best.outputs.inner, float(np.max(self.successor.layout.spacing()))
        form = None if space.outer is None else space.outer.form(inner)
        origin, shape = self._scales(space, record).origin, self.shape
        weighs = self.successor.method._sees_pieces
        return Setting(
            form, shape.constraints, space.box, origin, tol, eps, shape.gradients, weighs
        )

    @property
    def values(self) -> int:
        """How many it takes a Jacobian of."""
        shape = self.shape
        return (shape.read or shape.inner or shape.pieces) + shape.constraints

    def require_fit(self, setting: Setting, state: RowState) -> None:
        if model.count_rows(setting, state.method.centre) != len(state.method.duals.rows):
            raise ValueError("resume: the checkpoint is from another problem; outer has changed.")

    def _scales(self, space: Space, record: Record) -> Scales:
        return Scales.at(record.x0, space.box, space.sized is not None).reaching(record.size)

    def init(self, space: Space, x0: Array, outputs: Outputs, seed: Array) -> RowState:
        """The state after one evaluation, at x0."""
        start, zero = Point(x0, clean(outputs)), jnp.int32(0)
        status, step = first_status(space, start), jnp.int32(Step.OPENING)
        counts = zero, zero + 1, zero
        record = Record(
            status, *counts, jnp.uint32(seed), step, x0, start.fun, jnp.zeros_like(x0[0]), start
        )
        setting, floor = self.setting(space, record, 0.0), self._scales(space, record).floor
        sample = Sample(x0, start.fun, _values(start.outputs))
        method = iteration.begin(setting, sample, floor, space.sized is not None, record.seed)
        if (form := setting.form) is None:
            return RowState(record, method)
        if not setting.constraints:  # or else there are still those to meet
            empty = form.convex & form.is_empty(sample.values) & space.is_valid()
            empty &= jnp.all(jnp.isfinite(x0))
            record = record._replace(status=first_of((empty, Status.NO_DATA), otherwise=status))
        return RowState(record, method.unsuited_if(~form.convex))

    def ends(self, space: Space, state: RowState) -> Array:
        """Of the next sweep."""
        x, steps = state.method.centre.x, state.method.differences.steps
        return space.round(self.successor.layout, step_inside(x, steps, space.box))

    def trial_point(self, space: Space, state: RowState) -> Array:
        return space.round(self.successor.layout, state.method.trial.x)

    def cost(self, state: RowState) -> Array:
        """The evaluations of the next tick."""
        sweep = 0 if self.shape.gradients else self.shape.n
        return jnp.where(state.at(Stage.JACOBIAN), sweep, 1).astype(jnp.int32)

    def tell_jacobian(
        self, space: Space, setting: Setting, state: RowState, swept: Any
    ) -> RowState:
        """From the outputs at the `sweep_points`, or as it is given, with a row for each value."""
        if not self.shape.gradients:
            return self._tell_sweep(space, setting, state, swept)
        method = differences.take_in(setting, state.method, swept.T, state.method.differences.steps)
        state = state._replace(record=state.record._replace(njev=state.record.njev + 1))
        return self._ticked(space, state, method, state.best, jnp.int32(Step.NULL))

    def _tell_sweep(
        self, space: Space, setting: Setting, state: RowState, outputs: Outputs
    ) -> RowState:
        outputs, ends = clean(outputs), self.ends(space, state)
        x, _, at_centre = state.method.centre
        values, funs = _values(outputs), outputs.pieces.max(axis=1)
        changes = values - jnp.concatenate([at_centre[None], values[:-1]])
        jacobian = differences.quotients(setting, x, ends - x, values, changes)
        method = differences.take_in(setting, state.method, jacobian, ends - x)
        belies = functools.partial(trials.belies, setting, state.method)
        method = method.unsuited_if(jax.vmap(belies)(funs, values).any())
        index = leader(state.method, outputs)
        lowest = Point(
            jnp.where(np.arange(len(x), dtype=np.int32) <= index, ends, x),
            jax.tree.map(lambda v: v[index], outputs),
        )
        # A wide step may carry an idle variable along, to wherever the search has got.
        lowest = select(sizing.is_wide(state.method, ends - x).any(), state.best, lowest)
        return self._ticked(space, state, method, lowest, jnp.int32(Step.NULL))

    def tell_trial(
        self, space: Space, setting: Setting, state: RowState, outputs: Outputs
    ) -> RowState:
        point = Point(self.trial_point(space, state), clean(outputs))
        sample = Sample(point.x, point.fun, _values(point.outputs))
        method = trials.after_trial(setting, state.method, sample)
        serious = jnp.any(method.centre.x != state.method.centre.x)
        step = first_of((serious, Step.SERIOUS), otherwise=Step.SEARCH)
        return self._ticked(space, state, method, point, step)

    def _ticked(
        self, space: Space, state: RowState, method: rows.State, point: Point, step: Array
    ) -> RowState:
        record = state.record
        # Where a constant or an outlier rounds f, its rows know better which point is lower.
        blur = jnp.finfo(point.x.dtype).eps * abs(record.best.fun)
        tie = jnp.where(
            (blur > method.duals.rate * method.progress.noise) & method.planned, 4 * blur, 0
        )
        biased = point.outputs.pieces + jnp.where(jnp.all(point.x == method.centre.x), -tie, tie)
        both = jax.tree.map(
            lambda *pair: jnp.stack(pair), record.best.outputs[:2], (biased, point.outputs[1])
        )
        best = select(leader(method, Outputs(both[0], both[1], None)) == 1, point, record.best)
        record = record._replace(
            nit=record.nit + 1,
            nfev=record.nfev + self.cost(state),
            step=jnp.where(record.nit == 0, record.step, step),
            size=jnp.max(method.sizes.guess),
            best=best,
        )
        diverged = self._scales(space, record).diverged(best.x, best.fun)
        return RowState(record, method.unsuited_if(diverged | (record.nit >= MOST_TICKS)))

    def plan(self, setting: Setting, state: RowState) -> RowState:
        """Solve subproblems until an evaluation is due, or the phase has ended."""

        def once(method: rows.State) -> rows.State:
            method = iteration.plan(setting, method)
            now = RowState(state.record, method)
            refuted = ~(now.gap < jnp.inf)
            refuted &= method.stage == Stage.CERTIFIED
            refuted |= now.is_feasible & (method.stage == Stage.INFEASIBLE)
            return method.unsuited_if(refuted)

        method = jax.lax.while_loop(lambda method: method.stage == Stage.STEP, once, state.method)
        return state._replace(method=method)

    def scales(self, space: Space, record: Record) -> Scales:
        """As the successor would have them at the best point."""
        fall = jnp.maximum(record.first_fun - record.best.fun, 0)
        return self._scales(space, record).follow(record.best.x, fall)

    def hand_over(self, space: Space, record: Record) -> State:
        """The successor's state, with nothing evaluated again."""
        machine, best = self.successor, record.best
        scales = self.scales(space, record)
        shared = machine.first_shared(space, best.x, best.outputs, record.seed, scales)
        gradients = shared.gradients and shared.gradients._replace(taken=record.njev)
        shared = shared._replace(nit=record.nit, nfev=record.nfev, gradients=gradients)
        return machine.begin(space, shared)
