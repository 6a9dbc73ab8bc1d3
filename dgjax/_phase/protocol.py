"""What a phase is: it asks for values, is told them, and in the end names its exit.

A phase never calls the objective, counts evaluations, or picks the next phase. So the same one runs
in a compiled loop, over a tile of problems, or under a Python objective.
"""

import dataclasses
import enum
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._numerics.probes import Probes, Skipped
from dgjax._numerics.terms import Loss, Sample
from dgjax._phase.best import Best
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Limits
from dgjax._problem.outputs import Outputs
from dgjax._problem.space import Space
from dgjax._status import Status
from dgjax._types import PyTree


class Role(enum.IntEnum):
    """The place of a phase in a run. A run has at most one phase in each."""

    START = 0  # evaluates x0
    ROWS = 1  # the row method, for an objective whose terms can be seen
    CAREFUL = 2  # the same with all its safeguards
    DESCENT = 3  # follows given gradients in O(n) memory; from here on f is a black box
    CALIBRATION = 4  # finds the units of the variables
    SURVEY = 5  # measures the noise in f
    METHOD = 6  # the bundle method, one of the paper's, or the subspace method
    SMOOTHING = 7  # for a rough f


class Exit(enum.IntEnum):
    """How a tick leaves its phase. An exit that ends the run has the number of its `Status`."""

    STAY = Status.RUNNING
    CONVERGED = Status.CONVERGED
    IMPRECISE = Status.IMPRECISE
    INFEASIBLE = Status.INFEASIBLE
    UNBOUNDED = Status.UNBOUNDED
    DONE = -1
    DOUBT = -2  # the answer is not plainly right
    UNSUITED = -3  # f is not what the phase takes it for
    RESTART = -4  # begin a new attempt from the best point
    ROUGH = -5  # f is too rough for gradients


class Request(NamedTuple):
    """The points of one tick."""

    probes: Probes
    skipped: Skipped | None = None
    # Whether Jacobians are wanted at the `sites`. A Python False says that they never are.
    slopes: Array | bool = False
    # A flag, and the values to use if it is set. Nothing is then evaluated, and no tick counted.
    known: "tuple[Array, Values] | None" = None

    @staticmethod
    def at(points: Array, slopes: Array | bool = False) -> "Request":
        return Request(Probes(points[:0], points[:0], points), slopes=slopes)

    @property
    def sites(self) -> Array:
        """The bases of the sweeps, or the points themselves if there is no sweep."""
        return self.probes.bases if self.probes.swept else self.probes.trials

    @property
    def is_known(self) -> Array | np.bool_:
        return np.False_ if self.known is None else self.known[0]

    @property
    def wanted(self) -> Array:
        """For each of the probes, whether it is to be evaluated."""
        if self.skipped is None:
            return jnp.full(self.probes.size, ~self.is_known)
        return ~self.skipped.mask(*self.probes.bases.shape) & ~self.is_known

    @property
    def cost(self) -> Array | np.int32:
        """In evaluations."""
        if self.skipped is None:
            return np.int32(self.probes.size) * ~self.is_known
        return jnp.sum(self.wanted, dtype=jnp.int32)


class Values(NamedTuple):
    """What the objective gives for a `Request`. NaN has become +inf, as have skipped points."""

    outputs: Outputs  # with a row for each of the probes
    jacobians: Array | None = None  # (sites, `Setup.jacobian_rows`, n)
    sample: Sample | None = None  # of the terms, if they have exact Jacobians


class Phase(Hashable, Protocol):
    """Its functions are pure, and its state is a pytree of arrays with fixed shapes."""

    @property
    def role(self) -> Role: ...

    def init(self, problem: "Problem", best: Best) -> Any:
        """The state with which the phase begins, whenever a run comes to it."""

    def ask(self, problem: "Problem", best: Best, state: PyTree) -> Request: ...

    def tell(
        self, problem: "Problem", best: Best, state: PyTree, request: Request, values: Values
    ) -> tuple[Best, Any, Array]:
        """The best point, the state and an `Exit`. The counts in `best` include this tick."""


@dataclasses.dataclass(frozen=True)
class Setup:
    """All that is compiled in: the sizes of a problem, what is known of it, and its phases."""

    layout: Layout
    method: Any  # the `Method` that runs once f is taken as a black box
    n: int  # free variables
    bounded: bool
    pieces: int = 1  # more only if the run `weighs` them
    constraints: int = 0
    inner: int = 0  # entries of a Composite's inner function, if the run sees them
    weighs: bool = False  # the result has a weight for each piece
    gradients: bool = False  # the objective comes with them
    repeatable: bool = False  # f is known to give the same value at the same point
    keeps_points: bool = False  # a certificate lists its cuts, for the derivative of the solve
    equalities: int = 0  # the constraints end with these twice, once with each sign
    phases: tuple[Phase, ...] = ()

    def has(self, role: Role) -> bool:
        return any(phase.role == role for phase in self.phases)

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest variable."""
        return float(np.max(self.layout.spacing()))

    @property
    def jacobian_rows(self) -> int:
        """The pieces, or a Composite's inner values, and then the constraints."""
        return (self.inner or self.pieces) + self.constraints

    @property
    def tick_size(self) -> int:
        """The evaluations of one of the method's ticks."""
        sweeps, trials = self.method.batch(self)
        return sweeps * (self.n + 1) + trials


class Problem(NamedTuple):
    """What is read once and never changes during a run."""

    setup: Setup
    space: Space
    limits: Limits
    loss: Loss | None = None  # the terms of f, if they were read from its trace
    at_start: Sample | None = None  # those, if they are the same at every point

    @property
    def tol(self) -> Array:
        return self.limits.tol

    @property
    def spacing(self) -> Array:
        """The machine epsilon of each free variable, or the one that they share."""
        layout = self.setup.layout
        spacing = layout.spacing()
        return jnp.asarray(self.space.restrict(spacing) if layout.mixed else spacing[0])

    def terms(self, outputs: Outputs) -> Any:
        """The `Loss`, or None. A Composite's has the masks that these outputs show."""
        return self.loss or (self.space.outer and self.space.outer.loss(outputs.inner))

    def rounded(self, points: Any) -> Any:
        """An array of points, or `Probes`, as the objective will receive them."""
        return jax.tree.map(lambda x: self.space.round(self.setup.layout, x), points)
