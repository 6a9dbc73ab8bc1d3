"""What the machine's state says of its run."""

import jax.numpy as jnp
from jax import Array

from dgjax._machine.limits import Limits
from dgjax._machine.machine import Machine
from dgjax._machine.state import State
from dgjax._machine.transitions import Phase
from dgjax._methods.protocol import first_of
from dgjax._numerics.arrays import safe_norm
from dgjax._result import History, Info, NoiseReport
from dgjax._space.space import Space
from dgjax._status import Status


def status(machine: Machine, state: State, limits: Limits) -> Array:
    """The one exit test. Limits stay out of the state, so a run can resume under new ones."""
    shared = state.shared
    own = shared.status
    usable = (own <= Status.CONVERGED) | (own == Status.STALLED)
    usable |= (own == Status.FLAT) | (own == Status.IMPRECISE)
    reached = (shared.best.fun + shared.error_of_fun <= limits.target) & shared.is_feasible
    ended = own != Status.RUNNING
    cost: Array | int = machine.tick_size
    if machine.shape.gradients:  # then most ticks cost far less
        cost = jnp.where(state.at(Phase.DESCENT), 1, machine.cost(state))
    if machine.has(Phase.SMOOTHING):
        cost = jnp.where(state.at(Phase.SMOOTHING), machine.smoothing_size, cost)
        ended &= ~(limits.patient & (own == Status.STALLED) & (shared.noise > 0))
    return first_of(
        (usable & reached, Status.TARGET_REACHED),
        (ended, own),
        (shared.nfev > limits.max_evals - cost, Status.MAX_EVALS),
        otherwise=Status.RUNNING,
    )


def history_row(space: Space, state: State) -> History:
    """Where the run stands, in the user's units."""
    shared = state.shared
    centre, gradient, radius, *_ = shared.certificate
    radius = radius + safe_norm(shared.best.x - centre)
    if space.scale is not None:
        gradient, radius = gradient / space.scale, radius * jnp.max(space.scale)
    stationarity = safe_norm(gradient)
    radius, stationarity = (jnp.where(jnp.isnan(v), jnp.inf, v) for v in (radius, stationarity))
    return History(shared.best.fun, shared.nfev, shared.step, radius, stationarity)


def info(machine: Machine, space: Space, state: State, limits: Limits) -> Info:
    shared, now = state.shared, history_row(space, state)
    (_, constraints, aux, _), gradients = shared.best.outputs, shared.gradients
    if gradients is not None and state.descent is not None and not machine.takes_jacobians:
        # Values have found a way down where the gradient saw none.
        gradients = gradients._replace(failed=gradients.failed | (now.fun < state.descent.plateau))
    noise = shared.roughness and NoiseReport(
        shared.noise, shared.is_random, shared.roughness.samples, shared.scales.fall > 0
    )
    return Info(
        status=status(machine, state, limits),
        floats=machine.layout.floats(space.expand(shared.best.x)),
        fun=now.fun,
        nfev=now.nfev,
        nit=shared.nit,
        gap=shared.gap,
        stationarity=now.stationarity,
        radius=now.radius,
        violation=jnp.max(constraints, initial=0.0),
        weights=shared.certificate.weights,
        multipliers=shared.certificate.multipliers,
        aux=aux,
        gradients=gradients,
        feasible=shared.is_feasible,
        roughness=noise,
    )
