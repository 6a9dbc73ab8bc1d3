"""How a run begins: its `Best` before any evaluation, and the phase that evaluates x0."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax._messages import NoiseReport
from dgjax._numerics.arrays import first_of, indexed, select
from dgjax._phase.best import Attempts, Best, Roughness
from dgjax._phase.penalty import Penalty, Point
from dgjax._phase.protocol import Exit, Problem, Request, Role, Setup, Values
from dgjax._phase.scales import Lengths, Precision
from dgjax._phase.tick import Aggregate, WeightedCuts
from dgjax._problem.outputs import Outputs
from dgjax._status import Status


def unevaluated(setup: Setup, outputs: Outputs) -> Best:
    """In NumPy, with zeros for x0 and the seed. `outputs` have the shapes of those of one point."""
    x: Any = np.zeros(setup.n, setup.dtype)
    zero = x.sum()
    no = np.False_
    count = np.int32(0)
    blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), outputs)
    blank = blank._replace(pieces=blank.pieces + np.nan, constraints=blank.constraints + np.nan)
    weights = np.zeros_like(blank.pieces) if setup.weighs else None
    multipliers = blank.constraints if setup.constraints and setup.method.learns_metric else None
    cuts = WeightedCuts.blank(x) if setup.keeps_points else None
    counts = ("nit", "nfev", "njev", "step", "phase", "ending", "status")
    fields: dict[str, Any] = {
        **dict.fromkeys(counts, count),
        **dict.fromkeys(("entered", "feasible", "jac_failed"), no),
        **dict.fromkeys(("gap", "stationarity", "radius"), zero + np.inf),
        "certificate": Aggregate(x, x + np.inf, zero + np.inf, weights, multipliers, cuts),
        "noise_report": NoiseReport(zero, no, zero, no),
        "seed": np.uint32(0),
    }
    return Best(Point(x, blank), x0=x, first_fun=zero, sizes=x, **fields)


def starting_at(blank: Best, x0: Array, seed: Any) -> Best:
    return jax.tree.map(jnp.asarray, blank._replace(point=blank.point._replace(x=x0), seed=seed))


@dataclasses.dataclass(frozen=True)
class Start:
    """It evaluates x0; or the best point so far, for a run that has no state to go on from."""

    role = Role.START

    def init(self, problem: Problem, best: Best) -> tuple[()]:
        return ()

    def ask(self, problem: Problem, best: Best, state: tuple[()]) -> Request:
        return Request.at(best.point.x[None])

    def tell(
        self, problem: Problem, best: Best, state: tuple[()], request: Request, values: Values
    ) -> tuple[Best, tuple[()], Array]:
        space = problem.space
        point = Point(best.point.x, indexed(values.outputs, 0))
        value = Penalty.initial(point.outputs.constraints).merit(point.outputs)
        feasible = jnp.all(point.outputs.constraints <= 0)
        is_new = best.nfev == 1
        is_valid = space.is_valid()
        is_finite = jnp.all(jnp.isfinite(point.x))
        exit = first_of(
            (~is_valid, Status.INVALID_INPUT),
            (~is_finite, Status.NONFINITE_START),
            (_has_no_data(problem, point.outputs), Status.NO_DATA),
            (value == jnp.inf, Status.NONFINITE_VALUE),
            (value == -jnp.inf, Status.UNBOUNDED),
            (space.is_pinned() & feasible, Status.CONVERGED),
            # Sizes that are known beforehand ask for f to be smoothed over them.
            (is_new & (best.sizes[0] > 0), Exit.ROUGH),
            otherwise=Exit.DONE,
        )
        started = best._replace(
            point=point,
            x0=jnp.where(is_new, point.x, best.x0),
            first_fun=jnp.where(is_new, point.fun, best.first_fun),
            nit=best.nit - 1,  # x0 is no tick
            nfev=best.nfev * (is_valid & is_finite),  # A refused start has seen nothing of f.
            gap=jnp.where(exit == Status.CONVERGED, 0, jnp.full_like(value, jnp.inf)),
            feasible=feasible,
        )
        return started, state, exit


def _has_no_data(problem: Problem, outputs: Outputs) -> Array | bool:
    """Whether every row is masked, and there are no constraints to meet either."""
    loss = problem.terms(outputs)
    return bool(loss and not problem.setup.constraints) and loss.is_convex & loss.is_empty


def charted(problem: Problem, best: Best) -> Best:
    """With the landscape that a black box begins with, unless the run has one or needs none yet."""
    setup, point = problem.setup, best.point
    x = point.x
    zero = jnp.zeros((), setup.dtype)
    no = jnp.array(False)
    penalty = Penalty.initial(point.outputs.constraints)
    value = penalty.merit(point.outputs)
    unknown = zero - jnp.inf
    widths = jnp.where(best.phase == Role.SMOOTHING, best.sizes, 0)
    rows = jax.tree.map(lambda v: jnp.zeros((setup.tick_size, *v.shape), v.dtype), point.outputs)
    first = best._replace(
        certificate=best.certificate.void(),
        charted=best.phase >= Role.DESCENT,
        centre=point,
        penalty=penalty,
        scales=best.scales_so_far(problem.space),
        lengths=Lengths(widths, zero, 0 * x, 0 * x, zero) if setup.has(Role.CALIBRATION) else None,
        precision=Precision.unknown(setup.eps, setup.dtype),
        attempts=Attempts(value, jnp.int32(0), no, unknown, no, no, no, zero, unknown),
        roughness=Roughness(zero, zero, no, zero),
        surveyed=(setup.method.blank_probes(setup), rows),
        memory=setup.method.memory_of(setup.method.blank(setup)),
    )
    if best.charted is None:
        best = best.with_landscape(first.landscape)
        return select(first.charted, first, best)
    return select(first.charted & ~best.charted, first, best)
