"""Calibration: finds the length of each variable, so that units do not matter."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.phases import repeats
from dgjax._machine.phases.protocol import Batch, Outcome, Request, Setup, restart_key
from dgjax._machine.scales import Scales
from dgjax._machine.shared import Shared
from dgjax._machine.transitions import Exit
from dgjax._methods.calibration import pooling, probing
from dgjax._methods.calibration.probing import Calibration
from dgjax._methods.protocol import first_of
from dgjax._numerics.arrays import largest, select
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._space.space import Space

# A length is no mere share of x if it is this many times larger.
_UNFORESEEN = 1e3
# A variable near zero is taken to be no larger than so many of its lengths.
_MOST_FLOOR = 100.0


def init(setup: Setup, space: Space, shared: Shared) -> Calibration:
    assert shared.lengths is not None
    x, scales, sizes = shared.centre.x, shared.scales, shared.extent
    if space.sized is None:
        # Noise may have held an earlier phase near a start of zero, whatever the size of x.
        unsized = scales.collapsed(x) & (shared.nit > 0) & (shared.lengths.gain == 0)
        sizes = jnp.where(unsized, 0, jnp.abs(x - scales.origin))
    return probing.begin(x, sizes, restart_key(shared))


def ask(setup: Setup, space: Space, shared: Shared, own: Calibration) -> Request:
    """Where points can be skipped, the only trial is the one at the origin."""
    origin, skipped = _origin_nearby(shared.scales, own.x), setup.without_gradients()
    if skipped is not None:
        last = np.arange(setup.batch[1]) == setup.batch[1] - 1
        skipped = skipped._replace(trials=~last | jnp.all(origin == own.x))
    return Request(probing.probes(own, setup.batch, space.box, origin), skipped)


def step(
    setup: Setup, space: Space, shared: Shared, own: Calibration, batch: Batch
) -> tuple[Shared, Calibration, Outcome]:
    before, dtype = batch.before, setup.shape.dtype
    # Rounding must not draw an idle variable out to where its search has got.
    rounding = REORDERING_ULPS * jnp.finfo(dtype).eps * abs(before.value)
    stays = own.searching.any() & (before.penalty.fall(before.centre, shared.centre) <= rounding)
    shared = repeats.with_scatter(setup, select(stays, before, shared), batch)

    x, scales = shared.centre.x, shared.scales
    # Near the origin, a fall from far away is no measure of what is left of f.
    fall = jnp.where(scales.collapsed(own.x).all(), 0, scales.fall)
    lowest, spacing = x if space.sized is None else None, setup.spacing(space)
    seen = batch.outputs.pieces.max(axis=1), batch.outputs.constraints
    following, lengths = probing.advance(own, batch.probes, *seen, spacing, fall, lowest)
    origin = _origin_nearby(scales, own.x)
    arrived = jnp.all(x == origin) & jnp.any(origin != own.x)
    exit = first_of((arrived, Exit.RESTART), (following.active, Exit.STAY), otherwise=Exit.DONE)
    # Lengths that only keep pace with x, as f falls without end, would move the horizon for ever.
    longest = jnp.max(lengths.each)
    on_its_way = (longest > _UNFORESEEN * largest(x)) | (2 * scales.fall < abs(shared.value))
    scales = scales.reaching(jnp.where(on_its_way, longest, 0))
    done, each = exit == Exit.DONE, pooling.pooled(lengths.each, own.sizes)
    # A variable that has lost its influence must not pass for one that never had any.
    assert shared.lengths is not None
    least = jnp.where(shared.lengths.rises > 0, jnp.finfo(dtype).tiny ** 0.5, 0)
    lengths = lengths._replace(
        each=jnp.where(done, each, lengths.each), rises=jnp.maximum(lengths.rises, least)
    )
    if space.sized is None:
        floor = jnp.minimum(scales.floor, _MOST_FLOOR * each)
        scales = scales._replace(floor=jnp.where(done, floor, scales.floor))
    return shared._replace(lengths=lengths, scales=scales), following, Outcome.of(exit, dtype)


def _origin_nearby(scales: Scales, x: Array) -> Array:
    """One trial goes there. If f vanishes with x, no run would arrive by its own steps."""
    return jnp.where(scales.collapsed(x), scales.origin, x)
