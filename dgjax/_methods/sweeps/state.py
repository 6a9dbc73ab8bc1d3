"""What the row method is told, and what it carries from tick to tick."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._methods.protocol import Exit, first_of
from dgjax._numerics.probes import Box
from dgjax._numerics.terms import Form

# A parameter of little influence is held back as if it had this share of the greatest, or it runs
# off to where it has none (Transtrum and Sethna, 2012).
_LEAST_INFLUENCE = 0.1


class Stage(enum.IntEnum):
    """What comes next."""

    JACOBIAN = 0  # at the centre: a sweep, or the one that comes with the objective
    STEP = 1  # the subproblem, which takes no evaluation
    TRIAL = 2
    CHECK = 3  # one point that tests a given Jacobian
    ORIGIN = 4  # a trial with the variables that are vanishing set to zero
    CERTIFIED = 5
    UNSUITED = 6  # f has kinks, noise or gaps that the rows do not show
    INFEASIBLE = 7
    IMPRECISE = 8


class Setting(NamedTuple):
    """What stays the same during a run."""

    form: Form | None  # None for the maximum of the values
    constraints: int  # so many of the values, at their end
    box: Box | None
    origin: Array  # from which the extent of x is measured
    tol: Array
    eps: float  # of the coarsest variable
    gradients: bool  # Jacobians come with the objective
    weighs: bool  # the values stand for pieces, whose weights are reported
    x0: Array
    has_kinks: bool  # the trace shows some in the values

    @property
    def is_coarse(self) -> bool:
        """Some variable has fewer digits than float64."""
        return bool(self.eps > np.finfo(np.float64).eps)

    def total(self, sample: "Sample") -> Array:
        """What is minimised: f, or the sum of which f is a rising function."""
        if self.form is None or self.form.link is None:
            return sample.fun
        own = sample.values[: len(sample.values) - self.constraints]
        return self.form.costs(own).sum() + self.form.offset


class Sample(NamedTuple):
    x: Array
    fun: Array
    values: Array  # the pieces or inner values, and then the constraints


class Differences(NamedTuple):
    jacobian: Array  # (n, values)
    base: Sample  # where it was taken
    # Of a maximum: the pieces that have gone flat, as a hinge does, and so keep their last tangent.
    dormant: Array | None
    heights: Array | None  # of its tangents at the base
    taken: Array  # the steps of its sweep; zero before the first
    steps: Array  # of the next
    confirmed: Array  # by a sweep from the other side
    failures: Array  # sweeps in a row that met values that are not finite


class Sizes(NamedTuple):
    """Of the variables."""

    guess: Array  # from x0, unless a sweep has shown that to be far off
    floor: Array  # the least extent
    safe: Array  # the steps of the next sweep, had the values not been taken to be linear
    linearity: Array  # 1 once two Jacobians have shown that, and -1 once any have refuted it
    searched: Array  # for the variables that have shown no influence
    repeats: Array  # sweeps that were discarded for their steps


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, by secants. In the variables' own units it might overflow."""

    matrix: Array
    units: Array

    def over(self, units: Array) -> Array:
        """The matrix for variables that are measured in these units."""
        ratios = units / self.units
        return self.matrix * ratios[:, None] * ratios[None]


class Penalty(NamedTuple):
    boost: Array  # a weight of 1 gives a constraint the slope of f
    weights: Array
    tolerances: Array  # a constraint up to this counts as met


class Trial(NamedTuple):
    x: Array
    predicted: Array  # the decrease, before any correction
    length: Array  # of that step, squared, in the metric of the damping
    missed: Array  # how far the values lay from their linear model; zero unless it is corrected
    corrections: Array
    error: Array  # of the latest prediction, relative to it
    anchors: Array  # the operands at the centre, with any outlier pulled in


class Progress(NamedTuple):
    first: Array  # the total at the start
    mark: Array  # and when the origin was last tried
    negligible: Array  # a change in f that `tol` allows or rounding explains
    noise: Array
    size: Array  # what `tol` is relative to
    gained: Array  # since the last gain that counted
    idle: Array  # trials since then
    tests: Array  # undamped steps since the last gain that was not negligible


class Duals(NamedTuple):
    rows: Array  # the multipliers of the latest subproblem
    values: Array  # the same, as the slope of the merit in each value
    gradient: Array  # what they leave of its gradient
    gap: Array  # in f
    rate: Array  # the slope of f in the total, to which all but the gap refer
    weights: Array | None  # of the pieces


class State(NamedTuple):
    stage: Array
    centre: Sample
    differences: Differences
    sizes: Sizes
    curvature: Curvature
    scales: Array  # Moré's: the most that each variable has changed the rows
    damping: Array  # negative until the first step
    unsigned: Array  # the pieces of a maximum may be absolute values
    penalty: Penalty
    trial: Trial
    progress: Progress
    duals: Duals

    def unsuited_if(self, condition: Array) -> "State":
        return self._replace(stage=jnp.where(condition, jnp.int32(Stage.UNSUITED), self.stage))

    @property
    def exit(self) -> Array:
        ends = (Exit.CERTIFIED, Exit.UNSUITED, Exit.INFEASIBLE, Exit.IMPRECISE)
        return first_of(
            *((self.stage == Stage[end.name], end) for end in ends), otherwise=Exit.STAY
        )

    def reopened(self, tighter: Any, xp: Any) -> "State":
        again = tighter & (self.stage == Stage.CERTIFIED)
        return self._replace(stage=xp.where(again, np.int32(Stage.JACOBIAN), self.stage))

    @property
    def planned(self) -> Array:
        """Whether a subproblem has been solved yet."""
        return self.damping >= 0

    @property
    def heights(self) -> Array:
        """Of the tangents at the centre, with any correction."""
        held, (x, _, values) = self.differences, self.centre
        if held.dormant is not None and held.heights is not None:
            values = jnp.where(
                held.dormant, held.heights + (x - held.base.x) @ held.jacobian, values
            )
        return values + self.trial.missed

    def expected(self, move: Array) -> Array:
        """The values after this move, by their linear model."""
        values, dormant = self.heights + move @ self.differences.jacobian, self.differences.dormant
        if dormant is None:
            return values
        return jnp.where(dormant, jnp.maximum(values, self.centre.values), values)

    def extent(self, setting: Setting) -> Array:
        return jnp.maximum(jnp.abs(self.centre.x - setting.origin), self.sizes.floor)

    def restraint(self, setting: Setting) -> Array:
        """The damping is on the squares of a step times these."""
        extent = self.extent(setting)
        return jnp.maximum(self.scales, _LEAST_INFLUENCE * jnp.max(self.scales * extent) / extent)
