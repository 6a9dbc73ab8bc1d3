"""The survey: the noise in f, along a short line whose steps widen until they rise above it.

It also weighs the constraints, and decides whether f is too rough for gradients. If not, the method
starts from its last batch.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.subspace.phase import Subspace
from dgjax._numerics import noise, random
from dgjax._numerics.arrays import first_of, norm, power_of_two, select
from dgjax._numerics.noise import REORDERING_ULPS, ROUNDING_LIMIT, Line, line_positions, narrowest
from dgjax._numerics.probes import Box, Probes, clip, step_inside
from dgjax._phase.best import Best
from dgjax._phase.certificate import LOST_IN_ROUNDING
from dgjax._phase.penalty import Penalty
from dgjax._phase.protocol import Exit, Problem, Request, Role, Setup, Values
from dgjax._phase.repeats import with_scatter
from dgjax._phase.scales import Precision
from dgjax._phase.tick import Verdict
from dgjax._phase.verdict import Outcome, judge
from dgjax._problem.outputs import Outputs

# A step is wide enough when it changes f by this many times the noise.
_SIGNAL_TO_NOISE = 10.0
# Probes wider than this many times max(1, |x|) no longer describe the neighbourhood of x.
_WIDEST = 20.0
_MOST_FAILURES = 8
# Noise that asks for wider steps than this leaves no use for gradients.
_COARSE = 3e-4
# A smaller `tol` asks more of the value, but not of the constraints.
_TIGHTEST_FEASIBILITY = 1e-9
_FEASIBILITY_ULPS = 10
# Random noise under this share of a calibration's gain leaves the method room for an attempt.
_SLIGHT = 1e-4


class Survey(NamedTuple):
    width: Array  # of a step, relative to the extent of x
    failures: Array  # batches that met non-finite values
    noise: Array  # from the narrowest probes that saw f change; negative until then
    quantised: Array


class Findings(NamedTuple):
    changed: Array  # f did, in this batch
    resolved: Array  # by enough for the method to start from it
    flat: Array  # not even the widest probes changed f
    blocked: Array  # f is not finite around x
    noisy: Array  # by more than rounding explains
    coarse: Array  # so much that only wide probes show its slope


def probes_near(
    x: Array,
    extent: Array,
    survey: Survey,
    batch: tuple[int, int],
    box: Box | None,
    key: Array,
    repeats: Array,
) -> Probes:
    """Sweeps just off x, with the trials on the line from the first one's base to its end.

    If it `repeats`, they start at x itself.
    """
    sweeps, trials = batch
    shape = (max(sweeps, 1), len(x))
    draws = random.uniform(key, shape, x.dtype)
    # Where f is finite on one side of x only, that side is most often an orthant.
    heading = jnp.where(survey.failures % 3 == 1, 1, -1).astype(x.dtype)
    draws = jnp.where(survey.failures % 3 == 0, draws, heading * abs(draws))
    # Far more than a step, so that a kink at x is seldom crossed.
    offset = jnp.where(repeats, 0, jnp.maximum(jnp.sqrt(survey.width), survey.width))
    bases = clip(step_inside(x[None], offset * extent[None] * draws, box), box)
    ends = step_inside(bases, survey.width * extent[None] * jnp.sign(draws), box)
    positions = jnp.asarray(line_positions(sweeps, trials), x.dtype)
    line = bases[:1] + positions[:, None] * (ends[:1] - bases[:1])
    return Probes(bases[:sweeps], ends[:sweeps], line)


def assess(
    survey: Survey, seen: Line, finite: Array, extent: Array, terms: Array
) -> tuple[Survey, Findings]:
    """Accept a batch, or set up a wider one.

    `terms` is the size of those in f.
    """
    changed = finite & (seen.signal > 0)
    first = changed & (survey.noise < 0)
    found = jnp.where(first, seen.noise, survey.noise)
    quantised = survey.quantised | (finite & seen.quantised)
    widest = survey.width * jnp.minimum(jnp.max(extent), 1) >= _WIDEST
    resolved = changed & ((seen.signal >= _SIGNAL_TO_NOISE * found) | widest)
    wider = jnp.minimum(100 * survey.width, jnp.maximum(jnp.sqrt(survey.width), 4 * survey.width))
    width = jnp.where(finite, jnp.where(resolved, survey.width, wider), survey.width / 2)
    failures = survey.failures + (~finite).astype(jnp.int32)
    exhausted = failures > _MOST_FAILURES
    level = (found < 0) & quantised
    flat = level & ((finite & widest) | exhausted)
    blocked = exhausted & ~level
    noisy = found > ROUNDING_LIMIT * terms
    coarse = changed & noisy & (survey.width >= _COARSE) & (quantised | ~resolved | widest)
    findings = Findings(changed, resolved, flat, blocked, noisy, coarse)
    return Survey(width, failures, found, quantised), findings


def unit_for(spread: Array, value: Array) -> Array:
    """What values are divided by, so that no square of a slope overflows or underflows."""
    size = jnp.where((spread > 0) & (spread < jnp.inf), spread, abs(value))
    return power_of_two(jnp.where((size > 0) & (size < jnp.inf), size, 1))


def reach(problem: Problem, best: Best) -> Array:
    """What the width of the steps is relative to."""
    extent = best.extent if best.lengths is None else 10 * best.lengths.each
    # Steps of a few ulps would be all rounding.
    ulps = 16 * problem.spacing / narrowest(problem.setup.eps)
    return jnp.maximum(extent, ulps * abs(best.centre.x))


@dataclasses.dataclass(frozen=True)
class Surveying:
    role = Role.SURVEY

    def init(self, problem: Problem, best: Best) -> Survey:
        width = jnp.asarray(narrowest(problem.setup.eps), problem.setup.dtype)
        return Survey(width, jnp.int32(0), -jnp.ones_like(width), jnp.array(False))

    def ask(self, problem: Problem, best: Best, state: Survey) -> Request:
        setup = problem.setup
        x = best.centre.x
        key = best.key(-1 - best.nit)
        # A calibration has evaluated x again in any case.
        again = state.noise > ROUNDING_LIMIT * abs(best.value)
        again &= best.lengths is None and not setup.repeatable
        batch = setup.method.batch(setup)
        box = problem.space.box
        probes = probes_near(x, reach(problem, best), state, batch, box, key, again)
        return Request(problem.rounded(probes))

    def tell(
        self, problem: Problem, best: Best, state: Survey, request: Request, values: Values
    ) -> tuple[Best, Survey, Array]:
        setup, before, probes, outputs = problem.setup, best, request.probes, values.outputs
        if setup.constraints:
            before = before._replace(penalty=_weighed(problem, before, state, probes, outputs))
        best = before.after(probes, outputs, problem.space.box)._replace(surveyed=(probes, outputs))
        if best.lengths is None:
            best = with_scatter(setup, before, best, probes, outputs)

        merits = best.penalty.merit(outputs)
        level = jnp.array(False)
        finite = jnp.all(jnp.isfinite(merits))
        if setup.constraints:  # Their penalty would hide a plateau of f.
            of_f = outputs.pieces.max(axis=1)
            level = jnp.all(of_f == of_f[0])
            alone = (level | state.quantised) & best.penalty.feasible(best.centre.outputs)
            merits = jnp.where(alone, of_f, merits)
        spread = noise.total_change(probes, merits) / state.width
        value = best.value
        unit = unit_for(spread, value)
        sloped = jnp.zeros_like(spread)
        if probes.swept:
            sloped = unit * norm(probes.quotients(merits / unit)[0] * best.centre.x)
        terms = abs(value) + spread + sloped + best.scales.descent
        seen = noise.along_line(probes, merits, before.value)
        state, found = assess(state, seen, finite, reach(problem, best), terms)

        measured = _with_precision(best, state, unit, terms, sloped)
        measured = measured._replace(attempts=best.attempts._replace(level=level))
        best, rough = _with_roughness(setup, select(found.resolved, measured, best), state, found)
        exit = first_of((rough, Exit.ROUGH), (found.resolved, Exit.DONE), otherwise=Exit.STAY)
        verdict = first_of(
            (found.flat, Verdict.FLAT), (found.blocked, Verdict.BLOCKED), otherwise=Verdict.CONTINUE
        )
        best, exit = judge(problem, best, Outcome(exit, verdict, noise=seen.noise))
        start = jnp.where(found.resolved, value, best.attempts.start)
        return best._replace(attempts=best.attempts._replace(start=start)), state, exit


def _weighed(
    problem: Problem, best: Best, own: Survey, probes: Probes, outputs: Outputs
) -> Penalty:
    """The constraints, against the slope that f has here."""
    at_centre = best.centre.outputs.values
    changes = noise.change_over_extent(probes, outputs.values, at_centre, own.width)
    spread = jnp.maximum(changes[0], best.scales.descent)
    if best.lengths is not None:  # At its own minimiser f has no slope.
        spread = jnp.maximum(spread, best.lengths.gain)
    tol = jnp.maximum(
        problem.tol, max(_FEASIBILITY_ULPS * problem.setup.eps, _TIGHTEST_FEASIBILITY)
    )
    penalty = best.penalty.calibrate(
        unit_for(spread, best.centre.fun), changes[1:], at_centre[1:], tol
    )
    return select(jnp.all(jnp.isfinite(best.penalty.merit(outputs))), penalty, best.penalty)


def _with_precision(best: Best, own: Survey, unit: Array, terms: Array, sloped: Array) -> Best:
    """`sloped` are the terms that show in the survey's slopes, which may far exceed those at x."""
    precision = Precision(unit, own.noise, terms, own.noise, own.quantised, own.width)
    size = abs(best.value)
    ulps = REORDERING_ULPS * jnp.finfo(terms.dtype).eps
    # A kink can pass for noise, but seldom for noise as small as the rounding of the terms.
    near = LOST_IN_ROUNDING ** jnp.where(own.noise <= ulps * terms, 2, 1).astype(size.dtype)
    cancels = precision.rounding_only & (own.quantised | (size <= near * own.noise))
    cancels &= own.noise > ulps * (size + sloped)
    cancellation = jnp.where(cancels, own.noise, 0)
    return best._replace(precision=precision._replace(cancellation=cancellation))


def _with_roughness(setup: Setup, best: Best, own: Survey, found: Findings) -> tuple[Best, Array]:
    """Also returns whether f must be smoothed. The subspace method needs that only for averages."""
    roughness, attempts, is_random = best.roughness, best.attempts, best.is_random
    if not setup.has(Role.SMOOTHING):
        return best, jnp.array(False)
    # A kink can pass for noise in one survey, but hardly in two.
    again = attempts.doubted & (found.noisy | is_random)
    repeatable = found.coarse | again | attempts.jumped
    matters = found.coarse | found.resolved
    if best.lengths is not None:
        matters = roughness.scatter > _SLIGHT * best.lengths.gain
    needs_gradients = not isinstance(setup.method, Subspace)
    smooths = found.changed & (is_random & matters | repeatable & needs_gradients)
    rough = found.changed & repeatable
    cleared = found.resolved & ~repeatable & (attempts.jump == 0)
    renewed = roughness._replace(
        level=jnp.where(rough, jnp.maximum(own.noise, attempts.jump), 0),
        stepped=rough & own.quantised & ~best.at_barrier,
    )
    roughness = select(rough | cleared, renewed, roughness)
    precision = best.precision._replace(width=own.width, cancellation=0 * own.width)
    return best._replace(
        roughness=roughness,
        precision=select(smooths, precision, best.precision),
        # The gradients of a staircase are zero.
        jac_failed=best.jac_failed | (smooths & roughness.stepped & ~is_random & setup.gradients),
    ), smooths
