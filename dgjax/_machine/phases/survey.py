"""The survey: measures the noise in f and weighs the constraints. The method starts from its sweep.

It also decides whether f is too rough for that.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.penalty import Penalty
from dgjax._machine.phases import repeats
from dgjax._machine.phases.protocol import Batch, Outcome, Request, Setup, restart_key
from dgjax._machine.scales import Precision
from dgjax._machine.shared import Shared
from dgjax._machine.transitions import Exit
from dgjax._methods import survey as surveying
from dgjax._methods.certificate import LOST_IN_ROUNDING
from dgjax._methods.protocol import Verdict, first_of
from dgjax._methods.subspace.method import Subspace
from dgjax._methods.survey import Findings, Survey, unit_for
from dgjax._numerics import noise
from dgjax._numerics.arrays import norm, select
from dgjax._numerics.noise import REORDERING_ULPS, ROUNDING_LIMIT
from dgjax._space.space import Space

# A smaller `tol` asks more of the value, but not of the constraints.
_TIGHTEST_FEASIBILITY = 1e-9
_FEASIBILITY_ULPS = 10
# Random noise under this share of a calibration's gain leaves the method room for an attempt.
_SLIGHT = 1e-4


def init(setup: Setup, space: Space, shared: Shared) -> Survey:
    return surveying.begin(setup.layout.spacing(), setup.shape.dtype)


def reach(setup: Setup, space: Space, shared: Shared) -> Array:
    """What the width of its steps is relative to."""
    extent = shared.extent if shared.lengths is None else 10 * shared.lengths.each
    # Steps of a few ulps would be all rounding.
    ulps = 16 * setup.spacing(space) / init(setup, space, shared).width
    return jnp.maximum(extent, ulps * jnp.abs(shared.centre.x))


def ask(setup: Setup, space: Space, shared: Shared, own: Survey) -> Request:
    # A calibration has evaluated x again in any case.
    again = own.noise > ROUNDING_LIMIT * jnp.abs(shared.value)
    again &= not (setup.calibrates or setup.repeatable)
    x, extent, key = shared.centre.x, reach(setup, space, shared), restart_key(shared)
    probes = surveying.probes_near(x, extent, own, setup.batch, space.box, key, again)
    probes = probes.with_paths() if setup.calibrates else probes
    return Request(probes, setup.without_gradients())


def step(
    setup: Setup, space: Space, shared: Shared, own: Survey, batch: Batch
) -> tuple[Shared, Survey, Outcome]:
    probes, outputs, before = batch.probes, batch.outputs, batch.before
    if setup.shape.constraints:
        before = before._replace(penalty=_weighed(setup, own, batch))
        shared = before.after(probes, outputs, space.box)
    if not setup.calibrates:
        shared = repeats.with_scatter(setup, shared, batch)

    values, level = shared.penalty.merit(outputs), jnp.array(False)
    finite = jnp.all(jnp.isfinite(values))
    if setup.shape.constraints:  # whose penalty would hide a plateau of f
        of_f = outputs.pieces.max(axis=1)
        level = jnp.all(of_f == of_f[0])
        alone = (level | own.quantised) & shared.penalty.feasible(shared.centre.outputs)
        values = jnp.where(alone, of_f, values)
    spread, value = noise.total_change(probes, values) / own.width, shared.value
    unit, terms = unit_for(spread, value), jnp.zeros_like(spread)
    if setup.batch[0]:
        terms = unit * norm(probes.quotients(values / unit)[0] * shared.centre.x)
    sloped, terms = terms, jnp.abs(value) + spread + terms + shared.scales.descent
    seen = noise.along_line(probes, values, before.value)
    own, found = surveying.assess(own, seen, finite, reach(setup, space, shared), terms)

    measured = _with_precision(shared, own, unit, terms, sloped)
    measured = measured._replace(attempts=shared.attempts._replace(start=value, level=level))
    shared = select(found.resolved, measured, shared)
    shared, rough = _with_roughness(setup, shared, own, found)
    exit = first_of((rough, Exit.ROUGH), (found.resolved, Exit.DONE), otherwise=Exit.STAY)
    verdict = first_of(
        (found.flat, Verdict.FLAT), (found.blocked, Verdict.BLOCKED), otherwise=Verdict.CONTINUE
    )
    return shared, own, Outcome.of(exit, value.dtype)._replace(verdict=verdict, noise=seen.noise)


def _weighed(setup: Setup, own: Survey, batch: Batch) -> Penalty:
    """The constraints, against the slope that f has here."""
    before, outputs = batch.before, batch.outputs
    at_centre = before.centre.outputs.values
    changes = noise.change_over_extent(batch.probes, outputs.values, at_centre, own.width)
    spread = jnp.maximum(changes[0], before.scales.descent)
    if before.lengths is not None:  # at f's own minimiser it has no slope
        spread = jnp.maximum(spread, before.lengths.gain)
    ulps = _FEASIBILITY_ULPS * float(np.max(setup.layout.spacing()))
    tol = jnp.maximum(batch.tol, max(ulps, _TIGHTEST_FEASIBILITY))
    penalty = before.penalty.calibrate(
        unit_for(spread, before.centre.fun), changes[1:], at_centre[1:], tol
    )
    return select(jnp.all(jnp.isfinite(before.penalty.merit(outputs))), penalty, before.penalty)


def _with_precision(
    shared: Shared, own: Survey, unit: Array, terms: Array, sloped: Array
) -> Shared:
    """`sloped` are the terms that show in the survey's slopes, which may far exceed those at x."""
    precision = Precision(unit, own.noise, terms, own.noise, own.quantised, own.width)
    size, ulps = jnp.abs(shared.value), REORDERING_ULPS * jnp.finfo(terms.dtype).eps
    # A kink can pass for noise, but seldom for noise as small as the rounding of the terms.
    near = LOST_IN_ROUNDING ** jnp.where(own.noise <= ulps * terms, 2, 1).astype(size.dtype)
    cancels = precision.rounding_only & (own.quantised | (size <= near * own.noise))
    cancels &= own.noise > ulps * (size + sloped)
    cancellation = jnp.where(cancels, own.noise, 0)
    return shared._replace(precision=precision._replace(cancellation=cancellation))


def _with_roughness(
    setup: Setup, shared: Shared, own: Survey, found: Findings
) -> tuple[Shared, Array]:
    """Also returns whether f must be smoothed. The subspace method needs that only for averages."""
    roughness, attempts = shared.roughness, shared.attempts
    if roughness is None or setup.continuous:
        return shared, jnp.array(False)
    is_random, bears_roughness = shared.is_random, isinstance(setup.method, Subspace)
    # A kink can pass for noise in one survey, but hardly in two.
    again = attempts.doubted & (found.noisy | is_random)
    repeatable = found.coarse | again | attempts.jumped
    matters = found.coarse | found.resolved
    if shared.lengths is not None:
        matters = roughness.scatter > _SLIGHT * shared.lengths.gain
    smooths = found.changed & (is_random & matters | repeatable & (not bears_roughness))
    rough = found.changed & repeatable
    cleared = found.resolved & ~repeatable & (attempts.jump == 0)
    renewed = roughness._replace(
        level=jnp.where(rough, jnp.maximum(own.noise, attempts.jump), 0),
        stepped=rough & own.quantised & ~shared.at_barrier,
    )
    roughness = select(rough | cleared, renewed, roughness)
    if (
        setup.shape.gradients and (gradients := shared.gradients) is not None
    ):  # those of a staircase are zero
        failed = gradients.failed | (smooths & roughness.stepped & ~is_random)
        shared = shared._replace(gradients=gradients._replace(failed=failed))
    precision = shared.precision._replace(width=own.width, cancellation=0 * own.width)
    precision = select(smooths, precision, shared.precision)
    return shared._replace(roughness=roughness, precision=precision), smooths
