"""Solvers that are told more than f: its residuals, or its constraints."""

import contextlib
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.solvers.meter import Meter
from benchmarks.suites import outside
from benchmarks.suites.outside import OutsideProblem

# The least that least_squares accepts; a default would stop it short of 1e-6 on a near-exact fit.
_TIGHT = 1e-15
# In seconds, where no time limit is given.
_LONGEST_WAIT = 600.0


def _least_squares(meter: Meter, rng: np.random.Generator) -> None:
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), _TIGHT)
    scipy.optimize.least_squares(
        meter.residuals, meter.task.x0, x_scale="jac", max_nfev=meter.task.max_evals, **tolerances
    )


def _run_manifold_sampling(parent: Connection, x0: np.ndarray, max_evals: int) -> None:
    from ibcdfo import manifold_sampling, run_MSP

    def residuals(x: np.ndarray) -> np.ndarray:
        parent.send(x)
        return parent.recv()

    free = np.full(x0.size, np.inf)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        run_MSP(manifold_sampling.h_one_norm, residuals, x0, -free, free, max_evals, "linprog")


def _manifold_sampling(meter: Meter, rng: np.random.Generator) -> None:
    """It can hang, so it runs in a child that asks for each point, under a limit in wall time."""
    task, processes = meter.task, multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["__main__", __name__, "ibcdfo"])
    child, its_end = processes.Pipe()
    process = processes.Process(
        target=_run_manifold_sampling, args=(its_end, task.x0, task.max_evals)
    )
    process.start()
    its_end.close()
    deadline = time.monotonic() + (task.max_time or _LONGEST_WAIT)
    try:
        while (left := deadline - time.monotonic()) > 0 and child.poll(left):
            child.send(meter.residuals(child.recv()))
        meter.finish("MAX_TIME")
    except EOFError:  # it has returned
        pass
    finally:
        process.kill()
        process.join()


def _as_scipy(constraints: Callable[..., Any], x0: np.ndarray) -> list[dict[str, Any]]:
    kinds = [
        {"type": "ineq", "fun": lambda x: -constraints(x)[0]},
        {"type": "eq", "fun": lambda x: constraints(x)[1]},
    ]
    return [kind for kind, rows in zip(kinds, constraints(x0), strict=True) if len(rows)]


def polished(problem: OutsideProblem, x: np.ndarray) -> np.ndarray:
    """Where SLSQP goes from x."""
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            problem.fun,
            x.astype(np.float64),
            method="SLSQP",
            bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
            constraints=_as_scipy(problem.constraints, x),
            options={"ftol": 1e-12, "maxiter": 20},
        ).x


def _constrained(method: str, meter: Meter, rng: np.random.Generator, **options: Any) -> None:
    """Restarted from where it ended, for as long as that gains anything."""
    task, bounds = meter.task, meter.task.outside.bounds
    constraints = _as_scipy(lambda x: meter.constrained(x)[1:], task.x0)
    x, before = task.x0, None
    while before is None or meter.best < before:
        before = meter.best
        x = scipy.optimize.minimize(
            lambda x: meter.constrained(x)[0],
            x,
            method=method,
            bounds=bounds and scipy.optimize.Bounds(*bounds),
            constraints=constraints,
            options=options | {"maxiter": task.max_evals},
        ).x


SPECIALISTS: dict[str, Callable[[Meter, np.random.Generator], None]] = {
    "least_squares": _least_squares,
    "manifold_sampling": _manifold_sampling,
    "slsqp": partial(_constrained, "SLSQP", ftol=1e-12),
    "cobyla": partial(_constrained, "COBYLA", tol=1e-10),
    "constrained_cobyqa": partial(_constrained, "COBYQA", final_tr_radius=1e-10, maxfev=10**9),
}


def specialists_for(problem: OutsideProblem) -> list[str]:
    if problem.constraints:
        return ["slsqp", "cobyla", "constrained_cobyqa"]
    losses = {outside.squares: ["least_squares"], outside.absolute_values: ["manifold_sampling"]}
    return losses.get(problem.loss, [])
