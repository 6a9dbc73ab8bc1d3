"""Smoothing, for a rough f. Its batch is a candidate for x, twice, and then the smoother's probes.

Where f repeats itself, the best point is the lowest seen, and the phase ends when that no longer
falls. Under random noise it is the latest candidate, and the phase lasts as long as the run.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._methods import survey
from dgjax._methods.smoothing.estimate import REPEATS, Estimate
from dgjax._methods.smoothing.protocol import Observation, Smoother
from dgjax._methods.smoothing.stencil import Stencil
from dgjax._methods.smoothing.walking import Walking
from dgjax._methods.subspace.phase import Subspace
from dgjax._numerics.arrays import divide, first_of, select
from dgjax._numerics.probes import Probes, clip
from dgjax._phase.best import PATIENCE, STANDARD_ERRORS, Best
from dgjax._phase.penalty import Point, update_leaders
from dgjax._phase.protocol import Exit, Problem, Request, Role, Setup, Values
from dgjax._phase.tick import Readings
from dgjax._problem.outputs import Outputs
from dgjax._problem.space import Space
from dgjax._status import Status, Step
from dgjax._types import PyTree

# A candidate is measured for this share of the trail's window.
_MEASURING = 0.15
_MOST_CORRECTIONS = 8
# The weight of a tick in the measure of the noise, until the window is longer.
_NOISE_WEIGHT = 0.4
# The first probes, in extents of x, where no calibration has found better.
_WIDE = 0.05


class State(NamedTuple):
    mover: PyTree  # the state of a `Smoother`
    estimate: Estimate
    age: Array  # in ticks
    idle: Array  # those since the value fell to
    mark: Array


def _smoother(setup: Setup) -> Smoother:
    if isinstance(setup.method, Subspace):
        return Walking(setup.method, setup.n)
    return Stencil(setup.n, setup.constraints)


def tick_size(setup: Setup) -> int:
    return REPEATS + _smoother(setup).size


@dataclasses.dataclass(frozen=True)
class Smoothing:
    role = Role.SMOOTHING

    def init(self, problem: Problem, best: Best) -> State:
        """Its probes change f by more than its roughness, and widen after each attempt in vain."""
        x = best.centre.x
        attempts = best.attempts
        lengths = _WIDE * best.extent
        if best.lengths is not None:  # Calibrated lengths say nothing beside a jump.
            lengths = jnp.where(attempts.jumped, lengths, best.lengths.each)
        lengths = jnp.maximum(lengths, best.precision.width * survey.reach(problem, best))
        lengths *= 2 ** jnp.minimum(attempts.fruitless, PATIENCE).astype(x.dtype)
        mover = _smoother(problem.setup).start(x, lengths, best.key(best.nit))
        mark = best.penalty.merit(best.point.outputs)
        zero = jnp.zeros_like(mark)
        return State(mover, Estimate.at(x, problem.setup.constraints), zero, zero, mark)

    def ask(self, problem: Problem, best: Best, state: State) -> Request:
        repeats = jnp.stack([state.estimate.x] * REPEATS)
        every = jnp.concatenate([repeats, _smoother(problem.setup).points(state.mover)])
        return Request.at(clip(problem.rounded(every), problem.space.box))

    def tell(
        self, problem: Problem, best: Best, state: State, request: Request, values: Values
    ) -> tuple[Best, State, Array]:
        return _judged(problem, *_moved(problem, best, state, request.probes, values.outputs))


def _moved(
    problem: Problem, best: Best, own: State, probes: Probes, outputs: Outputs
) -> tuple[Best, State]:
    """Take in a batch: measure the noise and the candidate, and let the smoother take its step."""
    setup, space, tried = problem.setup, problem.space, probes.trials
    merit = best.penalty.merit(outputs)
    if not setup.repeatable:
        best = _with_noise(best, own, outputs.values[:REPEATS])
    repeats, finite = jax.tree.map(lambda rows: rows[:REPEATS], (outputs, merit < jnp.inf))
    estimate = own.estimate._replace(x=tried[0]).adding(repeats, finite)
    readings = Readings(merit, outputs.pieces.max(axis=1), outputs.constraints)
    seen = Observation(
        readings=jax.tree.map(lambda rows: rows[REPEATS:], readings),
        noise=_to_outgrow(best),
        box=space.box,
        extent=best.scales.extent(own.mover.x),
        key=best.key(best.nit - 1),
        candidate=estimate.x,
        candidate_constraints=estimate.constraints,
    )
    mover, restored = _smoother(setup).advance(own.mover, seen)

    candidate = estimate.as_point(repeats, finite)
    corrects = ~best.penalty.feasible(candidate.outputs) & jnp.any(restored != estimate.x)
    corrects &= estimate.corrections < _MOST_CORRECTIONS
    measured = ~corrects & (estimate.ticks >= _MEASURING * mover.window)
    before = best.centre
    lowest = _with_lowest(space, best, probes, outputs)
    if not setup.repeatable:
        estimated = _with_estimate(best, candidate, jnp.where(measured, estimate.samples, 0))
        lowest = select(best.is_random, estimated, lowest)
    fall = jnp.maximum(best.penalty.fall(before, lowest.centre), 0)
    best = lowest._replace(
        certificate=best.certificate.void(), scales=best.scales.follow(lowest.centre.x, fall)
    )
    following = Estimate.at(mover.trail, len(estimate.constraints))
    estimate = select(corrects, estimate.corrected(restored), select(measured, following, estimate))
    return best, own._replace(mover=mover, estimate=estimate)


def _judged(problem: Problem, best: Best, own: State) -> tuple[Best, State, Array]:
    """Count the ticks since f last fell by more than its noise, and leave if they are too many."""
    setup, tol = problem.setup, problem.tol
    roughness, attempts, is_random = best.roughness, best.attempts, best.is_random
    value = best.penalty.merit(best.point.outputs)
    feasible = best.is_feasible
    margin = jnp.maximum(_to_outgrow(best) / 2 + best.error_of_fun, tol * best.scales.descent)
    fell = value < own.mark - margin
    age = own.age + 1
    idle = jnp.where(fell, 0, own.idle + 1)
    mark = jnp.where(fell | (is_random & (age == 1)), value, own.mark)
    # Slower progress than before is still progress, so patience grows with age.
    waited = idle / jnp.maximum(_smoother(setup).patience, (age - idle) / PATIENCE)
    done = ~is_random & (waited > 1)
    fruitless = jnp.where(fell, 0, attempts.fruitless + (done & (idle == age)).astype(jnp.int32))
    stalled = jnp.where(is_random, waited > PATIENCE, done & (fruitless >= PATIENCE))
    exit = first_of(
        (best.scales.diverged(best.centre.x, best.value), Status.UNBOUNDED),
        (stalled & ~feasible, Status.INFEASIBLE),
        (stalled & roughness.stepped & ~is_random, Status.FLAT),
        (stalled & ~(problem.limits.patient & (best.noise > 0)), Status.STALLED),
        (done, Exit.RESTART),
        otherwise=Exit.STAY,
    )
    no = jnp.array(False)
    unknown = jnp.full_like(value, -jnp.inf)
    best = best._replace(
        step=first_of((fell, Step.SERIOUS), otherwise=Step.NULL),
        centre=select(done & feasible, best.point, best.centre),
        attempts=attempts._replace(
            start=best.value, fruitless=fruitless, lower_bound=unknown, doubted=no, jumped=no
        ),
    )
    return best, own._replace(age=age, idle=idle, mark=mark), exit


def _to_outgrow(best: Best) -> Array:
    """The size of the roughness, unless that is a barrier's."""
    barrier = ~best.is_random & ~best.roughness.stepped & best.scales.is_barrier(best.noise)
    return jnp.where(barrier, 0, best.noise)


def _with_noise(best: Best, own: State, repeats: Array) -> Best:
    """A running standard deviation. While f falls fast, its noise may be falling with it."""
    roughness = best.roughness
    window = own.mover.window
    fading = abs(divide(repeats[0, 0], best.centre.fun, 1.0))
    kept = roughness.scatter * jnp.where(window < 2, jnp.minimum(fading, 1), 1)
    weight = jnp.where(own.age == 0, 1, _NOISE_WEIGHT / window)
    changes = repeats[1] - repeats[0]
    matters = jnp.pad(best.penalty.tolerances, (1, 0))
    seen = best.penalty.size(jnp.where(abs(changes) > matters, changes, 0))
    scatter = jnp.hypot(jnp.sqrt(1 - weight) * kept, jnp.sqrt(weight / 2) * seen)
    scatter = jnp.where(jnp.isfinite(scatter + changes[0]), scatter, roughness.scatter)
    return best._replace(roughness=roughness._replace(scatter=scatter))


def _with_lowest(space: Space, best: Best, probes: Probes, outputs: Outputs) -> Best:
    centre, point = update_leaders(
        best.penalty, best.centre, best.point, probes, outputs, space.box
    )
    roughness = best.roughness._replace(samples=0 * best.roughness.samples)
    return best._replace(centre=centre, point=point, roughness=roughness)


def _with_estimate(best: Best, candidate: Point, samples: Array) -> Best:
    """A newer candidate wins unless it is clearly worse: picking the lower would bias `fun`."""
    roughness = best.roughness
    feasible = best.penalty.feasible(candidate.outputs)
    error = roughness.scatter * jnp.sqrt(1 / samples + 1 / roughness.samples)
    worse = ~feasible | (candidate.fun > best.point.fun + STANDARD_ERRORS * error)
    wins = (samples > 0) & ((roughness.samples == 0) | ~(worse & best.is_feasible))
    point = select(wins, candidate, best.point)
    samples = jnp.where(wins, samples, roughness.samples)
    return best._replace(centre=point, point=point, roughness=roughness._replace(samples=samples))
