"""What a batch says: its cuts, the noise in f, and whether its sweeps can be believed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle import axes
from dgjax._methods.bundle.cuts import Cuts
from dgjax._methods.bundle.errors import MEMORY, SIGNIFICANT
from dgjax._methods.bundle.sampling import NUDGE_ULPS, Sample
from dgjax._methods.bundle.style import Style
from dgjax._methods.protocol import Tick
from dgjax._numerics.arrays import norm

# A sweep that mispredicts its check by this share of a step's change has crossed a kink.
_LARGEST_MISPREDICTION = 0.05
# Each crossing shortens the steps and widens the offset; a quarter of the sweeps may cross.
_ON_CROSSING, _MOST_CROSSINGS = 2.0, 100.0


class Checks(NamedTuple):
    noise: Array  # as measured lately
    crossings: Array  # see `next_probes`


class Reading(NamedTuple):
    cuts: Cuts  # (sweeps, outputs, ...)
    finite: Array  # the first sweep gave a cut of some piece
    credible: Array
    checks: Checks


def read(
    tick: Tick,
    style: Style,
    sample: Sample,
    shares: Array,
    before: Array,
    checks: Checks,
    distances: Array,
) -> Reading:
    """`shares` weighs the outputs, which were `before` at the centre when the batch was placed.
    `distances` are those of the sweeps from the centre now.

    A sweep that met a non-finite value gives no cut; nor does an output that is -inf.
    """
    probes, readings = tick.probes, tick.readings
    assert probes.paths is not None
    outputs = readings.outputs
    gradients, (swept, trials) = (
        axes.gradients(probes, outputs, sample.order),
        probes.split(outputs),
    )
    finite = jnp.all(jnp.isfinite(probes.split(readings.value)[0]), axis=1)
    valid = jnp.isfinite(jnp.sum(gradients**2, axis=2)) & finite[:, None]
    gradients, ways = jnp.where(valid[..., None], gradients, 0), tick.best_x[None] - probes.bases

    def mean_size(per_output: Array) -> Array:
        return shares @ jnp.where(jnp.isfinite(per_output), jnp.abs(per_output), 0)

    # A few ulps from the centre, f differs by a few times its rounding.
    measured = mean_size(trials[len(style.ladder) - 1] - before) / NUDGE_ULPS
    noise = jnp.maximum(MEMORY * checks.noise, jnp.where(sample.checks_noise, measured, 0))

    error, credible, crossings = sample.noise, jnp.array(True), checks.crossings
    if style.check_slot is not None:
        way = probes.trials[style.check_slot] - probes.bases[0]
        mispredicted = mean_size(trials[style.check_slot] - swept[0, 0] - gradients[0] @ way)
        error = jnp.maximum(error, jnp.where(sample.checks_gradient, mispredicted, 0))
        crossed = error > 2 * SIGNIFICANT * sample.noise
        signal = norm(swept[0, 1:, 0] - swept[0, 0, 0]) / len(tick.best_x) ** 0.5
        credible = ~crossed | (error <= _LARGEST_MISPREDICTION * signal)
        crossings *= jnp.where(crossed, _ON_CROSSING, _ON_CROSSING ** (-1 / 3))

    def per_output(per_sweep: Array) -> Array:
        return jnp.broadcast_to(per_sweep[..., None], valid.shape)

    cuts = Cuts(
        gradients=gradients,
        values=jnp.where(valid, swept[:, 0], -jnp.inf),
        owners=jnp.broadcast_to(jnp.arange(len(shares), dtype=jnp.int32), valid.shape),
        changes=jnp.sum(gradients * ways[:, None], axis=2),
        radii=per_output(norm(ways) + jnp.max(norm(probes.paths - probes.bases[:, None]), axis=1)),
        distances=per_output(distances),
        slope_errors=per_output(error / sample.length),
        least_errors=jnp.zeros_like(swept[:, 0]),
    )
    checks = Checks(noise, jnp.clip(crossings, 1, _MOST_CROSSINGS))
    return Reading(cuts, jnp.any(valid[0, : len(tick.best.pieces)]), credible, checks)
