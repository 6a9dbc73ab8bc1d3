"""In JAX's default precision an exact fit is a success, and rounding alone makes none."""

import numpy as np
import pytest

import dgjax
from tests.common import chebyshev_optimum

LOSSES = {
    "absolute": lambda r: np.abs(r).sum(),
    "largest": lambda r: np.abs(r).max(),
    "length": np.linalg.norm,
}
SEEDS = range(10)


def fit(loss, A, b, x0, seed):
    A, b, x0 = (np.asarray(array, np.float32) for array in (A, b, x0))
    return dgjax.minimize(lambda x: loss(A @ x - b), x0, seed=seed, jit=False)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("m", "n"), [(4, 1), (2, 2), (8, 2), (1, 2)])
def test_an_exact_fit_far_from_the_start(loss, m, n):
    failures = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        A = np.eye(n) if m == n else rng.normal(size=(m, n))
        b = A @ rng.uniform(30, 100, n)
        result = fit(LOSSES[loss], A, b, np.zeros(n), seed)
        assert result.fun < 1e-4 * LOSSES[loss](b)
        failures += not result.success
    # The tip of a round cone is the hardest to enclose: one run in twelve fails to.
    assert failures <= (5 if loss == "length" else 2)


@pytest.mark.parametrize("power", [1, 2])
def test_a_single_variable_from_near_its_minimum(power):
    failures = 0
    for seed in SEEDS:
        b = np.random.default_rng(seed).normal(3, 1, 21)
        best = np.median(b) if power == 1 else b.mean()
        loss = lambda r: np.sum(np.abs(r) ** power)
        result = fit(loss, np.ones((21, 1)), b, [best + 1e-3], seed)
        assert result.fun == pytest.approx(loss(best - b), rel=1e-4)
        failures += not result.success
    assert failures <= 2


def test_terms_that_cancel_make_no_exact_fit():
    """From large coefficients, whose rounding is far above the least error of the parabola."""
    t = np.linspace(1000, 1001, 20)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        b = 3 * (t - 1000.5) ** 2 + 1e-3 * rng.normal(size=20)
        x0 = np.polyfit(t, b, 2) * (1 + 1e-5 * rng.normal(size=3))
        result = fit(LOSSES["largest"], np.vander(t, 3), b, x0, seed)
        assert result.fun > 10 * chebyshev_optimum(np.vander(t - 1000.5, 3), b)
        assert not result.success
