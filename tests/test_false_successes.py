"""Points that look like minima and are none: far from the start, on a plateau, in a long valley."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dgjax
from dgjax import Status

SEEDS = st.integers(0, 2**31)


def is_false(result, value, least):
    return result.success & ~(value - least <= np.minimum(0.01 * value, 10 * result.gap + 1e-12))


def squares(x, A, b):
    return ((A @ x - b) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype"),
    [("auto", "f4"), ("bundle", "f4"), ("bundle", "f8"), ("matcsg", "f4"), ("matcsg", "f8")],
)
@settings(max_examples=3)
@given(seed=SEEDS)
def test_no_success_is_false_from_a_far_start(method, dtype, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(16, 20, 3)).astype(dtype), rng.normal(size=(16, 20)).astype(dtype)
    x0 = (rng.normal(size=(16, 3)) * 10 ** rng.uniform(0, 8, (16, 1))).astype(dtype)
    result = dgjax.minimize_batch(squares, x0, (A, b), method=method)
    A, b = A.astype(float), b.astype(float)
    least = np.array([np.linalg.lstsq(*data)[1][0] for data in zip(A, b, strict=True)])
    values = np.array([squares(*one) for one in zip(result.x, A, b, strict=True)])
    assert not is_false(result, values, least).any() and result.success.sum() >= 8
    assert np.all((result.gap < 0.01 * result.fun)[result.success])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@settings(max_examples=3)
@given(seed=SEEDS, level=st.sampled_from([1e4, 1e5, 1e2]))
def test_a_long_signal_far_from_zero_is_smoothed_or_no_success(dtype, seed, level):
    n, noise = 1001, np.random.default_rng(seed).normal(size=1001)
    y = (level + np.sin(np.linspace(0, 6, n)) + 0.1 * noise).astype(dtype)
    loss = lambda x, y: ((x - y) ** 2).sum() + 100 * (jnp.diff(x, 2) ** 2).sum()
    options = {"jac": "autodiff", "method": "limited_memory"}
    result = dgjax.minimize(loss, np.zeros(n, dtype), (y,), **options)
    bends, y = np.diff(np.eye(n), 2, axis=0), y.astype(float) - level
    least = loss(np.linalg.solve(np.eye(n) + 100 * bends.T @ bends, y), y)
    value = loss(np.asarray(result.x, float) - level, y)
    assert not is_false(result, value, least) and (dtype == "f4" or value < 1.001 * least)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: 1 + np.exp(-x[0]) + (x[1] - 2) ** 2, [0.0, 0.0]),
        (lambda x: 1 + 1 / abs(x[0]) + abs(x[1]), [1.0, 1.0]),
        (lambda x: 1 + (x[0] / x[1] - 2) ** 2 + 1 / abs(x[1]), [1.0, 1.0]),
    ],
    ids=["exponential", "reciprocal", "ratio"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_asymptote_is_no_success(fun, x0):
    for seed in range(3):
        result = dgjax.minimize(fun, x0, jit=False, seed=seed)
        assert not result.success and result.fun < 1.01


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: 1 + abs(x[0] - 3), 1),
        (lambda x: abs(x[0] - np.array([1, 2, 30, 40])).sum() + x[1] ** 2, 67),
        (lambda x: 1 + (x[0] + x[1] - 3) ** 2, 1),
    ],
    ids=["unused variable", "even median", "only a sum"],
)
def test_a_minimum_that_is_not_unique_is_a_success(fun, least):
    result = dgjax.minimize(fun, [0.0, 0.0], jit=False)
    assert result.success and result.fun == pytest.approx(least) and abs(result.x).max() < 1e3


@pytest.mark.slow
def test_an_unused_variable_does_not_make_a_float32_fit_imprecise():
    A = np.random.default_rng(0).normal(size=(30, 3)).astype("f4")
    fit = dgjax.Composite(lambda x: A[:, :2] @ x[:2] - A[:, 2], lambda r: abs(r).sum())
    assert dgjax.minimize(fit, np.zeros(3, "f4"), jit=False).success


@pytest.mark.parametrize("seed", range(4))
def test_a_black_box_finds_the_slope_of_a_line_over_julian_dates(seed):
    k = np.arange(30.0)
    A, b = (
        np.c_[2460000 + k / 4, k**0],
        20 + k / 6 + np.random.default_rng(seed).normal(0, 0.05, 30),
    )
    result = dgjax.minimize(squares, np.zeros(2), (A, b), jit=False)
    least = np.polyfit(k, b, 1, full=True)[1][0]
    assert not is_false(result, result.fun, least) and result.fun < 1.01 * least


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun", [squares, dgjax.Composite(lambda x, A, b: A @ x - b, lambda r: r @ r)]
)
def test_julian_dates_in_float32_give_no_success(fun):
    k = np.arange(30)
    A = np.c_[2460000 + k / 4, k**0].astype("f4")
    for noise in np.random.default_rng(0).normal(0, 0.05, (20, 30)):
        b = (20 + k / 6 + noise).astype("f4")
        assert not dgjax.minimize(fun, np.zeros(2, "f4"), (A, b), jit=False).success


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "share"), [("f4", 1e-3), ("f8", 1e-7)])
def test_a_black_box_follows_the_valley_of_two_columns_that_nearly_agree(dtype, share):
    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(12, 24, 3)), rng.normal(size=(12, 24))
    b = (A.sum(axis=2) + 0.1 * noise).astype(dtype)
    A[..., 1] = A[..., 0] + share * A[..., 1]
    A = A.astype(dtype)
    result = dgjax.minimize_batch(squares, np.zeros((12, 3), dtype), (A, b), method="bundle")
    least = np.array([np.linalg.lstsq(*data)[1][0] for data in zip(1.0 * A, b, strict=True)])
    assert not is_false(result, result.fun, least).any() and np.all(result.fun < 1.1 * least)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "distance"), [(1, 1e6), (1, 1e9), (1, 1e12), (2, 1e3), (2, 1e5)])
def test_a_black_box_reaches_a_far_feasible_point(power, distance):
    result = dgjax.minimize(
        lambda x: (abs(x) ** power).sum(),
        np.zeros(2),
        constraints=lambda x: distance - x[0] - 2 * x[1],
        jit=False,
    )
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(
        result.x / distance, [0, 0.5] if power == 1 else [0.2, 0.4], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_round_bowl_of_many_variables_in_float32_is_no_valley(noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(128, 32)).astype("f4")
    b = (A @ rng.normal(size=32) + noise * rng.normal(size=128)).astype("f4")
    fun = (lambda x: jnp.abs(A @ x - b).sum()) if noise else (lambda x: jnp.abs(x - 1).max())
    x0 = np.linspace(-1, 0, 32, dtype="f4")
    results = [dgjax.minimize(fun, x0, method="bundle", seed=seed) for seed in range(8)]
    assert sum(result.success for result in results) >= 7
    assert np.median([result.nit for result in results]) < 1000
