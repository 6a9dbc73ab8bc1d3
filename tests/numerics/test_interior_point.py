"""The interior-point method on each kind of term, against linear programs and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from dgjax._methods.rows.model import block
from dgjax._numerics import interior_point
from dgjax._numerics.terms import Term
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
def solve(kind, A, b):
    """The least cost of the rows Ay - b, and their multipliers."""
    rows, zero = block(KINDS[kind], -b, A.T), jnp.zeros(N, A.dtype)
    problem = interior_point.Problem([rows], zero, jnp.diag(zero), zero[0] + 1, True, True)
    first = interior_point.Normal.of([rows], problem.first_weights, problem.hessian)
    accuracy = lambda _: jnp.finfo(A.dtype).eps ** 0.7
    found = interior_point.solve(problem, first, jnp.linalg.inv(first.matrix), accuracy)
    return KINDS[kind].costs(A @ found.y - b).sum(), found.multipliers[0]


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
    (value, multipliers), term = solve(kind, A, b), KINDS[kind]
    assert value == pytest.approx(OPTIMA[kind](A, b), abs=1e-8)
    assert np.all((multipliers > term.lower - 1e-9) & (multipliers < term.upper + 1e-9))
    np.testing.assert_allclose(np.sum(term.slopes * multipliers, 0) @ A, 0, atol=1e-5)


@given(seed=st.integers(0, 1000))
def test_float32(seed):
    A, b = chebyshev_data(seed)
    value, _ = solve("quantile", np.float32(A), np.float32(b))
    assert value.dtype == np.float32
    assert value == pytest.approx(OPTIMA["quantile"](A, b), rel=1e-3)
