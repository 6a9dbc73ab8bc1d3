"""Smoothing, for a rough f. Its batch is a candidate for x, twice, and then the smoother's probes.

Where f repeats itself, the best point is the lowest seen, and the phase ends when that no longer
falls. Under random noise it is the latest candidate, and the phase lasts as long as the run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._machine.penalty import Point, clean, update_leaders
from dgjax._machine.phases import survey
from dgjax._machine.phases.estimate import REPEATS, Estimate
from dgjax._machine.phases.protocol import Setup
from dgjax._machine.shared import PATIENCE, STANDARD_ERRORS, Shared
from dgjax._methods.protocol import Readings, first_of
from dgjax._methods.smoothing.protocol import Observation, Smoother
from dgjax._methods.smoothing.stencil import Stencil
from dgjax._methods.smoothing.walking import Walking
from dgjax._methods.subspace.method import Subspace
from dgjax._numerics import random
from dgjax._numerics.arrays import divide, select
from dgjax._numerics.probes import Probes, clip
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status, Step

# A candidate is measured for this share of the trail's window.
_MEASURING = 0.15
_MOST_CORRECTIONS = 8
# The weight of a tick in the measure of the noise, until the window is longer.
_NOISE_WEIGHT = 0.4
# The first probes, in extents of x, where no calibration has found better.
_WIDE = 0.05


class Smoothing(NamedTuple):
    mover: Any  # the state of a `Smoother`
    estimate: Estimate
    age: Array  # in ticks; at zero, `init` is due
    idle: Array  # those since the value fell to
    mark: Array


def _smoother(setup: Setup) -> Smoother:
    if isinstance(setup.method, Subspace):
        return Walking(setup.method, setup.shape.n)
    return Stencil(setup.shape.n, setup.shape.constraints)


def tick_size(setup: Setup) -> int:
    return REPEATS + _smoother(setup).size


def _started(setup: Setup, x: Array, lengths: Array, key: Array, mark: Array) -> Smoothing:
    zero, estimate = jnp.zeros_like(mark), Estimate.at(x, setup.shape.constraints)
    return Smoothing(_smoother(setup).start(x, lengths, key), estimate, zero, zero, mark)


def blank(setup: Setup, x: Array) -> Smoothing:
    like = jax.eval_shape(lambda x: _started(setup, x, x, jnp.uint32(0), x[0]), x)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def init(setup: Setup, space: Space, shared: Shared) -> Smoothing:
    """Its probes change f by more than its roughness, and are wider after each attempt in vain."""
    x, attempts, lengths = shared.centre.x, shared.attempts, _WIDE * shared.extent
    if shared.lengths is not None:  # which say nothing beside a jump
        lengths = jnp.where(attempts.jumped, lengths, shared.lengths.each)
    lengths = jnp.maximum(lengths, shared.precision.width * survey.reach(setup, space, shared))
    lengths *= 2 ** jnp.minimum(attempts.fruitless, PATIENCE).astype(x.dtype)
    key, mark = random.fold(shared.key, shared.nit), shared.penalty.merit(shared.best.outputs)
    return _started(setup, x, lengths, key, mark)


def points(setup: Setup, space: Space, own: Smoothing) -> Array:
    repeats = jnp.stack([own.estimate.x] * REPEATS)
    every = jnp.concatenate([repeats, _smoother(setup).points(own.mover)])
    return clip(space.round(setup.layout, every), space.box)


def step(
    setup: Setup,
    space: Space,
    shared: Shared,
    own: Smoothing,
    tried: Array,
    outputs: Outputs,
    tol: Array,
) -> tuple[Shared, Smoothing, Array]:
    """Given the `outputs` at the `points` that were `tried`. Also returns whether it is done."""
    outputs = clean(outputs._replace(inner=None))
    merit = shared.penalty.merit(outputs)
    if not setup.repeatable:
        shared = _with_noise(shared, own, outputs.values[:REPEATS])
    repeats, finite = jax.tree.map(lambda rows: rows[:REPEATS], (outputs, merit < jnp.inf))
    estimate = own.estimate._replace(x=tried[0]).adding(repeats, finite)
    readings = Readings(merit, outputs.pieces.max(axis=1), outputs.constraints)
    seen = Observation(
        readings=jax.tree.map(lambda rows: rows[REPEATS:], readings),
        noise=_to_outgrow(shared),
        box=space.box,
        extent=shared.scales.extent(own.mover.x),
        key=random.fold(shared.key, shared.nit),
        candidate=estimate.x,
        candidate_constraints=estimate.constraints,
    )
    mover, restored = _smoother(setup).advance(own.mover, seen)

    candidate = estimate.as_point(repeats, finite)
    corrects = ~shared.penalty.feasible(candidate.outputs) & jnp.any(restored != estimate.x)
    corrects &= estimate.corrections < _MOST_CORRECTIONS
    measured = ~corrects & (estimate.ticks >= _MEASURING * mover.window)
    before, lowest = shared.centre, _with_lowest(space, shared, tried, outputs)
    if not setup.repeatable:
        estimated = _with_estimate(shared, candidate, jnp.where(measured, estimate.samples, 0))
        lowest = select(shared.is_random, estimated, lowest)
    fall = jnp.maximum(shared.penalty.fall(before, lowest.centre), 0)
    shared = lowest._replace(
        nit=shared.nit + 1,
        nfev=shared.nfev + len(tried),
        certificate=shared.certificate.void(),
        scales=shared.scales.follow(lowest.centre.x, fall),
    )
    following = Estimate.at(mover.trail, len(estimate.constraints))
    estimate = select(corrects, estimate.corrected(restored), select(measured, following, estimate))
    return _judged(setup, shared, own._replace(mover=mover, estimate=estimate), tol)


def _judged(
    setup: Setup, shared: Shared, own: Smoothing, tol: Array
) -> tuple[Shared, Smoothing, Array]:
    roughness, attempts, is_random = shared.roughness, shared.attempts, shared.is_random
    assert roughness is not None
    value, feasible = shared.penalty.merit(shared.best.outputs), shared.is_feasible
    margin = jnp.maximum(_to_outgrow(shared) / 2 + shared.error_of_fun, tol * shared.scales.descent)
    fell = value < own.mark - margin
    age, idle = own.age + 1, jnp.where(fell, 0, own.idle + 1)
    mark = jnp.where(fell | (is_random & (age == 1)), value, own.mark)
    # Slower progress than before is still progress, so patience grows with age.
    waited = idle / jnp.maximum(_smoother(setup).patience, (age - idle) / PATIENCE)
    done = ~is_random & (waited > 1)
    fruitless = jnp.where(fell, 0, attempts.fruitless + (done & (idle == age)).astype(jnp.int32))
    stalled = jnp.where(is_random, waited > PATIENCE, done & (fruitless >= PATIENCE))
    status = first_of(
        (shared.scales.diverged(shared.centre.x, shared.value), Status.UNBOUNDED),
        (stalled & ~feasible, Status.INFEASIBLE),
        (stalled & roughness.stepped & ~is_random, Status.FLAT),
        (stalled, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    no, unknown = jnp.array(False), jnp.full_like(value, -jnp.inf)
    shared = shared._replace(
        status=status,
        step=first_of((fell, Step.SERIOUS), otherwise=Step.NULL),
        centre=select(done & feasible, shared.best, shared.centre),
        attempts=attempts._replace(
            start=shared.value, fruitless=fruitless, lower_bound=unknown, doubted=no, jumped=no
        ),
    )
    return shared, own._replace(age=jnp.where(done, 0, age), idle=idle, mark=mark), done


def _to_outgrow(shared: Shared) -> Array:
    """The size of the roughness, unless that is a barrier's."""
    assert shared.roughness is not None
    barrier = ~shared.is_random & ~shared.roughness.stepped & shared.scales.is_barrier(shared.noise)
    return jnp.where(barrier, 0, shared.noise)


def _with_noise(shared: Shared, own: Smoothing, repeats: Array) -> Shared:
    """A running standard deviation. While f falls fast, its noise may be falling with it."""
    roughness = shared.roughness
    assert roughness is not None
    window, fading = own.mover.window, jnp.abs(divide(repeats[0, 0], shared.centre.fun, 1.0))
    kept = roughness.scatter * jnp.where(window < 2, jnp.minimum(fading, 1), 1)
    weight = jnp.where(own.age == 0, 1, _NOISE_WEIGHT / window)
    changes, matters = repeats[1] - repeats[0], jnp.pad(shared.penalty.tolerances, (1, 0))
    seen = shared.penalty.size(jnp.where(jnp.abs(changes) > matters, changes, 0))
    scatter = jnp.hypot(jnp.sqrt(1 - weight) * kept, jnp.sqrt(weight / 2) * seen)
    scatter = jnp.where(jnp.isfinite(scatter + changes[0]), scatter, roughness.scatter)
    return shared._replace(roughness=roughness._replace(scatter=scatter))


def _with_lowest(space: Space, shared: Shared, tried: Array, outputs: Outputs) -> Shared:
    assert shared.roughness is not None
    probes = Probes(tried[:0], tried[:0], tried)
    centre, best = update_leaders(
        shared.penalty, shared.centre, shared.best, probes, outputs, space.box
    )
    roughness = shared.roughness._replace(samples=0 * shared.roughness.samples)
    return shared._replace(centre=centre, best=best, roughness=roughness)


def _with_estimate(shared: Shared, candidate: Point, samples: Array) -> Shared:
    """A newer candidate wins unless it is clearly worse: picking the lower would bias `fun`."""
    roughness, feasible = shared.roughness, shared.penalty.feasible(candidate.outputs)
    assert roughness is not None
    error = roughness.scatter * jnp.sqrt(1 / samples + 1 / roughness.samples)
    worse = ~feasible | (candidate.fun > shared.best.fun + STANDARD_ERRORS * error)
    wins = (samples > 0) & ((roughness.samples == 0) | ~(worse & shared.is_feasible))
    best = select(wins, candidate, shared.best)
    samples = jnp.where(wins, samples, roughness.samples)
    return shared._replace(centre=best, best=best, roughness=roughness._replace(samples=samples))
