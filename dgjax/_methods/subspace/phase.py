"""The walk as a phase, with its settings."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.subspace import walk as walking
from dgjax._methods.subspace.metric import Metric
from dgjax._methods.subspace.walk import Walk, root_mean_square
from dgjax._numerics.arrays import first_of, select
from dgjax._numerics.probes import Probes, clip
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Aggregate, Report, Tick, Verdict
from dgjax._problem.limits import require_count
from dgjax._status import Step

# The longest window is this, plus a multiple of the ticks it takes to probe all of x.
_BASE_WINDOW = 20.0
_FIRST_CARE = 3.0
# Kinks can stop a step that shrinks too fast, so after a fruitful attempt the next takes more care.
_CARE_GROWTH = 3.0
# An attempt ends after this many of the longest windows without a lower value or a shorter step.
_PATIENCE = 5
# After a fruitless one, the next only checks its neighbourhood, with a step this many times longer.
_RESTART_STRETCH = 100.0


class Mark(NamedTuple):
    """The best value and the step, when either last fell."""

    value: Array
    step: Array
    idle: Array  # ticks since then


class State(NamedTuple):
    walk: Walk
    mark: Mark
    care: Array
    longest_step: Array  # with which the next attempt may begin
    fruitful: Array  # this attempt has lowered the best value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subspace(Method):
    """Descent from a few random probes per step, for many variables, noise and plateaus.

    A tick takes `directions + 2` evaluations whatever n is, and memory grows as
    `(directions + rank) * n`. It never sees the whole gradient, so it gives no certificate: a run
    ends at its target or budget, or as `STALLED` once it can get no further.

    Args:
        directions: Random probes per tick.
        rank: How many steep directions the metric can learn to shorten.
    """

    name: ClassVar[str] = "subspace"
    kept: ClassVar[tuple[str, ...]] = ("care", "longest_step")
    directions: int = 28
    rank: int = 16

    def __post_init__(self) -> None:
        require_count("directions", self.directions, least=2)
        require_count("rank", self.rank, least=0)

    def batch(self, setup: Setup) -> tuple[int, int]:
        return 0, walking.LANDMARKS + self.directions

    def blank(self, setup: Setup) -> State:
        x = jnp.zeros(setup.n, setup.dtype)
        unset = jnp.full((), jnp.inf, setup.dtype)
        metric = Metric.identity(self.rank, setup.n, setup.dtype)
        walk = walking.start(x, jnp.ones_like(unset), unset, metric, jnp.uint32(0))
        mark = Mark(unset, unset, jnp.zeros_like(unset))
        return State(walk, mark, jnp.full_like(unset, _FIRST_CARE), unset, jnp.array(False))

    def step(self, state: State, tick: Tick) -> tuple[State, Report]:
        """One step of the walk. The attempt is stuck once neither f nor the step has fallen for
        long.
        """
        values, best, x = tick.readings.value, tick.best.value, tick.best_x
        window = _BASE_WINDOW + state.care * (len(x) / self.directions)
        walk = walking.advance(state.walk, values, window)
        lost = ~jnp.any(jnp.isfinite(values[: walking.LANDMARKS]))
        walk = walk._replace(
            x=jnp.where(lost, x, clip(walk.x, tick.box)), trail=jnp.where(lost, x, walk.trail)
        )
        walk = select(tick.first, _restart(state, tick), walk)

        mark = state.mark
        negligible = tick.tol * tick.descent
        lower = ~tick.first & (best < mark.value - jnp.maximum(negligible, tick.noise.absolute))
        shorter = (walk.step < mark.step / 2) & (walking.spread(values) > negligible)
        mark = select(
            tick.first | lower | shorter,
            Mark(best, walk.step, jnp.zeros_like(best)),
            mark._replace(idle=mark.idle + 1),
        )
        stuck = mark.idle > _PATIENCE * window
        fruitful = state.fruitful | lower
        next_step = jnp.where(fruitful, jnp.inf, _RESTART_STRETCH * walk.step)
        state = State(
            walk,
            mark,
            jnp.where(stuck & fruitful, _CARE_GROWTH * state.care, state.care),
            jnp.where(stuck, next_step, walk.step),
            fruitful,
        )
        trials = clip(walking.points(walk, self.directions), tick.box)
        return state, Report(
            Probes(trials[:0], trials[:0], trials),
            first_of((lower, Step.SERIOUS), (shorter, Step.SHRINK), otherwise=Step.NULL),
            first_of((stuck, Verdict.STUCK), otherwise=Verdict.CONTINUE),
            Aggregate(x, jnp.full_like(x, jnp.inf), jnp.full_like(best, jnp.inf)),
            jnp.full_like(best, jnp.inf),
        )


def _restart(state: State, tick: Tick) -> Walk:
    """Start from the best point, with probes as wide as the survey found it needed."""
    width = root_mean_square(tick.probes.trials[1] - tick.probes.trials[0])
    size = jnp.maximum(root_mean_square(tick.extent), width)
    step = jnp.minimum(walking.FIRST_STEP * size, state.longest_step)
    fresh = walking.start(tick.best_x, size, step, state.walk.metric, tick.key)
    return fresh._replace(radius=jnp.maximum(fresh.radius, width))
