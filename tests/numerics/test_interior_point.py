"""The interior-point start, checked by the optimality conditions of the QP."""

import jax
import numpy as np
import pytest

from dgjax._numerics.qp import active_set, interior_point
from dgjax._numerics.qp.active_set import Quadratic

M, N = 202, 32


@jax.jit
def solve(problem):
    return interior_point.solve(problem, active_set.empty_support(M, N, float), 1e-9, 10 * N)


def plain(vectors, offsets, mass):
    pass


def masked(vectors, offsets, mass):
    offsets[::3] = np.inf


def with_hard_rows(vectors, offsets, mass):
    mass[:40], offsets[:10] = 0, 0


def with_flat_rows_on_top(vectors, offsets, mass):
    vectors[100:], offsets[100:] = 0, 0.01


def repeated(vectors, offsets, mass):
    vectors[101:], offsets[101:] = vectors[:101], offsets[:101]


def lowered(vectors, offsets, mass):
    offsets -= 3


def tiny(vectors, offsets, mass):
    vectors *= 1e-12
    offsets *= 1e-24


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "change", [plain, masked, with_hard_rows, with_flat_rows_on_top, repeated, lowered, tiny]
)
def test_it_is_optimal_after_few_pivots(change, seed):
    rng = np.random.default_rng(seed)
    vectors, offsets, mass = rng.normal(size=(M, N)) + 0.1, rng.uniform(size=M), np.ones(M)
    change(vectors, offsets, mass)
    solution = solve(Quadratic(vectors, offsets, mass))
    weights = np.asarray(active_set.scatter(solution.basis.support, M))
    slopes, used = vectors @ (weights @ vectors) + offsets, weights > 0
    level = weights[used] @ slopes[used]
    assert solution.solved and weights.min() >= 0 and weights @ mass == pytest.approx(1)
    assert np.all(slopes >= level * mass - 1e-7 * abs(level))
    assert solution.pivots < (N if change is not repeated else 4 * N)
