"""What a phase is given, and what it answers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._machine.shared import Shared
from dgjax._machine.transitions import Exit
from dgjax._methods.protocol import Method, Shape, Verdict
from dgjax._numerics import random
from dgjax._numerics.probes import Probes, Skipped
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static part of a run."""

    method: Method
    layout: Layout
    shape: Shape
    repeatable: bool = False  # f is known to give the same value at the same point
    smooths: bool = True  # it has a smoothing phase
    continuous: bool = False  # f is known to have no use for that

    @property
    def batch(self) -> tuple[int, int]:
        """The sweeps and the trials of a `Request`."""
        return self.method._batch(self.shape)

    @property
    def calibrates(self) -> bool:
        return self.method._learns_metric

    @property
    def takes_jacobians(self) -> bool:
        """In the method's phase."""
        return self.shape.gradients and self.method._learns_metric

    def spacing(self, space: Space) -> Array:
        spacing = self.layout.spacing()
        return jnp.asarray(space.restrict(spacing) if self.layout.mixed else spacing[0])

    def without_gradients(self) -> Skipped | None:
        """For a batch of whole sweeps. None, if this run never skips a point."""
        if not (self.takes_jacobians or self.method._lone_trials(self.shape)):
            return None
        no, trials = jnp.array(False), jnp.zeros(self.batch[1], bool)
        return Skipped(no, trials, no, ~no) if self.takes_jacobians else Skipped(no, trials)


class Request(NamedTuple):
    """The points of the next tick. Calibration, the survey and the method share its shape."""

    probes: Probes
    skipped: Skipped | None


class Batch(NamedTuple):
    """An evaluated `Request`."""

    probes: Probes
    skipped: Skipped | None
    outputs: Outputs
    jacobians: Array | None  # at the bases of the sweeps
    before: Shared  # as it was before its lowest point was taken in
    tol: Array


class Outcome(NamedTuple):
    """Of one step, in the units of f."""

    exit: Array
    verdict: Array
    gap: Array  # with a verdict that states one
    jump: Array  # the size of any discontinuity near the centre
    noise: Array  # in a survey's batch

    @staticmethod
    def of(exit: Array | int, dtype: Any) -> "Outcome":
        zero, verdict = jnp.zeros((), dtype), jnp.int32(Verdict.CONTINUE)
        return Outcome(jnp.asarray(exit, jnp.int32), verdict, zero + jnp.inf, zero, zero)

    @property
    def ends(self) -> Array:
        return (self.exit != Exit.STAY) | (self.verdict != Verdict.CONTINUE)


def restart_key(shared: Shared) -> Array:
    """Apart from the method's keys, which count upwards."""
    return random.fold(shared.key, -1 - shared.nit)
