import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from dgjax import problems

PROBLEMS = {problem.name: problem for problem in problems.scalable()}

# name: (f(x0) at n = 10, worked by hand; every coordinate of the minimiser)
KNOWN = {
    "maxq": (100, 0),
    "mxhilb": (7381 / 2520, 0),
    "chained_lq": (9, 0.5**0.5),
    "chained_cb3_1": (180, 1),
    "chained_cb3_2": (180, 1),
    "active_faces": (np.log(11), 0),
    "brown_2": (18, 0),
    "chained_mifflin_2": (42.75, None),
    "chained_crescent_1": (52.25, 0),
    "chained_crescent_2": (52.25, 0),
}


@pytest.mark.parametrize("name", KNOWN)
def test_values_at_the_start_and_the_minimiser(name):
    problem, (start_value, coordinate) = PROBLEMS[f"{name}/10"], KNOWN[name]
    fun = jax.jit(problem.fun)
    assert fun(problem.x0) == pytest.approx(start_value)
    if coordinate is not None:
        assert fun(np.full(10, float(coordinate))) == pytest.approx(problem.optimum)
    assert jax.eval_shape(fun, problem.x0.astype(np.float32)).dtype == np.float32
    assert PROBLEMS[f"{name}/50"].fun is problem.fun


@pytest.mark.parametrize("n", [10, 50])
def test_mifflin_optimum_matches_a_smooth_reformulation(n):
    # 2u + 1.75|u| = u / 4 + 3.5 max(0, u), with a slack variable for the maximum.
    excess = lambda z: z[: n - 1] ** 2 + z[1:n] ** 2 - 1
    solved = minimize(
        lambda z: np.sum(-z[: n - 1] + excess(z) / 4 + 3.5 * z[n:]),
        np.zeros(2 * n - 1),
        bounds=[(None, None)] * n + [(0, None)] * (n - 1),
        constraints={"type": "ineq", "fun": lambda z: z[n:] - excess(z)},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 300},
    )
    problem = PROBLEMS[f"chained_mifflin_2/{n}"]
    assert jax.jit(problem.fun)(solved.x[:n]) == pytest.approx(problem.optimum, abs=2e-7)
