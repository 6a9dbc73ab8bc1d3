"""Fit a linear model whose worst error is least, and compare it with the exact optimum.

The data is the diabetes set that scikit-learn ships (Efron, Hastie, Johnstone and Tibshirani,
2004), in its raw units. dgjax only evaluates the residuals; the linear program sees the matrix.

Run: python examples/chebyshev_fit.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes

import dgjax


def worst_error(weights: Array, A: Array, b: Array) -> Array:
    return jnp.abs(A @ weights - b).max()


def exact_optimum(A: np.ndarray, b: np.ndarray) -> float:
    level = -np.ones((len(b), 1))
    rows = np.block([[A, level], [-A, level]])
    return linprog(np.eye(rows.shape[1])[-1], rows, np.r_[b, -b], bounds=(None, None)).fun


def main() -> dict[str, float]:
    features, b = load_diabetes(return_X_y=True, scaled=False)
    A = np.c_[features, np.ones(len(b))]
    with jax.enable_x64(True):
        result = dgjax.minimize(worst_error, np.zeros(A.shape[1]), args=(A, b))
    figures = {
        "least squares": np.abs(A @ np.linalg.lstsq(A, b)[0] - b).max(),
        "dgjax": result.fun,
        "linear program": exact_optimum(A, b),
    }
    print(result, f"\nWorst error over {len(b)} patients:", sep="\n")
    for name, error in figures.items():
        print(f"{name:>16}  {error:.6f}")
    return figures


if __name__ == "__main__":
    main()
