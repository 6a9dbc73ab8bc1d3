"""DG-MatCSG (Algorithm 2) inside its schedule, one tick at a time.

A tick is one inner iteration of the line search. While the bundle is empty its short step is zero,
so the same tick takes the discrete gradient with which a bundle starts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.clarke import direction, hull, line_search, sampling, schedule
from dgjax._methods.clarke.direction import Memory
from dgjax._methods.clarke.hull import Hull
from dgjax._methods.clarke.line_search import Exit, Search
from dgjax._methods.clarke.sampling import Samples
from dgjax._methods.clarke.scales import Scales, measure
from dgjax._methods.clarke.schedule import Evidence, Stage
from dgjax._numerics import random
from dgjax._numerics.arrays import first_of, largest, norm, select, when
from dgjax._numerics.noise import along_line
from dgjax._phase import certificate as certifying
from dgjax._phase.certificate import Certificate
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Aggregate, Report, Tick, Verdict
from dgjax._status import Step

# An error may be this many times its usual size.
_NOISE_MARGIN = 3.0
# In a valley, a run ends within about a hundredth of what its last sound stage could show.
_IN_A_VALLEY = 10.0
# Gradients are those of x itself if f varies between them by no more than so many roundings.
_NEAR = 1000.0


class Variant(NamedTuple):
    depth: int  # how many serious steps a direction draws on
    qp: str
    stage_iterations: int | None


class State(NamedTuple):
    x: Array
    value: Array
    last_step: Array  # the length of the last serious step
    slopes: Array  # the typical size of each component of a gradient near x
    steepest: Array  # the largest that a first stage has been sure of, in the user's units of f
    least_noise: Array
    hull: Hull
    search: Search
    memory: Memory
    stage: Stage
    certificate: Aggregate  # from the last bundle that was not empty; its gradient is v


class Events(NamedTuple):
    """What a tick's values mean."""

    serious: Array
    null: Array
    blocked: Array
    exhausted: Array
    moves: Array  # x goes to the best point seen, and the bundle starts again


def blank(setup: Setup, directions: int, solver: str) -> State:
    n, dtype = setup.n, setup.dtype
    zero = jnp.zeros((), dtype)
    vector = jnp.zeros(n, dtype)
    return State(
        x=vector,
        value=zero,
        last_step=zero,
        slopes=vector,
        steepest=vector,
        least_noise=zero,
        hull=hull.blank(n, directions, dtype, solver),
        search=line_search.begin(vector, zero, zero + 1, zero, zero + 1),
        memory=direction.blank(n, dtype),
        stage=schedule.blank(dtype),
        certificate=Aggregate(vector, vector + jnp.inf, zero + jnp.inf),
    )


def tell(variant: Variant, state: State, tick: Tick) -> tuple[State, Report]:
    samples = sampling.read(tick)
    whole = tick
    tick = _near(tick, _certificate(state, tick))
    state, events = _search(_note_noise(state, tick), samples, tick)
    state = _enrich(_move(state, tick, events.moves), samples, events, tick, variant.qp)
    scales = measure(state.slopes, state.least_noise, tick)
    state, events, over, verdict, gap = _follow_schedule(
        state, events, scales, whole, variant.stage_iterations
    )
    radius = state.stage.tolerance * scales.length
    state = _aim(state, events, over, radius, scales, tick, variant.depth)
    step = first_of(
        (over, Step.SHRINK),
        (events.serious, Step.SERIOUS),
        (events.null | events.blocked, Step.NULL),
        otherwise=Step.SEARCH,
    )
    probes = sampling.probes(state.x, state.search, radius, scales, tick)
    return state, Report(probes, step, verdict, state.certificate, gap)


def _certificate(state: State, tick: Tick) -> Certificate:
    held = state.hull.gradients, state.hull.weights, state.slopes
    # The noise of a survey counts only as far as the rounding of x does not explain it.
    explained = tick.noise.level(0 * state.value, state.steepest / tick.unit, tick.best_x)
    hidden = jnp.where(state.least_noise > explained, state.least_noise, 0)
    found = certifying.from_cuts(tick, *held, jnp.maximum(hidden, tick.cancellation))
    is_near = state.certificate.radius * norm(state.slopes) <= _NEAR * found.rounding
    return found._replace(measured=jnp.where(is_near, jnp.inf, tick.cancellation))


def _near(tick: Tick, known: Certificate) -> Tick:
    """A fall that is larger than f itself is no measure of what is left to gain."""
    size = jnp.where(tick.first, abs(tick.best.value), known.size)
    return tick._replace(descent=jnp.minimum(tick.descent, size))


def _note_noise(state: State, tick: Tick) -> State:
    """A checking pass begins near the solution, so the noise seen there holds for all of it.

    Unlike `tick.noise`, it includes the rounding of terms that cancel where x and f are near zero.
    """
    seen = jnp.where(state.stage.checking, along_line(tick.probes, tick.readings.value).noise, 0)
    return state._replace(least_noise=jnp.where(tick.first, seen, state.least_noise))


def _move(state: State, tick: Tick, condition: Array) -> State:
    return state._replace(
        x=jnp.where(condition, tick.best_x, state.x),
        value=jnp.where(condition, tick.best.value, state.value),
        hull=hull.clear(state.hull, condition),
    )


def _search(state: State, samples: Samples, tick: Tick) -> tuple[State, Events]:
    slope = jnp.where(samples.finite[0], samples.gradients[0] @ state.search.direction, jnp.nan)
    outcome, search = line_search.advance(
        state.search,
        samples.values - state.value,
        slope,
        measure(state.slopes, state.least_noise, tick),
    )
    outcome = jnp.where(tick.first, jnp.int32(Exit.SEARCHING), outcome)
    had_bundle = jnp.any(state.hull.live)
    serious = outcome == Exit.SERIOUS
    events = Events(
        serious=serious,
        null=had_bundle & (outcome == Exit.NULL),
        blocked=outcome == Exit.BLOCKED,
        exhausted=outcome == Exit.EXHAUSTED,
        moves=tick.first | serious | ~had_bundle,
    )
    last_step = jnp.where(serious, norm(tick.best_x - state.x), state.last_step)
    return state._replace(search=search, last_step=jnp.where(tick.first, 0, last_step)), events


def _enrich(state: State, samples: Samples, events: Events, tick: Tick, solver: str) -> State:
    """Put this tick's discrete gradients in the bundle, and find its minimal-norm element."""
    away = norm(samples.origins - state.x[None])
    radius = state.stage.tolerance * jnp.max(tick.extent)
    # If x has moved to one of a sweep's own points, that sweep is the discrete gradient at x.
    starts_bundle = jnp.any(samples.finite & (away <= 2 * samples.reach)) & ~tick.first
    wanted = jnp.where(
        events.moves,
        starts_bundle & (away <= radius + 2 * samples.reach),
        events.null | (jnp.arange(len(away)) > 0),
    )
    # A secant could fake the spread that an enclosure needs.
    gradients = jnp.where(schedule.may_enclose(state.stage), samples.quotients, samples.gradients)
    bundle = hull.add(state.hull, gradients, away + samples.reach, wanted & samples.finite)
    bundle, v = hull.solve(bundle, solver)
    filled = jnp.any(bundle.live)
    slopes = jnp.where(tick.first, abs(samples.gradients[0]), state.slopes)
    error = measure(state.slopes, state.least_noise, tick).error(state.stage.tolerance)
    certain = largest(samples.quotients, axis=0) - _NOISE_MARGIN * error * jnp.maximum(
        norm(slopes), largest(samples.quotients)
    )
    # A survey changes the unit of f, in which the last certificate was measured.
    kept = state.certificate._replace(
        gradient=jnp.where(tick.first, jnp.inf, state.certificate.gradient),
        radius=jnp.where(tick.first, jnp.inf, state.certificate.radius),
    )
    return state._replace(
        hull=bundle,
        slopes=jnp.where(filled, bundle.slopes, slopes),
        steepest=jnp.maximum(
            state.steepest, tick.unit * jnp.where(tick.first | (state.stage.number > 0), 0, certain)
        ),
        certificate=select(filled, Aggregate(state.x, v, bundle.radius), kept),
    )


def _follow_schedule(
    state: State, events: Events, scales: Scales, tick: Tick, iterations: int | None
) -> tuple[State, Events, Array, Array, Array]:
    """The state in its stage or the next, the events, whether it is the next, verdict and gap."""
    v, radius = state.certificate.gradient, state.certificate.radius
    shown = Evidence(norm(v), radius * norm(state.slopes), norm(state.slopes))
    evidence = Evidence(*(jnp.where(jnp.any(state.hull.live), part, jnp.inf) for part in shown))
    stage = schedule.count(state.stage, events.serious, events.null | events.blocked)
    stage = schedule.note(stage, evidence, scales)
    stage = select(tick.first, schedule.restart(stage, state.value, scales), stage)
    over = events.exhausted | schedule.is_over(stage, evidence, scales, tick, iterations)
    error = schedule.largest_error(stage, scales)
    enclosed, spread = when(
        over & schedule.may_enclose(stage),
        lambda _: hull.encloses(state.hull, v, error, state.steepest / tick.unit, stage.ticks),
        (stage.enclosed, stage.spread),
    )
    stage = stage._replace(enclosed=enclosed, spread=spread)
    explores = over & ~events.exhausted & schedule.wants_more_gradients(stage, len(v))
    over &= ~explores
    events = events._replace(blocked=events.blocked | explores)
    known = _certificate(state, tick)
    verdict = schedule.judge(stage, over, evidence, scales, _near(tick, known))
    # Over the radius, each gradient's model may fall by the variation, and f may rise by as much.
    gap = 2 * shown.variation + _NOISE_MARGIN * scales.noise
    # Errors hide a valley's slope in radii under resolution / spread^2, over which f varies by
    # noise / spread^2. Narrower stages then show nothing, however short their v.
    gap += scales.noise / (_IN_A_VALLEY * spread) ** 2
    shows_gap = (verdict == Verdict.CERTIFIED) | (enclosed & (verdict == Verdict.LIMITED))
    verdict = jnp.where(shows_gap, known.verdict(gap), verdict)
    gap = jnp.where(shows_gap, gap, jnp.inf)
    stage = schedule.advance(stage, over, verdict, skips_idle=iterations is None)
    return _move(state._replace(stage=stage), tick, over), events, over, verdict, gap


def _aim(
    state: State, events: Events, over: Array, radius: Array, scales: Scales, tick: Tick, depth: int
) -> State:
    """Begin a line search if the last one has ended."""
    v = state.certificate.gradient
    filled = jnp.any(state.hull.live)
    turns = filled & (events.moves | events.null | events.blocked)
    heading, memory = direction.choose(direction.remember(state.memory, state.x, v), scales, depth)
    # The edge of f's domain has no gradient to learn from; some random descent direction clears it.
    # Such directions also bring the gradients that an enclosure lacks.
    draw = random.uniform(random.fold(tick.key, -1), v.shape, v.dtype)
    heading = jnp.where(events.blocked, jnp.where(draw @ v > 0, -draw, draw) / norm(draw), heading)
    heading, slope = select(
        turns, (heading, heading @ v), (state.search.direction, state.search.slope)
    )
    fresh = line_search.begin(heading, slope, radius, state.last_step, scales.length)
    fresh = select(filled, fresh, line_search.at_centre(fresh))
    forgets = over | tick.first
    memory = select(turns, memory, state.memory)
    return state._replace(
        search=select(turns | events.serious | forgets, fresh, state.search),
        memory=select(forgets, direction.blank(len(v), v.dtype), memory),
    )
