"""The episodes of a rough f. Their ticks have a batch of their own: a candidate, then the probes.

Where f repeats itself, the best point is the lowest seen, and the episode ends when that no longer
falls. Under random noise it is the latest candidate, and the episode lasts as long as the run.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from dgjax._machine.estimate import REPEATS, Estimate
from dgjax._machine.opener import Opener
from dgjax._machine.penalty import Point, clean, update_leaders
from dgjax._machine.state import STANDARD_ERRORS, Smoothing, State
from dgjax._machine.verdict import PATIENCE
from dgjax._methods.protocol import Readings, first_of
from dgjax._methods.smoothing.protocol import Sighting, Smoother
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


@dataclasses.dataclass(frozen=True)
class SmoothingEpisode:
    smoother: Smoother
    opener: Opener

    @property
    def tick_size(self) -> int:
        return REPEATS + self.smoother.size

    def blank(self, x: Array) -> Smoothing:
        zero, estimate = jnp.zeros((), x.dtype), Estimate.at(x, self.opener.shape.constraints)
        return Smoothing(self.smoother.start(x, x, jnp.uint32(0)), estimate, zero, zero, zero)

    def points(self, space: Space, state: State) -> Array:
        return self._points(space, self._held(space, state))

    def tell(self, space: Space, state: State, outputs: Outputs, tol: Array) -> State:
        """Advance by one tick, given the outputs at `points`. It has ended if none follows."""
        held, outputs = self._held(space, state), clean(outputs)
        points, merit = self._points(space, held), state.penalty.merit(outputs)
        state = state._replace(smoothing=held)
        if not self.opener.repeatable:
            state = _with_noise(state, outputs.values[:REPEATS])
        assert state.roughness is not None
        repeats, finite = jax.tree.map(lambda rows: rows[:REPEATS], (outputs, merit < jnp.inf))
        estimate = held.estimate._replace(x=points[0]).adding(repeats, finite)
        readings = Readings(merit, outputs.pieces.max(axis=1, keepdims=True), outputs.constraints)
        seen = Sighting(
            readings=jax.tree.map(lambda rows: rows[REPEATS:], readings),
            noise=_to_outgrow(state),
            box=space.box,
            extent=state.scales.extent(held.mover.x),
            key=random.fold(state.key, state.nit),
            candidate=estimate.x,
            candidate_constraints=estimate.constraints,
        )
        mover, restored = self.smoother.advance(held.mover, seen)

        candidate = estimate.as_point(repeats, finite)
        corrects = ~state.penalty.feasible(candidate.outputs) & jnp.any(restored != estimate.x)
        corrects &= estimate.corrections < _MOST_CORRECTIONS
        measured = ~corrects & (estimate.ticks >= _MEASURING * mover.window)
        estimated = _with_estimate(state, candidate, jnp.where(measured, estimate.samples, 0))
        lowest = _with_lowest(space, state, points, outputs)
        before, state = state.centre, select(state.is_random, estimated, lowest)
        fall = jnp.maximum(state.penalty.fall(before, state.centre), 0)

        following = Estimate.at(mover.trail, len(estimate.constraints))
        estimate = select(
            corrects, estimate.corrected(restored), select(measured, following, estimate)
        )
        state = state._replace(
            nit=state.nit + 1,
            nfev=state.nfev + self.tick_size,
            scales=state.scales.follow(state.centre.x, fall),
            smoothing=held._replace(mover=mover, estimate=estimate),
        )
        return self._judged(space, _without_certificate(state), tol)

    def _held(self, space: Space, state: State) -> Smoothing:
        """The episode so far; at age zero, its start."""
        held, x = state.smoothing, state.centre.x
        assert held is not None and state.roughness is not None
        # Each episode that finds nothing is followed by a wider one.
        lengths = self.opener.wide_lengths(space, state)
        lengths *= 2 ** jnp.minimum(state.episode.fruitless, PATIENCE).astype(x.dtype)
        mover = self.smoother.start(x, lengths, random.fold(state.key, state.nit))
        fresh = self.blank(x)._replace(mover=mover, mark=state.penalty.merit(state.best.outputs))
        return select(held.age == 0, fresh, held)

    def _points(self, space: Space, held: Smoothing) -> Array:
        repeats = jnp.stack([held.estimate.x] * REPEATS)
        points = jnp.concatenate([repeats, self.smoother.points(held.mover)])
        return clip(space.round(self.opener.layout, points), space.box)

    def _judged(self, space: Space, state: State, tol: Array) -> State:
        held, roughness, episode = state.smoothing, state.roughness, state.episode
        assert held is not None and roughness is not None
        value, feasible = state.penalty.merit(state.best.outputs), state.is_feasible
        margin = jnp.maximum(
            _to_outgrow(state) / 2 + state.error_of_fun, tol * state.scales.descent
        )
        fell = value < held.mark - margin
        age, idle = held.age + 1, jnp.where(fell, 0, held.idle + 1)
        mark = jnp.where(fell | (state.is_random & (age == 1)), value, held.mark)
        # Slower progress than before is still progress, so patience grows with age.
        waited = idle / jnp.maximum(self.smoother.patience, (age - idle) / PATIENCE)
        ended = ~state.is_random & (waited > 1)
        fruitless = jnp.where(
            fell, 0, episode.fruitless + (ended & (idle == age)).astype(jnp.int32)
        )
        stalled = jnp.where(state.is_random, waited > PATIENCE, ended & (fruitless >= PATIENCE))
        status = first_of(
            (state.scales.diverged(state.centre.x, state.value), Status.UNBOUNDED),
            (stalled & ~feasible, Status.INFEASIBLE),
            (stalled & roughness.stepped & ~state.is_random, Status.FLAT),
            (stalled, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        no = jnp.array(False)
        return state._replace(
            status=status,
            step=first_of((fell, Step.SERIOUS), otherwise=Step.NULL),
            centre=select(ended & feasible, state.best, state.centre),
            episode=episode._replace(
                start=state.value, fruitless=fruitless, smoothing=~ended, doubted=no, jumped=no
            ),
            smoothing=held._replace(age=jnp.where(ended, 0, age), idle=idle, mark=mark),
        )


def _to_outgrow(state: State) -> Array:
    """The size of the roughness, unless that is a wall's."""
    assert state.roughness is not None
    wall = ~state.is_random & ~state.roughness.stepped & state.scales.is_wall(state.noise)
    return jnp.where(wall, 0, state.noise)


def _with_noise(state: State, repeats: Array) -> State:
    """A running standard deviation. While f falls fast, its noise may be falling with it."""
    held, roughness = state.smoothing, state.roughness
    assert held is not None and roughness is not None
    window, fading = held.mover.window, jnp.abs(divide(repeats[0, 0], state.centre.fun, 1.0))
    kept = roughness.scatter * jnp.where(window < 2, jnp.minimum(fading, 1), 1)
    weight = jnp.where(held.age == 0, 1, _NOISE_WEIGHT / window)
    changes, matters = repeats[1] - repeats[0], jnp.pad(state.penalty.tolerances, (1, 0))
    seen = jnp.sqrt(weight / 2) * state.penalty.size(
        jnp.where(jnp.abs(changes) > matters, changes, 0)
    )
    scatter = jnp.hypot(jnp.sqrt(1 - weight) * kept, seen)
    scatter = jnp.where(jnp.isfinite(scatter + changes[0]), scatter, roughness.scatter)
    return state._replace(roughness=roughness._replace(scatter=scatter))


def _with_lowest(space: Space, state: State, points: Array, outputs: Outputs) -> State:
    assert state.roughness is not None
    probes = Probes(points[:0], points[:0], points)
    centre, best = update_leaders(
        state.penalty, state.centre, state.best, probes, outputs, space.box
    )
    roughness = state.roughness._replace(samples=0 * state.roughness.samples)
    return state._replace(centre=centre, best=best, roughness=roughness)


def _with_estimate(state: State, candidate: Point, samples: Array) -> State:
    """A newer candidate wins unless it is clearly worse: picking the lower would bias `fun`."""
    roughness, feasible = state.roughness, state.penalty.feasible(candidate.outputs)
    assert roughness is not None
    error = roughness.scatter * jnp.sqrt(1 / samples + 1 / roughness.samples)
    worse = ~feasible | (candidate.fun > state.best.fun + STANDARD_ERRORS * error)
    wins = (samples > 0) & ((roughness.samples == 0) | ~(worse & state.is_feasible))
    best = select(wins, candidate, state.best)
    samples = jnp.where(wins, samples, roughness.samples)
    return state._replace(centre=best, best=best, roughness=roughness._replace(samples=samples))


def _without_certificate(state: State) -> State:
    return state._replace(
        certificate=state.certificate.void(),
        episode=state.episode._replace(lower_bound=jnp.full_like(state.value, -jnp.inf)),
    )
