"""What a method is told at each tick, and what it answers.

A method sees a flat vector and values divided by `Tick.unit`. It never calls the objective, counts
evaluations, or decides the status: the machine in `dgjax._machine.machine` does.
"""

import abc
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from dgjax._numerics.noise import Noise
from dgjax._numerics.probes import Box, Probes


class Shape(NamedTuple):
    """The static size of a problem."""

    n: int
    pieces: int  # 1 unless the method `sees_pieces`
    constraints: int
    bounded: bool
    dtype: Any


class Readings(NamedTuple):
    """What is known of one point, or of each probe along a leading axis. NaN has become +inf."""

    value: Array  # max(pieces) + max(0, constraints), plus a penalty outside the box
    pieces: Array
    constraints: Array  # times their penalty weights


class Tick(NamedTuple):
    """One evaluated batch.

    When `opening` is set the probes are the machine's own: finite sweeps close to `best_x`, with
    steps wide enough to rise above the noise. The method must then forget every value it holds
    and start from `best_x`; it may keep what is free of values, such as a radius. An opening can
    be repeated, and a method's answer to one that failed is ignored, so its state must survive
    non-finite readings.
    """

    probes: Probes
    readings: Readings
    opening: Array
    best_x: Array  # the point of least value so far, this batch included; inside the box
    best: Readings
    box: Box | None
    extent: Array  # (n,) typical size of each variable
    lengths: Array  # (n,) over which each changes the value by about `gain`
    gain: Array
    fall: Array  # of the value since x0
    descent: Array  # the part of it within about `extent` of `best_x`
    noise: Noise
    tol: Array
    unit: Array  # changes only at an opening, where it is near the change in f over `extent`
    key: Array  # for `dgjax._numerics.random`; new at each tick
    number: Array  # of this tick

    @property
    def outputs(self) -> Array:
        """The pieces and the constraints at `best_x`."""
        return jnp.concatenate([self.best.pieces, self.best.constraints])

    @property
    def slacks(self) -> Array:
        """How far each of the `outputs` lies under the largest piece, or under the penalty."""
        pieces, constraints = self.best.pieces, self.best.constraints
        penalty = jnp.max(constraints, initial=0.0)
        return jnp.concatenate([jnp.max(pieces) - pieces, penalty - constraints])


class Verdict(enum.IntEnum):
    """Anything but CONTINUE ends an episode: the machine stops, or opens another."""

    CONTINUE = 0
    CERTIFIED = 1  # the gap is small enough for a success
    LIMITED = 2  # the noise in the values leaves a larger gap
    STUCK = 3  # no progress and no certificate


class Certificate(NamedTuple):
    """A convex combination of discrete gradients, all taken within `radius` of `centre`."""

    centre: Array
    gradient: Array
    radius: Array  # +inf when there is no certificate
    weights: Array | None = None  # of each piece, from a method that sees them


class Report(NamedTuple):
    probes: Probes  # what to evaluate next; the machine clips them to the box
    step: Array  # a `Step`, int32
    verdict: Array  # a `Verdict`, int32
    certificate: Certificate
    gap: Array  # how far the value may lie above the minimum; +inf without a verdict that says


class Method(abc.ABC):
    """A method and its settings. Subclasses are frozen dataclasses, so they can key a cache."""

    name: ClassVar[str]
    _sees_pieces: ClassVar[bool] = False
    # It gets calibrated `lengths`, sweeps along `Probes.paths`, and watches the noise itself.
    _learns_metric: ClassVar[bool] = False

    @abc.abstractmethod
    def _batch(self, shape: Shape) -> tuple[int, int]:
        """Sweeps and trials per tick: at least two trials, or four without a sweep."""

    @abc.abstractmethod
    def _init(self, shape: Shape) -> Any:
        """A blank state: NamedTuples of fixed-shape arrays. The first tick is an opening."""

    @abc.abstractmethod
    def _tell(self, state: Any, tick: Tick) -> tuple[Any, Report]:
        """Learn from one batch and choose the next."""


def first_of(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    """The int32 code of the first case whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.asarray(value, jnp.int32), code)
    return code


def require_count(name: str, value: object, least: int = 1) -> None:
    """Validate an integer setting."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value.__index__() < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
