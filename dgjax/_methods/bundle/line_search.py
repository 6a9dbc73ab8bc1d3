"""The line search under constraints: single trials that mend a step before a sweep is spent on it.

A trial shows by how much each output departs from its linear model. The subproblem is solved again
with those residuals added, which is Fletcher's (1982) second-order correction: it bends the step
along curved constraints. Weighted by the multipliers, the residuals also give the
curvature of the Lagrangian along the step, and so its best length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._methods.bundle.sampling import TRUST_RADIUS, Aim
from dgjax._methods.bundle.smoothness import CONSTRAINTS, OBJECTIVE, Smoothness
from dgjax._numerics.arrays import divide, select
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Readings

MOST_TRIALS = 8
# A trial that brings this share of its prediction will do.
_ENOUGH = 0.1
# Another is worth its evaluation if it may bring this share more.
_WORTHWHILE = 0.3
# Limits on the change in a step's length from one trial to the next.
_LONGEST, _SHORTEST = 4.0, 0.1


class Proposal(NamedTuple):
    """How to vary the subproblem."""

    stretch: Array  # of the metric
    radius: Array  # of the trust region, in the sizes of the variables
    residuals: Array  # of each output at the last trial
    bend: Array  # the multiple of them that is expected at the next
    corrects: Array  # it keeps the last trial's stretch

    @property
    def shift(self) -> Array:
        return self.bend * self.residuals

    @staticmethod
    def plain(outputs: Array) -> "Proposal":
        one = jnp.ones((), outputs.dtype)
        no = jnp.array(False)
        return Proposal(one, TRUST_RADIUS * one, jnp.zeros_like(outputs), 0 * one, no)


class Trial(NamedTuple):
    aim: Aim
    stretch: Array
    reach: Array  # its largest move, in the sizes of the variables
    truncated: Array  # by the trust region
    fall: Array  # in the merit; -inf until it is evaluated
    attainable: Array  # the fall in the Lagrangian, which a perfect correction would bring

    @staticmethod
    def of(aim: Aim, stretch: Array, reach: Array, truncated: Array) -> "Trial":
        unknown = jnp.full_like(stretch, -jnp.inf)
        return Trial(aim, stretch, reach, truncated, unknown, unknown)

    @property
    def bend(self) -> Array:
        """The Lagrangian's departure from its linear model."""
        return self.aim.predicted - self.attainable

    @property
    def suffices(self) -> Array:
        return self.fall > _ENOUGH * self.aim.predicted


class Search(NamedTuple):
    active: Array  # the batch under way is the latest trial alone
    trials: Array  # evaluated for this step
    proposal: Proposal
    modelled: Array  # each output at the latest trial, by its cuts
    latest: Trial
    best: Trial
    loss: Array  # what the trial before left for a correction to gain
    missed: (
        Array  # the share of its prediction that the last uncorrected trial missed, by its stretch
    )
    smoothness: Smoothness

    def restarted(self) -> "Search":
        return self._replace(
            active=jnp.array(True),
            trials=jnp.int32(0),
            proposal=Proposal.plain(self.modelled),
            best=self.best._replace(fall=jnp.full_like(self.loss, -jnp.inf)),
        )

    def residuals(self, outputs: Array) -> Array:
        return jnp.where(
            (self.modelled > -jnp.inf) & (outputs > -jnp.inf), outputs - self.modelled, 0
        )


def blank(setup: Setup) -> Search:
    outputs = jnp.zeros(1 + setup.constraints, setup.dtype)
    no = jnp.array(False)
    zero = outputs[0]
    plain = Proposal.plain(outputs)
    trial = Trial.of(Aim(jnp.zeros(setup.n, setup.dtype), zero, zero), zero, zero, no)
    return Search(
        no, jnp.int32(0), plain, outputs, trial, trial, zero, zero, Smoothness.blank(setup)
    )


def after_trial(
    search: Search, readings: Readings, value: Array, shares: Array
) -> tuple[Search, Array]:
    """The search with its next proposal, and whether it has any."""
    last = search.proposal
    residuals = search.residuals(readings.outputs)
    finite = readings.value < jnp.inf
    predicted = search.latest.aim.predicted
    residuals = jnp.where(finite, residuals, 0)
    latest = search.latest._replace(
        fall=value - readings.value, attainable=predicted - shares @ residuals
    )
    best = select((search.trials == 0) | (latest.fall > search.best.fall), latest, search.best)
    too_long = latest.attainable < _ENOUGH * predicted
    loss = latest.attainable - latest.fall

    # The share of its prediction that a step misses shrinks with it, unless it crosses a kink.
    missed = (1 - latest.fall / predicted) / jnp.sqrt(last.stretch)
    kinked = (last.stretch < _SHORTEST / 3) & ~last.corrects & ~best.suffices & finite
    kinked &= missed > search.missed
    own = readings.objective - search.modelled[0]
    blamed = jnp.where(2 * own > predicted - latest.fall, OBJECTIVE, CONSTRAINTS)
    smoothness = search.smoothness.with_kink(blamed, kinked)
    smooth = smoothness.by_kind[blamed]

    corrects = (
        finite & ~kinked & ~(too_long & smooth) & (loss > _WORTHWHILE * abs(latest.attainable))
    )
    corrects &= ~last.corrects | (loss < search.loss / 2)
    shorter = ~corrects & ~best.suffices & (smooth | ~finite)
    longer = ~corrects & latest.suffices & (latest.fall >= best.fall) & (last.stretch >= 1)
    factor = jnp.where(
        shorter, _shortening(latest, too_long), jnp.where(longer, _lengthening(latest), 1)
    )
    radius = jnp.maximum(jnp.where(shorter, 0, last.radius), factor * latest.reach)
    bend = jnp.where(finite, factor**2, 0)
    search = search._replace(
        trials=search.trials + 1,
        proposal=Proposal(last.stretch * factor, radius, residuals, bend, corrects),
        latest=latest,
        best=best,
        loss=loss,
        missed=jnp.where(last.corrects, search.missed, missed),
        smoothness=smoothness,
    )
    return search, (corrects | shorter | (factor > 2)) & (search.trials < MOST_TRIALS)


def _shortening(trial: Trial, too_long: Array) -> Array:
    """To the least of a parabola through the Lagrangian, or else through the merit."""
    bend = jnp.where(too_long, trial.bend, trial.aim.predicted - trial.fall)
    return jnp.clip(trial.aim.predicted / (2 * bend), _SHORTEST, 0.5)


def _lengthening(trial: Trial) -> Array:
    """Likewise, for the part of the prediction that grows with the stretch."""
    aim = trial.aim
    growing = jnp.where(trial.truncated, aim.predicted, aim.step @ aim.step / trial.stretch)
    factor = 1 / jnp.clip(divide(2 * trial.bend, growing, 1.0), 1 / _LONGEST, 1)
    # A step that ends at a vertex of the model has nothing to gain.
    return jnp.where((factor - 1) * growing > _WORTHWHILE * aim.predicted, factor, 1)
