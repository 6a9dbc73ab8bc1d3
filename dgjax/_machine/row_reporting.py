"""What the state of the rows' phase says of its run."""

import jax.numpy as jnp
from jax import Array

from dgjax._machine.limits import Limits
from dgjax._machine.row_state import RowState
from dgjax._machine.rows import RowMachine
from dgjax._machine.shared import Gradients
from dgjax._methods.protocol import first_of
from dgjax._methods.rows.state import Stage
from dgjax._numerics.arrays import safe_norm
from dgjax._result import History, Info, NoiseReport
from dgjax._space.space import Space
from dgjax._status import Status


def status(machine: RowMachine, state: RowState, limits: Limits) -> Array:
    """RUNNING, too, for a run that is to be handed over."""
    record = state.record
    reached = (record.best.fun <= limits.target) & (record.best.fun > -jnp.inf)
    reached &= state.is_feasible
    return first_of(
        (reached & (record.status <= Status.CONVERGED), Status.TARGET_REACHED),
        (record.status != Status.RUNNING, record.status),
        (state.at(Stage.CERTIFIED), Status.CONVERGED),
        (state.at(Stage.INFEASIBLE), Status.INFEASIBLE),
        (
            ~state.unsuited & (record.nfev > limits.max_evals - machine.cost(state)),
            Status.MAX_EVALS,
        ),
        otherwise=Status.RUNNING,
    )


def history_row(space: Space, state: RowState) -> History:
    """Where the run stands, in the user's units."""
    held, duals = state.method.differences, state.method.duals
    gradient = duals.rate * duals.gradient
    radius = safe_norm(held.taken) + safe_norm(state.best.x - held.base.x)
    if space.scale is not None:
        gradient, radius = gradient / space.scale, radius * jnp.max(space.scale)
    planned = state.method.planned
    radius, stationarity = (jnp.where(planned, v, jnp.inf) for v in (radius, safe_norm(gradient)))
    return History(state.best.fun, state.record.nfev, state.record.step, radius, stationarity)


def info(machine: RowMachine, space: Space, state: RowState, limits: Limits) -> Info:
    now, shape, record = history_row(space, state), machine.shape, state.record
    duals = state.method.duals
    multipliers = duals.rate * duals.values[machine.values - shape.constraints :]
    multipliers = jnp.where(state.method.planned, multipliers, jnp.nan)
    zero, no = jnp.zeros((), shape.dtype), jnp.array(False)
    return Info(
        status=status(machine, state, limits),
        floats=machine.successor.layout.floats(space.expand(record.best.x)),
        fun=now.fun,
        nfev=now.nfev,
        nit=record.nit,
        gap=state.gap,
        stationarity=now.stationarity,
        radius=now.radius,
        violation=jnp.max(record.best.outputs.constraints, initial=0.0),
        weights=duals.weights,
        multipliers=multipliers if shape.constraints else None,
        aux=record.best.outputs.aux,
        gradients=Gradients(record.njev, no) if shape.gradients else None,
        feasible=state.is_feasible,
        roughness=NoiseReport(zero, no, zero, record.best.fun < record.first_fun),
    )
