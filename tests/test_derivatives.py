"""Derivatives of a solve, against closed forms, an LP's duals and differences of whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import dgjax
from dgjax._numerics import sensitivity
from tests.common import START, chebyshev_data, chebyshev_program, residuals

A, B = chebyshev_data(0)
DIRECTION = np.random.default_rng(1).normal(size=len(B))
PLAIN = {"largest": 0, "absolute": 0, "smooth": 0, "l1": 0, "width": 9, "radius": 9, "stretch": 1}
PLAIN |= {"max_evals": 1e5, "lost": 0}


@jax.jit
def solution_and_derivative(t, **given):
    """x, fun and the aux, along t. One function, so that every case shares its compiled code."""

    def fun(x, t):
        x = x.at[0].set(jnp.where(given["lost"], jax.lax.stop_gradient(x[0]), x[0]))
        x = x.at[2].multiply(given["stretch"])
        errors = (A + t * np.roll(A, 1, axis=0)) @ x - B - t * DIRECTION
        terms = abs(errors).max(), abs(errors).sum(), jnp.hypot(1, errors).sum()
        weights = given["largest"], given["absolute"], given["smooth"]
        total = jnp.array(terms) @ jnp.array(weights) + given["l1"] * (1 + t) * abs(x).sum()
        return total, x[1] + t

    def solve(t):
        result = dgjax.minimize(
            fun,
            np.zeros(3),
            (t,),
            bounds=(-given["width"] - t, given["width"] + 2 * t),
            constraints=lambda x, t: x[:2] @ x[:2] - (given["radius"] + t) ** 2,
            has_aux=True,
            tol=1e-14,
            max_evals=given["max_evals"],
        )
        return jnp.append(result.x, jnp.array([result.fun, result.aux]))

    return jax.jvp(solve, (t,), (1.0,))


def at(t, **changes):
    return solution_and_derivative(t, **{k: float(v) for k, v in (PLAIN | changes).items()})


CASES = {
    "maximum": {"largest": 1},
    "l1": {"absolute": 1},
    "lasso": {"smooth": 1, "l1": 6},
    "smooth": {"smooth": 1},
    "bounded": {"largest": 1, "width": 0.5},
    "smooth_and_bounded": {"smooth": 1, "width": 0.5},
    "constrained": {"absolute": 1, "radius": 0.3},
    "smooth_and_constrained": {"smooth": 1, "radius": 0.3},
    "in_other_units": {"largest": 1e6, "stretch": 1e5},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.slow
def test_against_differences_of_whole_solves(case):
    step = 3e-4
    differences = (at(step, **case)[0] - at(-step, **case)[0]) / (2 * step)
    units = np.array([1, 1, case.get("stretch", 1), 1 / case.get("largest", 1), 1])
    found, differences = at(0.0, **case)[1] * units, differences * units
    np.testing.assert_allclose(found, differences, atol=1e-3 * np.abs(differences).max())


@pytest.mark.parametrize(
    "case", [{"max_evals": 30}, {"lost": 1}], ids=["cut_short", "autodiff_lies"]
)
@pytest.mark.slow
def test_what_cannot_be_known_is_nan(case):
    solution, derivative = at(0.0, largest=1, **case)
    assert np.isfinite(solution).all() and np.isnan(derivative).all()


@pytest.mark.slow
def test_a_variable_without_influence_stays_put():
    step, case = 3e-4, {"largest": 1, "stretch": 0}
    differences = (at(step, **case)[0] - at(-step, **case)[0]) / (2 * step)
    np.testing.assert_allclose(at(0.0, **case)[1], differences.at[2].set(0), atol=1e-3)


@pytest.mark.slow
def test_reverse_mode_gives_the_duals_under_vmap_for_what_fun_closes_over():
    def least(b):
        return dgjax.minimize(dgjax.FiniteMax(lambda x: residuals(x, A, b)), START).fun

    targets = np.array([B, B + DIRECTION / 10])
    for b, found in zip(targets, jax.jit(jax.vmap(jax.grad(least)))(targets), strict=True):
        above, below = chebyshev_program(A, b).ineqlin.marginals.reshape(2, -1)
        np.testing.assert_allclose(found, above - below, atol=1e-6)


def test_a_solve_that_nobody_differentiates_holds_none_of_it():
    solve = lambda b: dgjax.minimize(lambda x: residuals(x, A, b).max(), START, method="bundle").x
    assert "eigh" not in str(jax.make_jaxpr(solve)(B))


@pytest.mark.slow
def test_a_large_smooth_solve_by_conjugate_gradients():
    curvatures = np.linspace(1, 9, 1001)

    def total(tilt):
        fun = lambda x: curvatures @ x**2 / 2 - tilt @ x
        result = dgjax.minimize(fun, np.zeros(1001), jac="autodiff")
        return result.x.sum() + result.fun

    tilt = np.cos(curvatures)
    np.testing.assert_allclose(jax.grad(total)(tilt), (1 - tilt) / curvatures, atol=1e-6)


def test_conjugate_gradients_do_not_hide_a_singular_hessian():
    assert np.isnan(sensitivity.smooth_move(lambda v: v * np.array([1, 0]), jnp.ones(2))).all()


@pytest.mark.slow
def test_multipliers_have_no_derivative_and_spoil_no_other():
    def solve(top):
        fun, below = lambda x: ((x - 2) ** 2).sum(), lambda x: x.sum() - top
        return dgjax.minimize(fun, np.zeros(2), constraints=below)

    both = lambda top: (lambda result: jnp.append(result.x, result.multipliers))(solve(top))
    np.testing.assert_allclose(jax.jacrev(both)(1.0), [0.5, 0.5, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_that_of_an_l1_fit_in_float32_is_right_or_nan():
    def derivative(A, b):
        solve = lambda b: dgjax.minimize(lambda x: abs(A @ x - b).sum(), 0 * b[:3]).x
        return jax.jacfwd(solve)(b)

    rng, found, wrong = np.random.default_rng(0), 0, 0
    derivative = jax.jit(derivative)
    for data in rng.normal(size=(300, 30, 4)).astype(np.float32):
        design, b = data[:, :3].astype(float), data[:, 3].astype(float)
        x = -linprog(-b, A_eq=design.T, b_eq=np.zeros(3), bounds=(-1, 1)).eqlin.marginals
        rows = np.argsort(abs(design @ x - b))
        exact = np.linalg.inv(design[rows[:3]]) @ np.eye(30)[rows[:3]]
        error = abs(derivative(data[:, :3], data[:, 3]) - exact).max() / abs(exact).max()
        # A fourth row within float32's rounding of zero makes the derivative that of one side.
        found, wrong = (
            found + (error < 0.01),
            wrong + (error > 0.01) * (abs(design @ x - b)[rows[3]] > 1e-4),
        )
    assert found > 240 and not wrong
