"""Recompute the stored optima of the applied problems: `python -m benchmarks.applied_optima`.

``sum_i max_j table(x)[i, j]`` becomes: minimise ``sum(s)`` subject to ``table(x)[i, j] <= s[i]``.
HiGHS solves that if the table is affine; otherwise SLSQP does, with exact derivatives, from the
problem's own start.
"""

import argparse
import json
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import Bounds, linprog, minimize
from tqdm import tqdm

from benchmarks.suites.applied import OPTIMA, recipes
from benchmarks.suites.applied_forms import Recipe

# A restart must confirm the value to this share of the initial gap.
SETTLED = 1e-12
MAX_RESTARTS = 300
# Of |x| + NEAR_ZERO, per SLSQP run. Unbounded steps jump across the poles of rational models.
LARGEST_MOVE = 0.1
NEAR_ZERO = 0.1

Function = Callable[[np.ndarray], np.ndarray]


def solve(recipe: Recipe) -> float:
    """Return the objective's value at the solution of the smooth reformulation."""
    with jax.enable_x64(True):
        table = _bound(recipe.form.table, recipe)
        jacobian = _bound(jax.jacfwd(recipe.form.table), recipe)
        improve = _linear_program if recipe.linear else _slsqp
        x = recipe.x0
        start = value = table(x).max(axis=1).sum()
        for _ in range(MAX_RESTARTS):
            x, previous = improve(table, jacobian, x), value
            value = table(x).max(axis=1).sum()
            if value < start and abs(previous - value) <= SETTLED * (start - value):
                return float(min(previous, value))
    raise RuntimeError(f"{recipe.name} did not settle: {previous} then {value}.")


def _bound(function: Callable[..., jax.Array], recipe: Recipe) -> Function:
    compiled = jax.jit(function)
    return lambda x: np.asarray(compiled(x, *recipe.args))


def _epigraph_rows(slopes: np.ndarray) -> np.ndarray:
    """Return the Jacobian of ``table - s`` with respect to (x, s)."""
    groups, branches, n = slopes.shape
    return np.hstack([slopes.reshape(-1, n), -np.repeat(np.eye(groups), branches, axis=0)])


def _linear_program(table: Function, jacobian: Function, x: np.ndarray) -> np.ndarray:
    values = table(x)
    cost = np.append(np.zeros(x.size), np.ones(len(values)))
    program = linprog(cost, _epigraph_rows(jacobian(x)), -values.ravel(), bounds=(None, None))
    if not program.success:
        raise RuntimeError(program.message)
    return x + program.x[: x.size]


def _slsqp(table: Function, jacobian: Function, x: np.ndarray) -> np.ndarray:
    n, levels = x.size, table(x).max(axis=1)
    # SLSQP starts from the identity Hessian, so shrink the variables that have steep slopes.
    units = 1 / np.maximum(1, np.abs(jacobian(x)).max(axis=(0, 1)))
    cost = np.append(np.zeros(n), np.ones(levels.size))
    reach = np.append(LARGEST_MOVE * (np.abs(x) + NEAR_ZERO) / units, np.full(levels.size, np.inf))
    solved = minimize(
        lambda z: cost @ z,
        np.append(np.zeros(n), levels),
        jac=lambda z: cost,
        bounds=Bounds(-reach, reach),
        constraints={
            "type": "ineq",
            "fun": lambda z: (z[n:, None] - table(x + units * z[:n])).ravel(),
            "jac": lambda z: -_epigraph_rows(units * jacobian(x + units * z[:n])),
        },
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return x + units * solved.x[:n]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    optima = {recipe.name: solve(recipe) for recipe in tqdm(recipes()) if recipe.optimum is None}
    OPTIMA.write_text(json.dumps(optima, indent=2) + "\n", encoding="utf-8")
