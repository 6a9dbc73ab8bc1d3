"""The three variants of DG-Clarke, as phases with their settings."""

import dataclasses
import operator
from typing import ClassVar

from dgjax._methods.clarke import iteration
from dgjax._methods.clarke.iteration import State, Variant
from dgjax._methods.clarke.line_search import LONG_TRIALS
from dgjax._numerics.qp.min_norm import DEFAULT_SOLVER, require_solver
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Setup
from dgjax._phase.tick import Report, Tick
from dgjax._problem.limits import require_count

_MOST_STAGE_ITERATIONS = 2**31 - 1  # they are counted in int32


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Clarke(Method):
    _depth: ClassVar[int]
    kept: ClassVar[tuple[str, ...]] = ("stage", "steepest", "slopes", "least_noise")

    directions: int = 1
    qp: str = DEFAULT_SOLVER
    stage_iterations: int | None = None

    def __post_init__(self) -> None:
        require_solver("qp", self.qp)
        self._read_count("directions")
        if self.stage_iterations is not None:
            self._read_count("stage_iterations")

    def _read_count(self, name: str) -> None:
        """Store a plain int, which a checkpoint can write and a cache can hash."""
        require_count(name, getattr(self, name))
        object.__setattr__(self, name, operator.index(getattr(self, name)))

    def batch(self, setup: Setup) -> tuple[int, int]:
        return self.directions, LONG_TRIALS + self.directions

    def blank(self, setup: Setup) -> State:
        return iteration.blank(setup, self.directions, self.qp)

    def step(self, state: State, tick: Tick) -> tuple[State, Report]:
        limit = self.stage_iterations and min(self.stage_iterations, _MOST_STAGE_ITERATIONS)
        return iteration.tell(Variant(self._depth, self.qp, limit), state, tick)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MatCSG(_Clarke):
    """DG-Clarke with the matrix conjugate subgradient direction: `method="matcsg"`.

    The direction is -v + B d, for the minimal-norm element v of the bundle and the last serious
    step d. The tridiagonal B comes from conjugacy to the last two serious steps, and is then
    clipped and damped, which leaves the direction close to -v.

    >>> MatCSG(directions=8)
    MatCSG(directions=8, qp='fully_corrective', stage_iterations=None)

    Attributes:
        directions: Discrete gradients per tick. More cost evaluations and save sequential steps.
        qp: The solver for v, as in `min_norm_point`.
        stage_iterations: Shrink the radius after this many serious and null steps; the authors'
            code uses 100. By default it shrinks when v is short enough, as in the paper.
    """

    name: ClassVar[str] = "matcsg"
    _depth: ClassVar[int] = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class CG(_Clarke):
    """DG-Clarke with Dai and Liao's direction, -v + beta d: `method="cg"`.

    The settings are those of `MatCSG`.
    """

    name: ClassVar[str] = "cg"
    _depth: ClassVar[int] = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Steepest(_Clarke):
    """DG-Clarke with the direction -v: `method="steepest"`.

    The settings are those of `MatCSG`.
    """

    name: ClassVar[str] = "steepest"
    _depth: ClassVar[int] = 0
