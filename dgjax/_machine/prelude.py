"""The ticks before the first episode, where the objective comes with gradients.

Each evaluates one point and touches only vectors, so it costs little more than the gradient. A
dense method takes over after one cycle of `dgjax._methods.limited`; any other only if that fails.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._machine.penalty import Point, clean, lower_merit
from dgjax._machine.state import Gradients, State
from dgjax._methods.limited import iteration as limited
from dgjax._methods.limited.quasi_newton import free_part
from dgjax._methods.protocol import Verdict, first_of
from dgjax._numerics import random
from dgjax._numerics.arrays import norm, when
from dgjax._numerics.probes import clip
from dgjax._space.layout import Layout
from dgjax._space.objective import Outputs
from dgjax._space.space import Space
from dgjax._status import Status


@dataclasses.dataclass(frozen=True)
class Prelude:
    layout: Layout
    one_cycle: bool

    def begin(self, space: Space, state: State) -> State:
        x = state.centre.x
        seen = self._sighting(space, state, state.centre, 0 * x, jnp.zeros((), x.dtype))
        return state._replace(prelude=limited.begin(seen))

    def point(self, space: Space, state: State) -> Array:
        assert state.prelude is not None
        return clip(space.round(self.layout, state.prelude.point), space.box)

    def tell(
        self, space: Space, state: State, outputs: Outputs, gradient: Array, tol: Array
    ) -> State:
        """Advance by one tick, given what `point` gave."""
        assert state.prelude is not None and state.gradients is not None
        prelude, scales = state.prelude, state.scales
        point = Point(self.point(space, state), clean(outputs))
        best = lower_merit(state.penalty, state.best, point)
        scales = scales._replace(fall=scales.fall + state.penalty.fall(state.best, best))
        count = state.gradients.taken + state.prelude.wants_gradient.astype(jnp.int32)
        state = state._replace(
            nit=state.nit + 1, nfev=state.nfev + 1, centre=best, best=best, scales=scales
        )
        seen = self._sighting(space, state, point, gradient, tol)
        prelude, answer = limited.tell(prelude, seen, self.one_cycle)
        certified = answer.verdict == Verdict.CERTIFIED
        status = first_of(
            (scales.diverged(best.x, best.fun), Status.UNBOUNDED),
            (certified, Status.CONVERGED),
            (answer.verdict == Verdict.STUCK, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        lower_bound = jnp.maximum(answer.lower_bound, state.episode.lower_bound)
        state = state._replace(
            status=status,
            step=answer.step,
            episode=state.episode._replace(lower_bound=lower_bound),
            gradients=Gradients(count, prelude.distrusts),
            prelude=prelude,
        )
        return when(certified, lambda held: self._with_certificate(space, held), state)

    def _with_certificate(self, space: Space, state: State) -> State:
        assert state.prelude is not None
        descent, unit = state.prelude.descent, state.prelude.unit
        certificate = state.certificate._replace(
            centre=descent.centre,
            gradient=unit * free_part(descent.aggregate, descent.centre, space.box),
            radius=norm(descent.trial - descent.centre),
        )
        return state._replace(certificate=certificate)

    def _sighting(
        self, space: Space, state: State, point: Point, gradient: Array, tol: Array
    ) -> limited.Sighting:
        return limited.Sighting(
            x=point.x,
            value=point.fun,
            gradient=gradient,
            best_x=state.best.x,
            best_value=state.best.fun,
            fall=state.scales.fall,
            box=space.box,
            extent=state.extent,
            spacing=jnp.asarray(np.max(self.layout.spacing())),
            tol=tol,
            key=random.fold(state.key, state.nit),
        )
