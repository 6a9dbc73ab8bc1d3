"""Solvers that are told more than f: its residuals, or its constraints. Each runs once."""

import signal
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.solvers.meter import Meter
from benchmarks.suites import outside
from benchmarks.suites.outside import OutsideProblem

# The least that least_squares accepts; a default would stop it short of 1e-6 on a near-exact fit.
_TIGHT = 1e-15


def _least_squares(meter: Meter, rng: np.random.Generator) -> None:
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), _TIGHT)
    scipy.optimize.least_squares(
        meter.residuals, meter.task.x0, x_scale="jac", max_nfev=meter.task.max_evals, **tolerances
    )


def _manifold_sampling(meter: Meter, rng: np.random.Generator) -> None:
    """It can spin without evaluating, where only a signal reaches it."""
    with meter.off_the_clock():
        from ibcdfo import manifold_sampling, run_MSP

    x0, free = meter.task.x0, np.full(meter.task.x0.size, np.inf)
    before = signal.signal(signal.SIGPROF, lambda *_: meter.finish("MAX_TIME"))
    signal.setitimer(signal.ITIMER_PROF, meter.task.max_time or 0, 1)
    try:
        one_norm = manifold_sampling.h_one_norm
        run_MSP(one_norm, meter.residuals, x0, -free, free, meter.task.max_evals, "linprog")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _constrained(method: str, meter: Meter, rng: np.random.Generator, **options: Any) -> None:
    task, bounds = meter.task, meter.task.outside.bounds
    sizes = map(len, task.outside.constraints(task.x0))
    kinds = [
        {"type": "ineq", "fun": lambda x: -meter.constrained(x)[1]},
        {"type": "eq", "fun": lambda x: meter.constrained(x)[2]},
    ]
    scipy.optimize.minimize(
        lambda x: meter.constrained(x)[0],
        task.x0,
        method=method,
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        constraints=[kind for kind, size in zip(kinds, sizes, strict=True) if size],
        options=options | {"maxiter": task.max_evals},
    )


SPECIALISTS: dict[str, Callable[[Meter, np.random.Generator], None]] = {
    "least_squares": _least_squares,
    "manifold_sampling": _manifold_sampling,
    "slsqp": partial(_constrained, "SLSQP", ftol=1e-12),
}


def specialist_for(problem: OutsideProblem) -> str | None:
    if problem.constraints:
        return "slsqp"
    losses = {outside.squares: "least_squares", outside.absolute_values: "manifold_sampling"}
    return losses.get(problem.loss)
