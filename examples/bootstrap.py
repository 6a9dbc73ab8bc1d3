"""Bootstrap a worst-case fit: 1,000 resamples, solved as one batch.

The data is the diabetes set that scikit-learn ships (Efron, Hastie, Johnstone and Tibshirani,
2004). The problems share it, and differ only in which rows they draw.

Run: python examples/bootstrap.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes

import dgjax


def errors(weights: Array, A: Array, b: Array, drawn: Array) -> Array:
    return jnp.where(drawn, jnp.abs(A @ weights - b), 0)


def main(resamples: int = 1000) -> dict[str, float]:
    data = load_diabetes()
    A, b = np.c_[data.data / data.data.std(axis=0), np.ones(len(data.target))], data.target
    counts = np.random.default_rng(0).multinomial(len(b), np.ones(len(b)) / len(b), resamples)
    with jax.enable_x64(True):
        fits = dgjax.minimize_batch(
            dgjax.FiniteMax(errors),
            np.zeros(A.shape[1]),
            args=(A, b, counts > 0),
            in_axes=(None, None, None, 0),
        )
    print(fits.message, "\n90% intervals:", sep="\n")
    names, samples = [*data.feature_names, "intercept", "worst error"], np.c_[fits.x, fits.fun]
    for name, (low, high) in zip(names, np.percentile(samples, [5, 95], axis=0).T, strict=True):
        print(f"{name:>12} {low:8.2f} {high:8.2f}")
    print("rows most often among the worst:", np.argsort(-fits.active.sum(axis=0))[:5])
    return {"solved": fits.success.mean(), "largest": fits.fun.max()}


if __name__ == "__main__":
    main()
