"""What a batch says: its cuts, the noise in f, and whether its sweeps can be believed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import audit, axes
from dgjax._methods.bundle.audit import Comparison
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import MEMORY, SIGNIFICANT
from dgjax._methods.bundle.sampling import LADDER, NUDGE_ULPS, Sample, Slots
from dgjax._numerics.arrays import largest, norm, when
from dgjax._phase.tick import Tick

# A sweep that mispredicts its check by this share of a step's change has crossed a kink.
_LARGEST_MISPREDICTION = 0.05
# A given gradient that passes its check is taken to have at most this share of a sweep's error.
_GIVEN = 0.2
# Each crossing shortens the steps and widens the offset; a quarter of the sweeps may cross.
_ON_CROSSING, _MOST_CROSSINGS = 2.0, 100.0


class Checks(NamedTuple):
    noise: Array  # as measured lately
    crossings: Array  # see `next_probes`
    jump: Array  # the largest discontinuity that is not yet far behind


class Reading(NamedTuple):
    cuts: Cuts  # (sweeps, outputs, ...)
    finite: Array  # the first sweep gave a cut of the objective
    credible: Array
    checks: Checks
    comparison: Comparison | None  # of the given gradients with the sweep, in an audit


def _gradients(
    tick: Tick, sample: Sample, slot: int, mean_size: Callable[[Array], Array]
) -> tuple[Array, Array, Comparison | None]:
    """By the sweeps, or as given. Also returns the sweeps' longest steps, and any audit."""
    probes, given = tick.probes, tick.given

    def measure() -> tuple[Array, Array]:
        assert probes.paths is not None
        longest = jnp.max(tick.distance(probes.paths - probes.bases[:, None]), axis=1)
        return axes.gradients(probes, tick.readings.outputs, sample.order), longest

    if given is None:
        return *measure(), None

    def audited(_: object) -> tuple[Array, Array, Comparison]:
        measured, longest = measure()
        found = audit.compare(tick, measured, slot, 2 * SIGNIFICANT * sample.noise, mean_size)
        found = found._replace(at_fault=found.at_fault | ~given.present)
        return jnp.where(found.at_fault, measured, given.outputs), longest, found

    unchecked = Comparison(jnp.array(True), jnp.array(False))
    return when(~given.alone, audited, (given.outputs, 0 * probes.bases[:, 0], unchecked))


def _along_one_piece(tick: Tick) -> Tick:
    """A sweep of the maximum would blend pieces at a kink, and its weight belong to neither."""
    if tick.pieces is None:
        return tick
    return tick._replace(readings=tick.readings._replace(objective=tick.pieces.readings))


def read(
    tick: Tick, sample: Sample, shares: Array, before: Array, checks: Checks, distances: Array
) -> Reading:
    """`shares` weighs the outputs, which were `before` at the centre when the batch was placed.
    `distances` are those of the sweeps from the centre now.

    A sweep that met a non-finite value gives no cut; nor does an output that is -inf.
    """
    probes = tick.probes
    slot = Slots.at(tick).check
    trials = probes.split(tick.readings.outputs)[1]
    tick = _along_one_piece(tick)
    swept = probes.split(tick.readings.outputs)[0]

    def mean_size(per_output: Array) -> Array:
        return shares @ jnp.where(jnp.isfinite(per_output), abs(per_output), 0)

    gradients, longest, comparison = _gradients(tick, sample, slot, mean_size)
    valid = (
        jnp.isfinite(jnp.sum((gradients * tick.lengths[None, None]) ** 2, axis=2))
        & tick.finite_sweeps[:, None]
    )
    gradients = jnp.where(valid[..., None], gradients, 0)
    ways = tick.best_x[None] - probes.bases

    # A few ulps from the centre, f differs by a few times its rounding.
    measured = mean_size(trials[len(LADDER) - 1] - before) / NUDGE_ULPS
    noise = jnp.maximum(MEMORY * checks.noise, jnp.where(sample.checks_noise, measured, 0))

    # A sweep that went unchecked may have crossed a kink, so no fine certificate rests on it.
    size = jnp.minimum(abs(tick.best.value), tick.descent + tick.gain)
    finest = jnp.minimum(tick.tol, jnp.finfo(size.dtype).eps ** 0.5)
    least_error = jnp.where(sample.checks_gradient, 0, SIGNIFICANT * finest * size)
    mispredicted = mean_size(audit.misprediction(tick, gradients, slot))
    if comparison is not None:
        as_given = mean_size(audit.misprediction(tick, gradients, slot, given=True))
        mispredicted = jnp.where(comparison.at_fault, mispredicted, as_given)
    error = jnp.maximum(sample.noise, jnp.where(sample.checks_gradient, mispredicted, 0))
    crossed = error > 2 * SIGNIFICANT * sample.noise
    signal = norm(swept[0, 1:, 0] - swept[0, 0, 0]) / len(tick.best_x) ** 0.5
    if tick.given is not None:
        signal = jnp.where(tick.given.alone, sample.signal, signal)
    credible = ~crossed | (error <= _LARGEST_MISPREDICTION * signal)
    if tick.given is not None and comparison is not None:
        credible &= ~tick.given.alone | jnp.all(valid[0] | ~jnp.isfinite(swept[0, 0]))
        crossed |= ~comparison.at_fault & ~comparison.agrees
        # Its rounding equals that of f only over the whole size of x. To assume more would make
        # the stopping test drop exact cuts, since their errors grow with each change of metric.
        share = largest((probes.trials[slot] - probes.bases[0]) / tick.sizes)
        rounding = jnp.minimum(share, _GIVEN) * sample.noise
        own = jnp.maximum(mispredicted - SIGNIFICANT * sample.noise, rounding)
        error = jnp.where(comparison.at_fault, error, own)
    crossings = checks.crossings * jnp.where(crossed, _ON_CROSSING, _ON_CROSSING ** (-1 / 3))

    def per_output(per_sweep: Array) -> Array:
        return jnp.broadcast_to(per_sweep[..., None], valid.shape)

    cuts = Cuts(
        gradients=gradients,
        values=jnp.where(valid, swept[:, 0], -jnp.inf),
        owners=jnp.broadcast_to(jnp.arange(len(shares), dtype=jnp.int32), valid.shape),
        changes=jnp.sum(gradients * ways[:, None], axis=2),
        radii=per_output(tick.distance(ways) + longest),
        distances=per_output(distances),
        slope_errors=per_output(error / sample.length),
        least_errors=jnp.full_like(swept[:, 0], least_error),
        pieces=tick.pieces and per_output(tick.pieces.top),
    )
    checks = checks._replace(noise=noise, crossings=jnp.clip(crossings, 1, _MOST_CROSSINGS))
    finite = valid[0, 0]
    if tick.given is not None:  # a NaN gradient is no reason to shorten the step
        finite |= tick.given.alone & tick.finite_sweeps[0]
    return Reading(cuts, finite, credible, checks, comparison)
