"""What a phase is: it asks for values, is told them, and in the end names its exit.

A phase never calls the objective, counts, reads a limit or picks the next phase. So the same one
runs in a compiled loop, over a tile of problems, or under a Python objective.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.machine import Machine
from dgjax._machine.penalty import Point
from dgjax._machine.scales import Scales
from dgjax._methods.rows.setting import Loss, Sample
from dgjax._numerics.terms import Form
from dgjax._space.objective import Outputs
from dgjax._space.space import Space


class Record(NamedTuple):
    """The best point and the counts. Nothing else passes from one phase to the next."""

    status: Array  # RUNNING, unless the start has decided it
    nit: Array
    nfev: Array
    njev: Array
    seed: Array
    step: Array
    x0: Array
    first_fun: Array
    size: Array  # of the largest variable, as far as a phase has seen
    best: Point

    def scales(self, space: Space) -> Scales:
        return Scales.at(self.x0, space.box, space.sized is not None).reaching(self.size)


class Problem(NamedTuple):
    """What is read once and never changes."""

    machine: Machine  # the layout and the sizes; it also runs what no phase here can finish
    space: Space
    tol: Array
    loss: Loss | None = None  # the terms, if their operands have exact Jacobians
    at_start: Sample | None = None  # those, if they are the same at every point
    equalities: int = 0  # among their constraints
    form: Form | None = None  # the terms, for sweeps
    has_kinks: bool = False  # a trace shows some in what the sweeps take to be smooth

    @property
    def eps(self) -> float:
        """Of the coarsest variable."""
        return float(np.max(self.machine.layout.spacing()))

    def with_form(self, record: Record) -> "Problem":
        """It costs a few probes of an outer function, so a loop makes it beforehand."""
        outer = self.space.outer
        return self if outer is None else self._replace(form=outer.form(record.best.outputs.inner))


class Request(NamedTuple):
    x: Array
    slopes: Any  # whether the Jacobian is wanted there; a Python bool if that never changes
    ends: Array | None = None  # of the steps of a sweep, should one have to give it


class Values(NamedTuple):
    outputs: Outputs  # at x, unless a sweep or a given Jacobian was asked for
    slopes: Any = None  # a `Sample`, the outputs of a sweep, or a Jacobian that came with f
    total: Array | None = None  # of the terms of a `Loss`


class Report(NamedTuple):
    """What a phase can say of the best point, in the solver's variables."""

    gap: Array  # infinite without a certificate
    gradient: Array
    radius: Array
    multipliers: Array | None
    weights: Array | None
    feasible: Array

    @staticmethod
    def unknown(machine: Machine) -> "Report":
        shape = machine.shape
        infinity = jnp.full((), jnp.inf, shape.dtype)
        multipliers = (
            jnp.full(shape.constraints, jnp.nan, shape.dtype) if shape.constraints else None
        )
        weights = jnp.zeros(shape.pieces, shape.dtype) if machine.method._sees_pieces else None
        gradient = jnp.full(shape.n, infinity)
        return Report(infinity, gradient, infinity, multipliers, weights, jnp.array(False))


class Phase(Protocol):
    """Its functions are pure. Its state is a pytree of arrays, one of which is its `exit`."""

    def init(self, problem: Problem, record: Record) -> tuple[Record, Any]: ...

    def ask(self, problem: Problem, state: Any) -> Request: ...

    def cost(self, problem: Problem, state: Any) -> tuple[Any, Any]:
        """The evaluations and the Jacobians of that request."""

    def tell(
        self, problem: Problem, record: Record, state: Any, values: Values
    ) -> tuple[Record, Any]:
        """The `record` has already counted this tick."""

    def report(self, problem: Problem, record: Record, state: Any) -> Report: ...
