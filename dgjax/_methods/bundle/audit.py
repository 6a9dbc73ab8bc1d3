"""Whether the given gradients can be believed.

Each is tested by two trials, a sweep's step away on either side. If it fails, the next tick is an
audit, which takes both the gradient and a whole sweep. So is the first tick of a run, and one tick
of every stopping test. Where the two disagree, the trials show whether the gradient is at fault, or
the sweep has crossed a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.arrays import norm
from dgjax._numerics.discrete_gradient import beyond_kinks
from dgjax._phase.tick import MOST_FAULTS, Tick

# A gradient disagrees with a sweep if it misses by this share of a step's change.
_LARGEST_MISS = 0.01
# It is at fault if the sweep predicts the trial this many times better.
_CLEAR = 5.0
# An audit that it passes makes up for this share of a fault.
_CREDIT = 0.25
# After this many disagreements in a row, gradients save nothing, whichever is to blame.
_MOST_DISPUTES = 8


class Audit(NamedTuple):
    due: Array
    passed: Array  # since the stopping test began
    faults: Array
    disputes: Array
    retired: Array  # the run goes on from values alone

    @staticmethod
    def first(dtype: jnp.dtype) -> "Audit":
        no = jnp.array(False)
        return Audit(~no, no, jnp.zeros((), dtype), jnp.int32(0), no)

    @property
    def distrusts(self) -> Array:
        return self.faults >= MOST_FAULTS

    @property
    def sweeps(self) -> Array:
        return self.due | self.retired

    def during_test(self, testing: Array) -> "Audit":
        passed = self.passed & testing
        return self._replace(due=self.due | (testing & ~passed), passed=passed)


class Comparison(NamedTuple):
    agrees: Array
    at_fault: Array


def _excess(tick: Tick, gradients: Array, slot: int) -> Array:
    """Of each output at a trial, over what the gradients at the first base predict."""
    swept, trials = tick.probes.split(tick.readings.outputs)
    way = tick.probes.trials[slot] - tick.probes.bases[0]
    return trials[slot] - swept[0, 0] - gradients[0] @ way


def misprediction(tick: Tick, gradients: Array, slot: int, given: bool = False) -> Array:
    """Of each output by its check. A `given` gradient is not to blame for a kink on the way."""
    ahead = _excess(tick, gradients, slot)
    return beyond_kinks(ahead, _excess(tick, gradients, slot + 1)) if given else ahead


def compare(
    tick: Tick, measured: Array, slot: int, noise: Array, mean_size: Callable[[Array], Array]
) -> Comparison:
    """The first sweep, whose gradients are `measured`, against those given at its base.

    `mean_size` weighs the outputs by their shares, and errors up to `noise` mean nothing.
    """
    probes, given = tick.probes, tick.given
    assert given is not None and probes.paths is not None
    swept = probes.split(tick.readings.outputs)[0][0]
    base = probes.bases[0]
    changes = swept[1:] - swept[:1]
    predicted = (probes.paths[0] - base[None]) @ given.outputs[0].T
    signal, miss, expected = (
        mean_size(norm(rows, axis=0)) / len(base) ** 0.5
        for rows in (changes, changes - predicted, predicted)
    )
    useless = jnp.any(jnp.isfinite(changes) & ~jnp.isfinite(predicted))
    useless |= (signal > 0) & (expected == 0)
    agrees = ~useless & (miss <= noise + _LARGEST_MISS * signal)
    own_error = mean_size(misprediction(tick, measured, slot))
    error = mean_size(misprediction(tick, given.outputs, slot, given=True))
    return Comparison(agrees, useless | (~agrees & (error > _CLEAR * own_error + noise)))


def after_audit(audit: Audit, found: Comparison, testing: Array) -> Audit:
    change = jnp.where(found.at_fault, 1, jnp.where(found.agrees, -_CREDIT, 0))
    faults = jnp.maximum(audit.faults + change.astype(audit.faults.dtype), 0)
    disputes = jnp.where(found.agrees, 0, audit.disputes + 1)
    retired = (faults >= MOST_FAULTS) | (disputes >= _MOST_DISPUTES)
    return Audit(~found.agrees, found.agrees & testing, faults, disputes, retired)
