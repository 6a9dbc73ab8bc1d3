"""Descent on given gradients, before any other phase.

A step evaluates one point and touches only vectors, so it costs little more than the gradient. A
dense method takes over after one cycle of `iteration.py`; any other only if that fails.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from dgjax._methods.descent import iteration
from dgjax._methods.descent.iteration import Observation, State
from dgjax._methods.descent.quasi_newton import free_part
from dgjax._numerics.arrays import first_of, indexed, norm, when
from dgjax._numerics.probes import clip
from dgjax._phase.best import Best
from dgjax._phase.penalty import Point, lower_merit
from dgjax._phase.protocol import Exit, Problem, Request, Role, Values
from dgjax._phase.tick import Aggregate, Verdict
from dgjax._problem.space import Space
from dgjax._status import Status


@dataclasses.dataclass(frozen=True)
class Descending:
    role = Role.DESCENT

    def init(self, problem: Problem, best: Best) -> State:
        return iteration.begin(_observation(problem, best, best.centre, 0 * best.centre.x))

    def ask(self, problem: Problem, best: Best, state: State) -> Request:
        x = clip(problem.rounded(state.point), problem.space.box)
        return Request.at(x[None], state.wants_gradient)

    def tell(
        self, problem: Problem, best: Best, state: State, request: Request, values: Values
    ) -> tuple[Best, State, Array]:
        assert values.jacobians is not None
        tried = Point(request.sites[0], indexed(values.outputs, 0))
        point = lower_merit(best.penalty, best.point, tried)
        fall = best.scales.fall + best.penalty.fall(best.point, point)
        scales = best.scales._replace(fall=fall)
        one_cycle = problem.setup.method.learns_metric
        best = best._replace(centre=point, point=point, scales=scales)
        seen = _observation(problem, best, tried, values.jacobians[0, 0])
        state, answer = iteration.tell(state, seen, one_cycle)
        certified = answer.verdict == Verdict.CERTIFIED
        done = state.stage == iteration.Stage.OVER
        exit = first_of(
            (scales.diverged(point.x, point.fun), Status.UNBOUNDED),
            (certified, Status.CONVERGED),
            (answer.verdict == Verdict.LIMITED, Status.IMPRECISE),
            (answer.verdict == Verdict.STUCK, Status.STALLED),
            (done, Exit.DONE),
            otherwise=Exit.STAY,
        )
        attempts = best.attempts._replace(
            lower_bound=jnp.maximum(answer.lower_bound, best.attempts.lower_bound),
            plateau=best.attempts.plateau if one_cycle else state.plateau,
        )
        best = best._replace(
            step=answer.step,
            certificate=when(
                certified, lambda _: _certificate(problem.space, best, state), best.certificate
            ),
            # The whole way counts as one move, which spares each step a pass over x.
            scales=when(
                done, lambda held: held._replace(fall=0 * fall).follow(point.x, fall), scales
            ),
            attempts=attempts,
            jac_failed=state.distrusts,
        )
        return best, state, exit


def _certificate(space: Space, best: Best, own: State) -> Aggregate:
    descent = own.descent
    return best.certificate._replace(
        centre=descent.centre,
        gradient=own.unit * free_part(descent.aggregate, descent.centre, space.box),
        radius=norm(descent.trial - descent.centre),
    )


def _observation(problem: Problem, best: Best, tried: Point, gradient: Array) -> Observation:
    return Observation(
        x=tried.x,
        value=tried.fun,
        gradient=gradient,
        best_x=best.point.x,
        best_value=best.point.fun,
        fall=best.scales.fall,
        box=problem.space.box,
        extent=best.extent,
        spacing=jnp.asarray(problem.setup.eps, problem.setup.dtype),
        tol=problem.tol,
        key=best.key(best.nit),
    )
