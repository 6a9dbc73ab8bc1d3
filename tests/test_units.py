"""Problems in their own units: valleys, far origins, and a success that can be believed."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import dgjax
from dgjax import Status
from tests.common import CENTRE, START, chebyshev_data, chebyshev_optimum, cone, run

seeds = st.integers(0, 2**31)
both = pytest.mark.parametrize("method", ["bundle", "finite_max"])
YEARS = np.arange(2000.0, 2025)


def fit(A, b, x0, method, **options):
    pieces = dgjax.FiniteMax(lambda x: np.abs(x @ A.T - b))
    return dgjax.minimize(pieces, x0, method=method, jit=False, vectorized=True, **options)


def line_error(x):
    """Zero at (-380, 0.2, 0)."""
    return np.abs(x[0] + x[1] * YEARS - 20 - 0.2 * (YEARS - 2000)).sum() + abs(x[2])


def test_a_line_through_calendar_years():
    result, _ = run(line_error, np.ones(3))
    assert result.success
    np.testing.assert_allclose(result.x, [-380, 0.2, 0], atol=1e-4)


@pytest.mark.parametrize("bounds", [None, ([-1e4, 0.1, 0.0], [1e4, 0.2, 5.0])])
def test_a_valley_that_ends_on_a_bound(bounds):
    """With the slope held to 0.2 and under, the best line still is the exact one."""
    result, recorded = run(line_error, np.array([1.0, 0.15, 1.0]), bounds=bounds)
    assert result.success and result.fun < 1e-5
    assert bounds is None or np.max(recorded.queries, axis=0)[1] <= 0.2


@pytest.mark.parametrize(
    "options", [{}, {"scale": [1e3, 0.01, 1.0]}, {"bounds": ([0, 656.2, -5], [2e4, 656.4, 5])}]
)
def test_a_narrow_peak_far_from_zero(options):
    waves = np.linspace(656.2, 656.4, 60)
    peak = lambda height, centre: height * np.exp(-(((waves - centre) / 0.015) ** 2) / 2)
    error = lambda x: np.sum((peak(*x[:2]) + x[2] - peak(9000, 656.29)) ** 2)
    result, recorded = run(error, np.array([8000, 656.3, 1.0]), **options)
    assert result.success
    np.testing.assert_allclose(result.x, [9000, 656.29, 0], atol=1e-3)
    if "scale" in options:
        assert np.abs(np.array(recorded.queries)[:20, 1] - 656.3).max() < 0.1


def test_a_curved_valley_with_a_kink_along_its_floor():
    """Old cuts of its concave wall must not block it."""
    valley = lambda x: 10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0]) + abs(x[2])
    results = [run(valley, np.array([-12.0, 10.0, 1.0]), seed=seed)[0] for seed in range(5)]
    assert all(result.success and result.fun < 1e-6 for result in results)
    assert np.mean([result.nfev for result in results]) < 8000


def exact_chebyshev(A, b):
    return chebyshev_optimum(np.linalg.qr(A / np.linalg.norm(A, axis=0))[0], b)


@pytest.mark.slow
def test_a_polynomial_in_monomials():
    t = np.linspace(0, 1, 200)
    A, b = np.vander(t, 10), np.abs(t - 0.5)
    result = fit(A, b, np.zeros(10), "bundle")
    assert result.success
    assert result.fun == pytest.approx(exact_chebyshev(A, b), rel=1e-6)


@both
@given(seed=seeds)
@example(seed=375)  # stalls at the vertex if the metric may outgrow the QP
@example(seed=2045134)
def test_units_and_origins_do_not_matter_and_the_gap_holds(method, seed):
    (A, b), rng = chebyshev_data(seed), np.random.default_rng(seed)
    factors, shifts = 10 ** rng.uniform(-5, 5, 3), rng.choice([-1e3, 0, 1e3], 3)
    plain = fit(A, b, START, method)
    distorted = fit(A / factors, b + A @ shifts, (START + shifts) * factors, method)
    for result in (plain, distorted):
        assert result.success and result.gap < 1e-6 * result.fun
        assert result.fun - chebyshev_optimum(A, b) <= 10 * result.gap + 1e-11
    assert distorted.nfev < 4 * plain.nfev


@both
@given(seed=seeds)
@pytest.mark.slow
def test_valleys_lie_any_way_to_the_axes(method, seed):
    (A, b), rng = chebyshev_data(seed), np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
    result = fit(A @ left @ np.diag([1, 1e-3, 1e-6]) @ right, b, START, method)
    assert result.success
    assert result.fun == pytest.approx(chebyshev_optimum(A, b), rel=1e-4)


@pytest.mark.parametrize("size", [1e-17, 1e-9])
def test_a_start_with_an_entry_that_is_nearly_zero(size):
    result, _ = run(lambda x: 1 + cone(x), np.array([2.0, size, -1.5]))
    assert result.success and cone(result.x) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solving_again_from_an_exact_fit(dtype):
    first, _ = run(cone, START.astype(dtype))
    second, _ = run(cone, first.x)
    assert first.success and second.success and second.fun <= first.fun


def test_a_variable_without_influence_stays_near_its_start():
    result, _ = run(lambda x: 1 + np.abs(x - CENTRE)[:2].sum())
    assert result.success and result.fun < 1 + 1e-7
    assert abs(result.x[2]) < 1e3


@pytest.mark.parametrize("method", ["bundle", "finite_max", "matcsg"])
@pytest.mark.slow
def test_float32_that_cannot_resolve_a_fit_says_so(method):
    """Its terms are 1e5 times its errors, so f has only two digits."""
    t = np.arange(1960.0, 2021)
    A, b = np.vander(t, 3), 315 + (t - 1960) * (1 + 0.012 * (t - 1960)) + np.sin(t**2) / 10
    narrow = [array.astype(np.float32) for array in (A, b, np.zeros(3))]
    result = fit(*narrow, method)
    assert result.fun < np.ptp(b) and not result.success
    if method != "matcsg":
        assert result.status == Status.IMPRECISE
        assert "Centre" in result.message and "float64" in result.message


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("start", [2000.0, 1.7e9])
def test_the_papers_methods_reach_a_valley_and_claim_no_false_success_in_it(start, power):
    times = start + (YEARS - 2000) * (1 + start / 1e6)
    error = lambda x: np.abs(x[0] + x[1] * times - 0.2 * YEARS + 380).max() + abs(x[2])
    options = {"method": "matcsg", "max_evals": 10_000, "scale": [1, 1 / start, 1]}
    for seed in range(3):
        result, _ = run(lambda x: error(x) ** power, np.zeros(3), seed=seed, **options)
        # The best constant misses by 2.4, and the start by 24.8.
        assert result.fun < (10 * result.gap if result.success else 2.5**power)


def test_the_gap_is_infinite_until_the_cuts_enclose_a_minimiser_and_is_printed():
    early, done = run(cone, max_evals=30)[0], run(cone)[0]
    assert early.gap == np.inf
    assert cone(done.x) <= 10 * done.gap < 1e-6
    assert f"gap: {done.gap:.10g}" in repr(done)


def test_a_filter_in_float32_is_certified():
    """A 61-tap low-pass filter of least ripple."""
    bands = np.r_[np.linspace(0, 0.2, 120), np.linspace(0.25, 1, 380)]
    A, b = np.cos(np.pi * np.outer(bands, np.arange(31))), 1.0 * (bands < 0.22)
    ripples = dgjax.FiniteMax(lambda x, A, b: jnp.abs(A @ x - b))
    narrow = [array.astype(np.float32) for array in (np.zeros(31), A, b)]
    result = dgjax.minimize(ripples, narrow[0], tuple(narrow[1:]))
    assert result.success and result.nfev < 12_000
    assert result.fun == pytest.approx(chebyshev_optimum(A, b), rel=1e-3)
