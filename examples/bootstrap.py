"""Bootstrap a quantile regression 10,000 times as one batch, and check a sample against HiGHS.

The data is the diabetes set that scikit-learn ships (Efron, Hastie, Johnstone and Tibshirani,
2004), in its raw units. The fits share it, and differ only in how often they draw each patient.

Run: python examples/bootstrap.py
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes

import dgjax

LEVEL = 0.9


def pinball(coefficients: Array, A: Array, b: Array, counts: Array) -> Array:
    residuals = b - A @ coefficients
    return jnp.sum(counts * jnp.maximum(LEVEL * residuals, (LEVEL - 1) * residuals))


def bootstrap(A: np.ndarray, b: np.ndarray, counts: np.ndarray) -> dgjax.Result:
    start = np.zeros(A.shape[1])
    with jax.enable_x64(True):
        return dgjax.minimize_batch(pinball, start, (A, b, counts), in_axes=(None, None, None, 0))


def exact_optimum(A: np.ndarray, b: np.ndarray, counts: np.ndarray) -> float:
    """By the dual program on the rows that were drawn, which is the quickest form for HiGHS."""
    drawn = counts > 0
    bounds = np.outer(counts[drawn], [LEVEL - 1, LEVEL])
    return -linprog(-b[drawn], A_eq=A[drawn].T, b_eq=np.zeros(A.shape[1]), bounds=bounds).fun


def main(resamples: int = 10_000, checked: int = 200) -> dict[str, float]:
    data = load_diabetes(scaled=False)
    A, b = np.c_[data.data, np.ones(len(data.target))], data.target
    counts = np.random.default_rng(0).multinomial(len(b), np.ones(len(b)) / len(b), resamples)

    started = time.perf_counter()
    fits = bootstrap(A, b, counts)
    solved = time.perf_counter()
    optima = np.array([exact_optimum(A, b, row) for row in counts[:checked]])
    ours, theirs = resamples / (solved - started), checked / (time.perf_counter() - solved)
    error = np.abs(fits.fun[:checked] / optima - 1).max()

    print(fits.message, f"\n90% intervals for the {LEVEL}-quantile of progression:", sep="\n")
    intervals = np.percentile(fits.x, [5, 95], axis=0).T
    for name, (low, high) in zip([*data.feature_names, "intercept"], intervals, strict=True):
        print(f"{name:>12} {low:8.2f} {high:8.2f}")
    print(f"\ndgjax: {ours:7,.0f} fits a second, over {resamples:,}, compilation included")
    print(f"HiGHS: {theirs:7,.0f} fits a second, over {checked:,}; they agree to {error:.0e}")
    return {"solved": fits.success.mean(), "error": error}


if __name__ == "__main__":
    main()
