"""Pieces that have kinks of their own, which the row method takes to be smooth.

Each fault here strikes a few runs in a thousand, and rounding decides which. So there are many.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import dgjax

pytestmark = pytest.mark.slow
RUNS, GROUPS, ROWS, N = 2000, 3, 3, 2
WORST_GROUP = dgjax.FiniteMax(lambda x, A, b: abs(A @ x - b).sum(axis=1))


def least_worst_group(A, b):
    """The variables are x, a bound on each residual, and one on each group's sum."""
    M, each, none = A.reshape(-1, N), np.eye(b.size), np.zeros((b.size, 1))
    sums = [np.zeros((GROUPS, N)), np.kron(np.eye(GROUPS), np.ones(ROWS)), -np.ones((GROUPS, 1))]
    rows = np.block([sums, [M, -each, none], [-M, -each, none]])
    limits = np.r_[np.zeros(GROUPS), b.ravel(), -b.ravel()]
    return linprog(np.eye(rows.shape[1])[-1], rows, limits, bounds=(None, None)).fun


def problems():
    rng = np.random.default_rng(N)
    A, b = rng.normal(size=(RUNS, GROUPS, ROWS, N)), rng.normal(size=(RUNS, GROUPS, ROWS))
    return A, b, np.array(list(map(least_worst_group, A, b)))


@pytest.mark.parametrize("jac", [None, "autodiff"])
@pytest.mark.parametrize(("dtype", "usual"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_a_kink_is_not_taken_for_the_curvature_of_a_minimum(jac, dtype, usual):
    A, b, least = problems()
    data = A.astype(dtype), b.astype(dtype)
    result = dgjax.minimize_batch(
        WORST_GROUP, np.zeros(N, dtype), data, in_axes=(None, 0, 0), jac=jac
    )
    assert result.success.mean() > 0.99
    assert np.all((result.fun - least <= 10 * result.gap + 1e-12)[result.success])
    assert np.quantile(result.gap / least, 0.99) < usual


def test_weights_are_right_where_all_pieces_tie_and_their_gradients_cancel():
    Q = np.random.default_rng(0).normal(size=(1000, 4, 5, 5)).astype(np.float32)
    bowls = dgjax.FiniteMax(lambda x, Q: jnp.sum((Q @ (x - 3) - 0.1 * Q[:, 0]) ** 2, axis=1))
    for dtype, error in [(np.float32, 2e-2), (np.float64, 1e-4)]:
        result = dgjax.minimize_batch(
            bowls, np.zeros(5, dtype), (Q.astype(dtype),), in_axes=(None, 0)
        )
        residuals = np.einsum("bpij,bj->bpi", Q, result.x - 3.0) - 0.1 * Q[:, :, 0]
        pulls = result.weights[..., None] * np.einsum("bpij,bpi->bpj", Q, residuals)
        assert result.success.mean() > 0.99 and np.median(result.njev) < 20
        assert np.all(abs(pulls.sum(1)).max(1) < error * abs(pulls).sum(1).max(1))
