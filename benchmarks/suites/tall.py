"""Convex fits to many rows, for which autodiff gives a subgradient at little cost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

from benchmarks.large_optima import certified_lowest_level
from benchmarks.timing import fits, worst_residual

PENALTY = 0.01
LABEL_NOISE = 0.5


class Fit(NamedTuple):
    """It starts from zero."""

    fun: Callable[..., Array]
    args: tuple[np.ndarray, ...]
    n: int
    optimum: Callable[[], float] | None = None


def mean_residual(x: Array, A: Array, b: Array) -> Array:
    return jnp.abs(A @ x - b).mean()


def _penalised_hinge(margins: Array, x: Array, penalty: float) -> Array:
    return jnp.maximum(1 - margins, 0).mean() + penalty * jnp.abs(x).sum()


def hinge(x: Array, A: Array, labels: Array, penalty: float) -> Array:
    return _penalised_hinge(labels * (A @ x), x, penalty)


def sparse_hinge(x: Array, entries: Array, columns: Array, labels: Array, penalty: float) -> Array:
    return _penalised_hinge(labels * jnp.sum(entries * x[columns], axis=1), x, penalty)


def _least_sum(G: np.ndarray, h: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """min sum(max(low r, high r)) over r = Gx + h, from its dual."""
    zeros, bounds = np.zeros(G.shape[1]), np.column_stack([low, high])
    return -linprog(-h, A_eq=G.T, b_eq=zeros, bounds=bounds, method="highs-ipm").fun


def _data(rows: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    A, b = fits(1, n, rows)
    return A[0], b[0]


def l1_fit(rows: int, n: int) -> Fit:
    (A, b), weights = _data(rows, n), np.full(rows, 1 / rows)
    return Fit(mean_residual, (A, b), n, partial(_least_sum, A, -b, -weights, weights))


def chebyshev_fit(rows: int, n: int) -> Fit:
    A, b = _data(rows, n)
    optimum = partial(certified_lowest_level, np.r_[A, -A], np.r_[-b, b])
    return Fit(worst_residual, (A, b), n, optimum)


def hinge_fit(rows: int, n: int) -> Fit:
    A, b = _data(rows, n)
    labels = np.sign(b + LABEL_NOISE * np.random.default_rng(1).standard_normal(rows))

    def optimum() -> float:
        G, h = np.r_[-labels[:, None] * A, np.eye(n)], np.r_[np.ones(rows), np.zeros(n)]
        low = np.r_[np.zeros(rows), np.full(n, -PENALTY)]
        return _least_sum(G, h, low, np.r_[np.full(rows, 1 / rows), np.full(n, PENALTY)])

    return Fit(hinge, (A, labels, np.array(PENALTY)), n, optimum)


def sparse_hinge_fit(rows: int, n: int, per_row: int = 50) -> Fit:
    """Like text: a few features are common and most are rare. One in ten matters."""
    rng = np.random.default_rng(0)
    columns = (n * rng.random((rows, per_row)) ** 3).astype(np.int32)
    entries = rng.standard_normal((rows, per_row))
    weights = rng.standard_normal(n) * (rng.random(n) < 0.1)
    scores = np.sum(entries * weights[columns], axis=1)
    labels = np.sign(scores + LABEL_NOISE * rng.standard_normal(rows))
    return Fit(sparse_hinge, (entries, columns, labels, np.array(2 / rows)), n)


FITS: dict[str, Callable[[], Fit]] = {
    "L1, 20,000 x 50": partial(l1_fit, 20_000, 50),
    "hinge + L1, 5,000 x 200": partial(hinge_fit, 5_000, 200),
    "hinge + L1, 4,000 x 600": partial(hinge_fit, 4_000, 600),
    "Chebyshev, 2,000 x 200": partial(chebyshev_fit, 2_000, 200),
}
