"""Calibration: finds the length of each variable, so that units do not matter.

Each tick is one round of the probes in `probing.py`. The lengths give the bundle method its first
metric, and the survey the widths of its steps.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.calibration import pooling, probing
from dgjax._methods.calibration.probing import Calibration
from dgjax._numerics.arrays import first_of, largest, select
from dgjax._numerics.noise import REORDERING_ULPS
from dgjax._numerics.probes import Probes, Skipped
from dgjax._phase.best import Best
from dgjax._phase.protocol import Exit, Problem, Request, Role, Values
from dgjax._phase.repeats import with_scatter
from dgjax._phase.scales import Scales
from dgjax._problem.outputs import Outputs

# A length is no mere share of x if it is this many times larger.
_UNFORESEEN = 1e3
# A variable near zero is taken to be no larger than so many of its lengths.
_MOST_FLOOR = 100.0


@dataclasses.dataclass(frozen=True)
class Calibrating:
    role = Role.CALIBRATION

    def init(self, problem: Problem, best: Best) -> Calibration:
        assert best.lengths is not None
        x, scales, sizes = best.centre.x, best.scales, best.extent
        if problem.space.sized is None:
            # Noise may have held an earlier phase near a start of zero, whatever the size of x.
            unsized = scales.collapsed(x) & (best.nit > 0) & (best.lengths.gain == 0)
            sizes = jnp.where(unsized, 0, abs(x - scales.origin))
        return probing.begin(x, sizes, best.key(-1 - best.nit))

    def ask(self, problem: Problem, best: Best, state: Calibration) -> Request:
        """Where the method skips points, the only trial is the one at the origin."""
        setup = problem.setup
        origin = _origin_nearby(best.scales, state.x)
        probes = probing.probes(state, setup.method.batch(setup), problem.space.box, origin)
        skipped = None
        if setup.constraints or setup.gradients:
            last = np.arange(len(probes.trials)) == len(probes.trials) - 1
            skipped = Skipped(jnp.array(False), ~last | jnp.all(origin == state.x))
        return Request(problem.rounded(probes), skipped)

    def tell(
        self, problem: Problem, best: Best, state: Calibration, request: Request, values: Values
    ) -> tuple[Best, Calibration, Array]:
        return _after_round(problem, best, state, request.probes, values.outputs)


def _after_round(
    problem: Problem, before: Best, own: Calibration, probes: Probes, outputs: Outputs
) -> tuple[Best, Calibration, Array]:
    """Take in one round's probes. A trial that has found f lowest at the origin restarts there."""
    space, dtype = problem.space, problem.setup.dtype
    best = before.after(probes, outputs, space.box)
    # Rounding must not draw an idle variable out to where its search has got.
    rounding = REORDERING_ULPS * jnp.finfo(dtype).eps * abs(before.value)
    stays = own.searching.any() & (before.penalty.fall(before.centre, best.centre) <= rounding)
    best = with_scatter(problem.setup, before, select(stays, before, best), probes, outputs)

    x, scales = best.centre.x, best.scales
    # Near the origin, a fall from far away is no measure of what is left of f.
    fall = jnp.where(scales.collapsed(own.x).all(), 0, scales.fall)
    lowest = x if space.sized is None else None
    spacing = problem.spacing
    seen = outputs.pieces.max(axis=1), outputs.constraints
    following, lengths = probing.advance(own, probes, *seen, spacing, fall, lowest)
    origin = _origin_nearby(scales, own.x)
    arrived = jnp.all(x == origin) & jnp.any(origin != own.x)
    exit = first_of((arrived, Exit.RESTART), (following.active, Exit.STAY), otherwise=Exit.DONE)
    # Lengths that only keep pace with x, as f falls without end, would move the horizon for ever.
    longest = jnp.max(lengths.each)
    on_its_way = (longest > _UNFORESEEN * largest(x)) | (2 * scales.fall < abs(best.value))
    scales = scales.reaching(jnp.where(on_its_way, longest, 0))
    done = exit == Exit.DONE
    each = pooling.pooled(lengths.each, own.sizes)
    # A variable that has lost its influence must not pass for one that never had any.
    assert best.lengths is not None
    least = jnp.where(best.lengths.rises > 0, jnp.finfo(dtype).tiny ** 0.5, 0)
    lengths = lengths._replace(
        each=jnp.where(done, each, lengths.each), rises=jnp.maximum(lengths.rises, least)
    )
    if space.sized is None:
        floor = jnp.minimum(scales.floor, _MOST_FLOOR * each)
        scales = scales._replace(floor=jnp.where(done, floor, scales.floor))
    return best._replace(lengths=lengths, scales=scales), following, exit


def _origin_nearby(scales: Scales, x: Array) -> Array:
    """One trial goes there. If f vanishes with x, no run would arrive by its own steps."""
    return jnp.where(scales.collapsed(x), scales.origin, x)
