"""What a method is told at each tick, and what it answers.

A method sees a flat vector and values divided by `Tick.unit`. It never calls the objective, counts
evaluations, or decides the status: `attempt.py` makes a phase of it.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.arrays import norm, side_by_side
from dgjax._numerics.noise import Noise
from dgjax._numerics.probes import Box, Probes, Skipped

# Given gradients are set aside after failing this many checks.
MOST_FAULTS = 3
# A jump is forgotten once f has fallen by this many times its size.
BEHIND = 10.0


class Readings(NamedTuple):
    """What is known of one point, or of each probe along a leading axis. NaN has become +inf."""

    value: Array  # objective + max(0, constraints), plus a penalty outside the box
    objective: Array
    constraints: Array  # times their penalty weights

    @staticmethod
    def of(outputs: Array) -> "Readings":
        """From one point's `outputs`."""
        return Readings(outputs[0] + jnp.max(outputs[1:], initial=0.0), outputs[0], outputs[1:])

    @property
    def outputs(self) -> Array:
        return side_by_side(self.objective[..., None], self.constraints)

    @property
    def penalty(self) -> Array:
        return jnp.max(self.constraints, axis=-1, initial=0.0)


class Pieces(NamedTuple):
    """Of a `FiniteMax`, for the sake of its weights."""

    top: Array  # the largest at the base of each sweep
    readings: Array  # of that one at each point of its sweep, and of the first's at the trials
    total: int


class Given(NamedTuple):
    """The gradients that came with the objective, at the bases of the sweeps."""

    outputs: Array  # (sweeps, outputs, n), in the units of the readings
    present: Array
    alone: Array  # they stand in for the sweeps, of which only the bases were evaluated


class Secants(NamedTuple):
    """A calibration's latest probes, one for each variable."""

    rises: Array  # the size of the change in the value
    steps: Array
    here: Array  # the value has hardly fallen since


class Tick(NamedTuple):
    """One evaluated batch.

    The `first` of an attempt is a survey's: finite sweeps close to `best_x`, with steps wide enough
    to rise above the noise. The method must then forget every value it holds and start from
    `best_x`; it may keep what is free of values, such as a radius.
    """

    probes: Probes
    readings: Readings
    first: Array
    best_x: Array  # the point of least value so far, this batch included; inside the box
    best: Readings
    box: Box | None
    origin: Array  # from which the extent is measured
    extent: Array  # (n,) typical size of each variable
    lengths: Array  # (n,) over which each changes the value by about `gain`
    gain: Array
    secants: Secants | None
    descent: Array  # the fall of the value within about `extent` of `best_x`
    collapsed: Array  # f has all but vanished, and x with it
    noise: Noise
    cancellation: Array  # rounding that the survey has measured, and no slope explains
    tol: Array
    unit: Array  # changes only in a survey, where it is near the change in f over `extent`
    key: Array  # for `dgjax._numerics.random`; new at each tick
    headroom: Array  # the factor by which the penalty's weights may still grow
    given: Given | None = None
    pieces: Pieces | None = None
    grown: Array | bool = False  # the variables that are far larger than their least extent

    @property
    def influential(self) -> Array:
        """The variables that have changed f in some calibration."""
        assert self.secants is not None
        return self.secants.rises > 0

    @property
    def finite_sweeps(self) -> Array:
        finite = jnp.isfinite(self.probes.split(self.readings.value)[0])
        whole = jnp.all(finite, axis=1)
        return whole if self.given is None else jnp.where(self.given.alone, finite[:, 0], whole)

    @property
    def outputs(self) -> Array:
        """The objective and the constraints at `best_x`."""
        return self.best.outputs

    @property
    def sizes(self) -> Array:
        """Of the variables: their extent, unless f takes much longer moves to notice."""
        return jnp.maximum(self.extent, 10 * self.lengths)

    def distance(self, moves: Array) -> Array:
        """Their Euclidean lengths, in any units of x without overflow."""
        unit = jnp.max(self.sizes)
        return unit * norm(moves / unit)

    def seen_from(self, x: Array, outputs: Array) -> "Tick":
        """As if `x`, with these `outputs`, were the best point."""
        return self._replace(best_x=x, best=Readings.of(outputs))

    @property
    def slacks(self) -> Array:
        """How far each of the `outputs` lies under the penalty; zero for the objective."""
        return jnp.pad(self.best.penalty - self.best.constraints, (1, 0))


class Verdict(enum.IntEnum):
    """A method's ends the attempt. The run then stops or restarts."""

    CONTINUE = 0
    CERTIFIED = 1  # the gap is small enough for a success
    LIMITED = 2  # the noise in the values leaves a larger gap
    STUCK = 3  # no progress and no certificate
    FLAT = 4  # not even the widest probes changed f, at all or along some variables
    BLOCKED = 5  # from a survey: f is not finite around x

    @staticmethod
    def ends_attempt(verdict: Array) -> Array:
        return (verdict != Verdict.CONTINUE) & (verdict <= Verdict.STUCK)


class WeightedCuts(NamedTuple):
    """A certificate's cuts, in n + 4 slots. The heaviest comes first, and fills the empty ones."""

    points: Array
    owners: Array  # the output that each models
    weights: Array
    reaction: Array  # what the bounds add to their combination
    lengths: Array  # as in the `Tick`
    gain: Array

    @staticmethod
    def blank(x: np.ndarray) -> "WeightedCuts":
        slots = len(x) + 4
        ones = np.ones_like(x)
        weights = np.eye(slots, dtype=x.dtype)[0]
        owners = np.zeros(slots, np.int32)
        return WeightedCuts._make((np.tile(x, (slots, 1)), owners, weights, x, ones, ones[0]))


class Aggregate(NamedTuple):
    """A convex combination of discrete gradients, all taken within `radius` of `centre`."""

    centre: Array
    gradient: Array
    radius: Array  # +inf when there is no certificate
    weights: Array | None = None  # of each piece, from a method that sees them
    multipliers: Array | None = None  # of each constraint, from a method that `learns_metric`
    cuts: WeightedCuts | None = None

    def void(self) -> "Aggregate":
        """One of the same shapes that says nothing."""
        return self._replace(
            gradient=jnp.full_like(self.gradient, jnp.inf),
            radius=jnp.full_like(self.radius, jnp.inf),
            weights=jax.tree.map(jnp.zeros_like, self.weights),
            multipliers=jax.tree.map(lambda like: jnp.full_like(like, jnp.nan), self.multipliers),
        )


class Reweighting(NamedTuple):
    """Factors for the penalty's weights, which the method has applied to what it holds."""

    each: Array
    overall: Array  # what they amount to, beside f


class Report(NamedTuple):
    probes: Probes  # what to evaluate next; they are clipped to the box
    step: Array  # a `Step`, int32
    verdict: Array  # a `Verdict`, int32
    certificate: Aggregate
    gap: Array  # how far the value may lie above the minimum; +inf without a verdict that says
    skipped: Skipped | None = None
    slopes: Array | bool = False  # as in a `Request`
    reweighting: Reweighting | None = None
    retested: Array | bool = False  # the last certificate is still of the same point
    negligible: Array | float = 0.0  # a change in the value that does not matter
    distrusts: Array | bool = False  # the given gradients, which have failed their checks
    jump: Array | float = 0.0  # the size of any discontinuity near the centre
