"""Descent on given gradients, before any other phase.

A step evaluates one point and touches only vectors, so it costs little more than the gradient. A
dense method takes over after one cycle of `dgjax._methods.limited`; any other only if that fails.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.penalty import Point, clean, lower_merit
from dgjax._machine.phases.protocol import Setup
from dgjax._machine.shared import Gradients, Shared
from dgjax._methods.limited import iteration as limited
from dgjax._methods.limited.quasi_newton import free_part
from dgjax._methods.protocol import Aggregate, Verdict, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, when
from dgjax._numerics.probes import clip
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status


def init(setup: Setup, space: Space, shared: Shared) -> limited.State:
    x = shared.centre.x
    zero = jnp.zeros((), x.dtype)
    return limited.begin(_observation(setup, space, shared, shared.centre, 0 * x, zero))


def point(setup: Setup, space: Space, own: limited.State) -> Array:
    return clip(space.round(setup.layout, own.point), space.box)


def step(
    setup: Setup,
    space: Space,
    shared: Shared,
    own: limited.State,
    outputs: Outputs,
    gradient: Array,
    tol: Array,
) -> tuple[Shared, limited.State, Array]:
    """Given what `point` gave. Also returns whether the phase is done."""
    assert shared.gradients is not None
    tried = Point(point(setup, space, own), clean(outputs))
    best = lower_merit(shared.penalty, shared.best, tried)
    fall = shared.scales.fall + shared.penalty.fall(shared.best, best)
    taken = shared.gradients.taken + own.wants_gradient.astype(jnp.int32)
    scales = shared.scales._replace(fall=fall)
    shared = shared._replace(
        nit=shared.nit + 1, nfev=shared.nfev + 1, centre=best, best=best, scales=scales
    )
    seen = _observation(setup, space, shared, tried, gradient, tol)
    own, answer = limited.tell(own, seen, one_cycle=setup.calibrates)
    certified, done = answer.verdict == Verdict.CERTIFIED, own.stage == limited.Stage.OVER
    status = first_of(
        (scales.diverged(best.x, best.fun), Status.UNBOUNDED),
        (certified, Status.CONVERGED),
        (answer.verdict == Verdict.LIMITED, Status.IMPRECISE),
        (answer.verdict == Verdict.STUCK, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    lower_bound = jnp.maximum(answer.lower_bound, shared.attempts.lower_bound)
    shared = shared._replace(
        status=status,
        step=answer.step,
        certificate=when(certified, lambda _: _certificate(space, shared, own), shared.certificate),
        # The whole way counts as one move, which spares each step a pass over x.
        scales=when(done, lambda held: held._replace(fall=0 * fall).follow(best.x, fall), scales),
        attempts=shared.attempts._replace(lower_bound=lower_bound),
        gradients=Gradients(taken, own.distrusts),
    )
    return shared, own, done


def _certificate(space: Space, shared: Shared, own: limited.State) -> Aggregate:
    descent = own.descent
    return shared.certificate._replace(
        centre=descent.centre,
        gradient=own.unit * free_part(descent.aggregate, descent.centre, space.box),
        radius=norm(descent.trial - descent.centre),
    )


def _observation(
    setup: Setup, space: Space, shared: Shared, tried: Point, gradient: Array, tol: Array
) -> limited.Observation:
    return limited.Observation(
        x=tried.x,
        value=tried.fun,
        gradient=gradient,
        best_x=shared.best.x,
        best_value=shared.best.fun,
        fall=shared.scales.fall,
        box=space.box,
        extent=shared.extent,
        spacing=jnp.asarray(np.max(setup.layout.spacing())),
        tol=tol,
        key=random.fold(shared.key, shared.nit),
    )
