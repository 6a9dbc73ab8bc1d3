"""A QP whose pivots are rationed, as they are within a tick."""

import jax
import numpy as np
import pytest

from dgjax._numerics.qp import active_set

M, N, RATION = 40, 8, 3
advance = jax.jit(lambda problem, support: active_set.solve_from(problem, support, 1e-9, RATION))


@pytest.mark.parametrize("seed", range(3))
def test_each_ration_gives_an_aggregate_and_the_next_goes_on_to_the_optimum(seed):
    rng = np.random.default_rng(seed)
    vectors, offsets = rng.normal(size=(M, N)), 0.01 * rng.uniform(size=M)
    problem = active_set.Quadratic(vectors, offsets, np.ones(M))
    support, costs = active_set.empty_support(M, N, float), []
    for _ in range(10 * N):
        solution = advance(problem, support)
        support = solution.basis.support
        weights = np.asarray(active_set.scatter(support, M))
        assert solution.pivots <= RATION
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
        costs.append(np.sum((weights @ vectors) ** 2) / 2 + weights @ offsets)
        if solution.solved:
            break
    assert len(costs) > 1 and np.all(np.diff(costs) <= 1e-12)
    slopes = vectors @ (weights @ vectors) + offsets
    assert slopes.min() == pytest.approx(weights @ slopes, rel=1e-6)
