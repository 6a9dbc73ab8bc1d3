"""The interior-point method on each kind of term, against linear programs and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from dgjax._numerics import predictor_corrector, terms
from dgjax._numerics.terms import Rows, Term
from tests.common import chebyshev_data, chebyshev_optimum, least_pinball

M, N, TOP = 20, 3, 4
BOTH_SIGNS = np.array([[1.0], [-1.0]])
KINDS = {
    "quantile": Term(1.0, 0.0, -0.3, 0.7, 0.0, M),
    "squares": Term(1.0, 0.0, -np.inf, np.inf, 0.5, M),
    "huber": Term(1.0, 0.0, -0.05, 0.05, 1.0, M),
    "largest": Term.maximum(BOTH_SIGNS, 0.0, M, 2),
    "top": Term(BOTH_SIGNS, 0.0, 0.0, 1 / TOP, 0.0, M, 2, TOP),
}


@functools.partial(jax.jit, static_argnums=0)
def solve(kind, A, b, guess=None):
    """The least cost of the rows Ay - b, and the solution."""
    rows, zero = Rows.of([KINDS[kind]], -b), jnp.zeros(N, A.dtype)
    units = jnp.minimum((rows.upper - rows.lower) / 2, 1 / len(rows.values))
    problem = predictor_corrector.Problem(rows, A.T, zero, jnp.diag(zero), units, zero[0] + 1)
    found = predictor_corrector.solve(problem, guess, lambda _: jnp.finfo(A.dtype).eps ** 0.7)
    return terms.costs([KINDS[kind]], A @ found.y - b).sum(), found


def least_top_mean(A, b):
    """Rockafellar and Uryasev's program: a level, and the excess of each row over it."""
    rows = np.c_[np.r_[A, -A], -np.ones(2 * M), -np.eye(2 * M)]
    costs = np.r_[np.zeros(N), 1, np.full(2 * M, 1 / TOP)]
    bounds = [(None, None)] * (N + 1) + [(0, None)] * 2 * M
    return linprog(costs, rows, np.r_[b, -b], bounds=bounds).fun


def least_huber(A, b):
    def loss(y):
        slopes = np.clip(A @ y - b, -0.05, 0.05)
        return slopes @ (A @ y - b - slopes / 2), slopes @ A

    return minimize(loss, np.linalg.lstsq(A, b)[0], jac=True, tol=1e-13).fun


OPTIMA = {
    "quantile": lambda A, b: least_pinball(A, b, 0.7, 0.3),
    "squares": lambda A, b: np.linalg.lstsq(A, b)[1][0],
    "huber": least_huber,
    "largest": chebyshev_optimum,
    "top": least_top_mean,
}


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000))
def test_the_minimum_and_multipliers_that_prove_it(kind, seed):
    A, b = chebyshev_data(seed)
    (value, found), optimum = solve(kind, A, b), OPTIMA[kind](A, b)
    assert value == pytest.approx(optimum, abs=1e-8) and found.gap < 1e-9 and found.steps < 30
    rows = Rows.of([KINDS[kind]], jnp.asarray(-b))
    assert np.all(
        (found.multipliers > rows.lower - 1e-12) & (found.multipliers < rows.upper + 1e-12)
    )
    np.testing.assert_allclose(rows.fold(rows.slopes * found.multipliers) @ A, 0, atol=1e-5)


@given(seed=st.integers(0, 1000))
def test_float32(seed):
    A, b = chebyshev_data(seed)
    value, _ = solve("quantile", np.float32(A), np.float32(b))
    assert value.dtype == np.float32
    assert value == pytest.approx(OPTIMA["quantile"](A, b), rel=1e-3)


def test_from_its_own_solution_it_takes_a_few_steps():
    A, b = chebyshev_data(0)
    value, cold = solve("largest", A, b)
    again, warm = solve("largest", A, b - A @ cold.y, cold.multipliers)
    assert again == pytest.approx(float(value), abs=1e-9) and 2 * warm.steps < cold.steps


def test_rows_that_are_not_finite_give_no_gap():
    A, b = chebyshev_data(1)
    A[0, 0] = np.nan
    assert not solve("quantile", A, b)[1].gap < np.inf
