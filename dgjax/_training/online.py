"""One tick at a time, on a loss that may change between ticks.

A method of `minimize` compares values across ticks, so it runs only while the loss is steady. The
subspace walk compares none, so it takes over on minibatches, and where the method has given up.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.subspace import walk as walking
from dgjax._methods.subspace.metric import Metric
from dgjax._methods.subspace.phase import Subspace
from dgjax._methods.subspace.walk import Walk, root_mean_square
from dgjax._numerics import random
from dgjax._numerics.arrays import select
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._numerics.probes import Probes
from dgjax._phase.protocol import Problem, Setup, Values
from dgjax._phase.start import charted, starting_at, unevaluated
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Limits
from dgjax._problem.outputs import Outputs
from dgjax._problem.pytrees import is_traced
from dgjax._problem.space import Space
from dgjax._run import loop
from dgjax._run.compiling import solver_code
from dgjax._run.loop import LANDSCAPE, NO_LIMIT, Run, Stage
from dgjax._status import Status
from dgjax._training.stored import Padding
from dgjax._training.traced_loss import TracedLoss, fingerprint

# A loss is steady after this many ticks without a change. Fewer are a batch that is being reused.
_CALM_TICKS = 20
# A longer window would anneal more slowly still, but also be slow to follow a drifting loss.
_LONGEST_WINDOW = 200.0
# Parameters that are moved this many times further than the walk's own reach make a new start.
_JUMP = 10.0
# Adding an update may round differently in the caller's code.
_ROUNDING = 2
_RECENT = 2

_jit_method = functools.partial(jax.jit, static_argnums=0)


class Settings(NamedTuple):
    """The settings that may be traced."""

    tol: Array
    first_step: Array  # zero: take it from the size of x
    min_width: Array


class ChangeDetector(NamedTuple):
    """What shows that the loss or the parameters have changed.

    Each tick evaluates the latest two x. An x keeps its row, since rows of a batch can round
    differently. Equal values alone prove little for an error rate, hence the fingerprint.
    """

    recent: Array  # (2, n)
    values: Array
    newest: Array  # its row
    fingerprint: Array
    expected: Array  # x, if nothing but our own update is applied
    calm: Array  # ticks since the last change
    steady: Array  # the loss has been calm for long, now or until its last change


class State(NamedTuple):
    detector: ChangeDetector
    walk: Walk
    stale: Array  # the walk must restart before its next tick
    run: Run | None


class Outcome(NamedTuple):
    x: Array
    evaluations: Array
    stationarity: Array
    radius: Array


def _branch(condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`, which outside `jit` would compile both sides again at every call."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def _outputs(values: Array) -> Outputs:
    return Outputs(values[..., None], jnp.zeros((*values.shape, 0), values.dtype), None)


@dataclasses.dataclass(frozen=True)
class Online:
    """The static part. What does not call the loss is jitted, so that it compiles only once."""

    layout: Layout
    walker: Subspace
    setup: Setup | None
    padding: Padding | None = None  # of its stored state

    @_jit_method
    @solver_code
    def init(self, space: Space, x: Array, seed: Array) -> State:
        zero = jnp.zeros((), x.dtype)
        yes = jnp.array(True)
        # No loss that can be minimised gives these, so the first tick counts as a change.
        unseen = jnp.full(_RECENT, -jnp.inf, x.dtype)
        calm = jnp.int32(_CALM_TICKS)
        detector = ChangeDetector(
            jnp.stack([x, x]), unseen, jnp.int32(0), jnp.uint32(0), x, calm, ~yes
        )
        metric = Metric.identity(self.walker.rank, len(x), x.dtype)
        size = root_mean_square(x)
        size = jnp.where(size > jnp.finfo(x.dtype).tiny ** 0.25, size, 1)
        walk = walking.start(x, size, zero, metric, random.fold(np.uint32(0), seed))
        run = None if self.setup is None else self._begin(space, x, zero, seed)
        return State(detector, walk, yes, run)

    def tick(
        self,
        space: Space,
        state: State,
        x: Array,
        loss: TracedLoss,
        settings: Settings,
        outdated: Array,
    ) -> tuple[State, Array, Outcome]:
        """The next state, the loss at x, and where to go.

        An `outdated` run starts again from x, unless it had finished.
        """
        recent = self._recent(state.detector, x)
        values = loss.at_rows(recent)
        state, value, begins = self._notice(state, x, recent, values, fingerprint(loss.data))

        def walk() -> tuple[State, Outcome]:
            started, points = self._ask_walk(state.walk, state.stale, x, settings)
            values = loss.at_rows(points)
            walk, outcome = self._tell_walk(space, started, values)
            held = self._lowest(x, value, points, values)
            outcome = outcome._replace(x=jnp.where(state.detector.steady, held, outcome.x))
            return state._replace(walk=walk, stale=jnp.array(False)), outcome

        def solve() -> tuple[State, Outcome]:
            assert state.run is not None
            run = state.run
            probes = self._ask(space, state.run)
            runs = run.best.status == Status.RUNNING
            run = _branch(
                runs,
                lambda: self._tell(space, run, loss.at_probes(probes), settings.tol),
                lambda: run,
            )
            outcome = self._report(space, run, runs)
            return state._replace(run=run, stale=jnp.array(True)), outcome

        if self.setup is None:
            after, outcome = walk()
        else:
            key, held = state.walk.key, state.run
            assert held is not None
            run = _branch(
                begins | outdated, lambda: self._begin(space, x, value, key), lambda: held
            )
            status = jnp.where(outdated & ~begins, held.best.status, run.best.status)
            run = run._replace(best=run.best._replace(status=status))
            state = state._replace(run=run)
            usable = (status <= Status.CONVERGED) | (status == Status.IMPRECISE)
            after, outcome = _branch(state.detector.steady & usable, solve, walk)
        return after, value, outcome._replace(evaluations=outcome.evaluations + _RECENT)

    @_jit_method
    def _recent(self, detector: ChangeDetector, x: Array) -> Array:
        return detector.recent.at[1 - detector.newest].set(x)

    @_jit_method
    def _notice(
        self, state: State, x: Array, recent: Array, values: Array, fingerprint: Array
    ) -> tuple[State, Array, Array]:
        """Also returns the loss at x, and whether a steady spell begins."""
        detector, walk = state.detector, state.walk
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        row = detector.newest
        now, before = values[row], detector.values[row]
        terms = jnp.minimum(abs(now), abs(before))
        terms += 0 if state.run is None else state.run.best.scales.descent
        changed = abs(now - before) > REORDERING_ULPS * np.max(self.layout.spacing()) * terms
        changed |= (jnp.isinf(terms) & (now != before)) | (fingerprint != detector.fingerprint)
        magnitude = abs(x) + abs(recent[row])
        shift = x - detector.expected
        moved = jnp.any(abs(shift) > _ROUNDING * self.layout.spacing() * magnitude)
        disturbed = changed | moved
        was_calm = detector.calm >= _CALM_TICKS
        calm = jnp.where(disturbed, 0, jnp.minimum(detector.calm + 1, _CALM_TICKS))
        steady = jnp.where(disturbed, was_calm, detector.steady | (calm >= _CALM_TICKS))

        # After a calm spell the step may have shrunk to nothing.
        reach = walk.step + root_mean_square(walk.x - walk.trail)
        stale = state.stale | (disturbed & was_calm) | (root_mean_square(shift) > _JUMP * reach)
        state = State(
            ChangeDetector(recent, values, 1 - row, fingerprint, x, calm, steady),
            walk._replace(x=jnp.where(moved, x, walk.x)),
            stale,
            state.run,
        )
        return state, values[1 - row], steady & (disturbed | ~detector.steady)

    @_jit_method
    def _ask_walk(
        self, walk: Walk, stale: Array, x: Array, settings: Settings
    ) -> tuple[Walk, Array]:
        size = jnp.maximum(root_mean_square(x), walk.size)
        step = jnp.where(settings.first_step > 0, settings.first_step, walking.FIRST_STEP * size)
        size = jnp.maximum(size, step / walking.FIRST_STEP)
        walk = select(stale, walking.start(x, size, step, walk.metric, walk.key), walk)
        walk = walk._replace(radius=jnp.maximum(walk.radius, settings.min_width))
        return walk, walking.points(walk, self.walker.directions)

    @_jit_method
    def _tell_walk(self, space: Space, walk: Walk, values: Array) -> tuple[Walk, Outcome]:
        unit = 1 if space.scale is None else root_mean_square(space.scale)
        slope = walking.spread(values) / (walk.radius * unit)
        walk = walking.advance(walk, values, _LONGEST_WINDOW)
        return walk, Outcome(walk.x, jnp.int32(len(values)), slope, jnp.full_like(slope, jnp.inf))

    @_jit_method
    def _lowest(self, x: Array, value: Array, points: Array, values: Array) -> Array:
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        return jnp.where(jnp.min(values) < value, points[jnp.argmin(values)], x)

    def _problem(self, space: Space, tol: Array) -> tuple[Stage, Problem]:
        assert self.setup is not None
        return self.setup.phases, Problem(self.setup, space, Limits(tol, -np.inf, NO_LIMIT))

    @_jit_method
    def _begin(self, space: Space, x: Array, value: Array, seed: Array) -> Run:
        """Its `Best` holds the landscape."""
        (start, *stage), problem = self._problem(space, 0 * value)
        best = starting_at(unevaluated(problem.setup, _outputs(value)), x, seed)
        best = loop.tick(start, problem, best, (), lambda *_: Values(_outputs(value[None])))[0]
        best = charted(problem, best._replace(phase=jnp.int32(stage[0].role)))
        states = {phase.role.name: phase.init(problem, best) for phase in stage}
        return Run(best._replace(entered=jnp.array(True)), states)

    @_jit_method
    def _ask(self, space: Space, run: Run) -> Probes:
        (_, *stage), problem = self._problem(space, 0 * run.best.gap)
        asked = [own.ask(problem, run.best, run.states[own.role.name]).probes for own in stage]
        if problem.setup.method.learns_metric:
            asked = [own.with_paths() if own.paths is None else own for own in asked]
        return jax.tree.map(
            lambda *parts: jax.lax.select_n(run.best.phase - stage[0].role, *parts), *asked
        )

    @_jit_method
    def _tell(self, space: Space, run: Run, values: Array, tol: Array) -> Run:
        stage, problem = self._problem(space, tol)
        run = Run(run.best.summary, run.states | {LANDSCAPE: run.best.landscape})
        best, states, _ = loop.advance(
            stage[1:],
            problem,
            lambda *_: Values(_outputs(values)),
            run,
            jnp.int32(1),
            is_single=True,
        )
        return Run(best.with_landscape(states.pop(LANDSCAPE)), states)

    @_jit_method
    def _report(self, space: Space, run: Run, ticked: Array) -> Outcome:
        assert self.setup is not None
        evaluations = jnp.where(ticked, jnp.int32(self.setup.tick_size), 0)
        best = loop.reported(self._problem(space, run.best.gap)[1], run.best)
        return Outcome(best.point.x, evaluations, best.stationarity, best.radius)


def expecting(state: State, x: Array) -> State:
    """Note where the parameters will be, once the update has been added to them."""
    return state._replace(detector=state.detector._replace(expected=x))
