"""The state of the rows' phase, and which of its points is the best."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.penalty import Point
from dgjax._methods.rows import state as rows
from dgjax._methods.rows.state import Stage
from dgjax._space.objective import Outputs
from dgjax._status import Status


class Record(NamedTuple):
    """What the next phase inherits."""

    status: Array  # RUNNING, unless the start has decided it
    nit: Array
    nfev: Array
    njev: Array
    seed: Array
    step: Array
    x0: Array
    first_fun: Array
    size: Array  # of the largest variable, as far as sweeps have shown
    best: Point


class RowState(NamedTuple):
    record: Record
    method: rows.State

    @property
    def nit(self) -> Array:
        return self.record.nit

    @property
    def best(self) -> Point:
        return self.record.best

    def at(self, stage: Stage) -> Array:
        return self.method.stage == stage.value

    @property
    def unsuited(self) -> Array:
        return self.at(Stage.UNSUITED)

    @property
    def is_feasible(self) -> Array:
        return jnp.all(self.best.outputs.constraints <= self.method.penalty.tolerances)

    @property
    def gap(self) -> Array:
        """A certificate that a lower value has refuted says nothing."""
        method, best = self.method, self.best
        merit = best.fun + jnp.maximum(best.outputs.constraints, 0) @ _weights(method)
        holds = self.at(Stage.CERTIFIED) & self.is_feasible
        holds &= merit - method.centre.fun >= -method.duals.gap
        gap = method.duals.gap + jnp.maximum(best.fun - method.centre.fun, 0)
        return jnp.where(self.record.status == Status.CONVERGED, 0, jnp.where(holds, gap, jnp.inf))

    def reopened(self, tighter: Any, xp: Any) -> "RowState":
        """A converged run goes on if `tol` is now `tighter`."""
        again = tighter & self.at(Stage.CERTIFIED)
        stage = xp.where(again, np.int32(Stage.JACOBIAN), self.method.stage)
        return self._replace(method=self.method._replace(stage=stage))


def _weights(method: rows.State) -> Array:
    """Of the penalty, in the units of f."""
    return method.duals.rate * method.penalty.weights


def leader(method: rows.State, outputs: Outputs) -> Array:
    """Of these points, the feasible one of least merit, or else the least infeasible."""
    scores, penalty = outputs.pieces.max(axis=-1), method.penalty
    if outputs.constraints.size:
        usable = (scores < jnp.inf) & jnp.all(outputs.constraints < jnp.inf, axis=-1)
        feasible = usable & jnp.all(outputs.constraints <= penalty.tolerances[None], axis=-1)
        violations = jnp.where(
            usable, jnp.maximum(outputs.constraints, 0) @ _weights(method), jnp.inf
        )
        scores = jnp.where(
            feasible.any(), jnp.where(feasible, scores + violations, jnp.inf), violations
        )
    return jax.lax.argmin(scores, 0, jnp.int32)
