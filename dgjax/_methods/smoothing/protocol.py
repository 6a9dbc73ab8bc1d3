"""What moves the smoothing phase along. The phase measures its trail, and says when it ends."""

import abc
from typing import Any, NamedTuple

from jax import Array

from dgjax._numerics.probes import Box
from dgjax._phase.tick import Readings
from dgjax._types import PyTree


class Observation(NamedTuple):
    """One evaluated batch, in the units of f."""

    readings: Readings  # at the `points`; the constraints are not weighted
    noise: Array  # the size of f's roughness
    box: Box | None
    extent: Array
    key: Array
    candidate: Array  # a point that is to meet the constraints
    candidate_constraints: Array


class Smoother(abc.ABC):
    """Its state has a `trail`, the mean of its iterates over about `window` ticks."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many `points` a tick has."""

    @property
    @abc.abstractmethod
    def patience(self) -> float:
        """Ticks in which it would have found a lower value."""

    @abc.abstractmethod
    def start(self, x: Array, lengths: Array, key: Array) -> Any:
        """The first probes move each variable by about its length."""

    @abc.abstractmethod
    def points(self, state: PyTree) -> Array:
        """The phase clips them to the box."""

    @abc.abstractmethod
    def advance(self, state: PyTree, seen: Observation) -> tuple[Any, Array]:
        """Also returns the candidate, moved towards the constraints if it can tell how."""
