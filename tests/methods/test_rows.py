"""The row method: what it certifies by itself, and what it must leave to the bundle method."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from dgjax import Composite, FiniteMax, Status
from tests.common import (
    START,
    by_rows,
    chebyshev_data,
    chebyshev_optimum,
    chebyshev_program,
    least_pinball,
)

SWEEP = len(START) + 1
TIMES = np.linspace(0, 5, 20)


def absolute(r):
    return abs(r).sum()


def fit(inner, x0=START, outer=absolute, **options):
    return dgjax.minimize(Composite(inner, outer), x0, jit=False, **options)


def minimax(pieces, x0=START, **options):
    return dgjax.minimize(FiniteMax(pieces), x0, jit=False, **options)


@given(st.integers(0, 1000), st.integers(-6, 6), st.integers(-9, 9), st.booleans())
def test_linear_fits_take_a_few_sweeps_in_any_units(seed, power, size, largest):
    (A, b), units = chebyshev_data(seed), 10.0 ** (power * np.array([-1, 0, 1]))
    misfit = lambda x: 10.0**size * (A @ (x / units) - b)
    result = (
        minimax(lambda x: abs(misfit(x)), START * units) if largest else fit(misfit, START * units)
    )
    optimum = 10.0**size * (chebyshev_optimum if largest else least_pinball)(A, b)
    assert result.success and by_rows(result) and result.nfev <= 8 * SWEEP
    assert result.fun - optimum <= max(10 * result.gap, 1e-11 * optimum)
    assert result.fun == pytest.approx(optimum, rel=1e-7, abs=0)


@given(st.integers(0, 1000))
def test_weights_and_multipliers_are_the_linear_programs(seed):
    (A, b), C = chebyshev_data(seed), np.array([[1.0, 1.0, 1.0], [1.0, -2.0, 0.0]])
    exact = chebyshev_program(A, b, (-1.5, 1.5), C, [-0.5, 0.0])
    result = minimax(
        lambda x: abs(A @ x - b), bounds=(-1.5, 1.5), constraints=lambda x: C @ x + [0.5, 0]
    )
    duals = -exact.ineqlin.marginals
    assert result.success and by_rows(result)
    assert result.fun == pytest.approx(exact.fun, rel=1e-7)
    np.testing.assert_allclose(result.weights, duals[:20] + duals[20:40], atol=1e-3)
    np.testing.assert_allclose(result.multipliers, duals[40:], atol=1e-3)


def test_pieces_that_only_look_like_absolute_values():
    """They are positive at the start, and the minimum of their maximum is not."""
    A, b = chebyshev_data(0)
    result = minimax(lambda x: abs(A @ x - b) - 1, START + 50)
    assert result.success and result.fun == pytest.approx(chebyshev_optimum(A, b) - 1, rel=1e-7)


def test_hinges_are_remembered_once_they_are_flat():
    A = np.random.default_rng(0).normal(size=(120, 30))
    margins = A * np.sign(A.sum(axis=1))[:, None]
    result = minimax(lambda x: np.maximum(1 - margins @ x, 0), np.cos(np.arange(30.0)), target=1e-6)
    assert result.status == Status.TARGET_REACHED and result.nfev < 15 * 31


def test_a_variable_that_repeats_another_or_does_nothing():
    A, b = chebyshev_data(1, n=1)
    result = fit(lambda x: A[:, 0] * (x[0] + x[1]) - b)
    assert result.success and result.fun == pytest.approx(least_pinball(A, b), rel=1e-7)
    assert result.x[2] == pytest.approx(START[2], abs=0.05) and np.all(abs(result.x) < 100)


def test_the_correction_follows_a_kinked_valley():
    def rosenbrock(x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[0], np.zeros(17)]

    result = fit(rosenbrock, np.array([-1.2, 1.0, 1.0]))
    assert result.success and by_rows(result) and result.nfev < 60 * SWEEP
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("rate", [0.1, 1.0, 3.0])
@pytest.mark.parametrize("height", [210, 1e4])
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_rate_does_not_run_off_while_the_height_grows(height, rate):
    """From these starts, the linear model asks for a rate at which the curve is a constant."""
    curve = lambda p: p[0] * (1 - np.exp(-p[1] * (1 + TIMES))) + 0 * p[2]
    result = fit(lambda p: curve(p) - curve([height, 0.55, 0]), np.array([1, rate, 1]))
    assert result.success and result.nit < 300
    np.testing.assert_allclose(result.x[:2], [height, 0.55], rtol=1e-6)


def test_curvature_that_the_rows_do_not_show():
    """The circle around two far points has them on a diameter, so few pieces are active."""
    points = np.r_[[[-5.0, 0, 0], [5.0, 0, 0]], chebyshev_data(2)[0][2:] / 2]
    result = minimax(lambda x: np.linalg.norm(points - x, axis=1))
    assert result.success and result.fun == pytest.approx(5, rel=1e-7) and result.nfev < 40 * SWEEP


@given(st.integers(0, 1000))
@pytest.mark.slow
def test_a_kink_in_the_inner_function_is_not_taken_for_a_minimum(seed):
    A, b = chebyshev_data(seed)
    result = fit(lambda x: np.maximum(A @ x - b, 0.1 * (b - A @ x)) + 1)
    assert result.success
    assert result.fun - 20 == pytest.approx(least_pinball(A, b, 1, 0.1), abs=1e-5)


@pytest.mark.slow
def test_noise_in_the_inner_function_earns_no_certificate():
    (A, b), rng = chebyshev_data(3), np.random.default_rng(0)
    result = fit(lambda x: A @ x - b + 1e-3 * rng.normal(size=20), max_evals=2000)
    assert not result.success and "nois" in result.message
    assert absolute(A @ result.x - b) == pytest.approx(least_pinball(A, b), rel=0.02)


def test_a_staircase_in_the_inner_function_earns_none():
    A, b = chebyshev_data(4)
    result = fit(lambda x: A @ np.round(x, 1) - b, max_evals=2000)
    assert not result.success and result.fun < absolute(A @ START - b) / 2


@pytest.mark.slow
def test_an_outer_function_that_only_looks_like_rows():
    """Near zero and far out it is a square, which in truth turns straight for a while."""

    def outer(r):
        below = jnp.where(r < -0.02, jnp.where(r > -50, -0.02 * r, r * r), r * r)
        return jnp.where(r > 0, r * r, below).sum()

    A, b = chebyshev_data(5)
    result = fit(lambda x: A @ x - b, outer=outer)
    value = lambda x: float(outer(A @ x - b))
    polished = scipy.optimize.minimize(value, result.x, method="Nelder-Mead", tol=1e-10)
    assert result.success and result.fun == pytest.approx(polished.fun, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.0, -1.0, 0.0, 3.0])
def test_a_given_jacobian_is_checked(factor):
    A, b = chebyshev_data(6)
    result = fit(lambda x: A @ x - b, jac=lambda x: A * [1, factor, 1], method="composite")
    assert result.success and result.fun == pytest.approx(least_pinball(A, b), rel=1e-6)
    assert by_rows(result) == (factor == 1) and result.njev
