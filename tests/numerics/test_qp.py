import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgjax import min_norm_point
from dgjax._numerics.qp.min_norm import SOLVERS, min_norm

M, N = 6, 3
each_solver = pytest.mark.parametrize("solver", SOLVERS)


def enumerated(vectors):
    """The shortest of the affine minimisers of all faces that lie in their face."""
    candidates = []
    for size in range(1, N + 2):
        for first, *others in itertools.combinations(vectors, size):
            edges = np.reshape(others, (-1, N)) - first
            shares = np.linalg.lstsq(edges.T, -first)[0]
            if (shares >= 0).all() and shares.sum() <= 1:
                candidates.append(first + shares @ edges)
    return min(candidates, key=np.linalg.norm)


def hull(seed, shift=1.0):
    return np.random.default_rng(seed).normal(size=(M, N)) + shift


def assert_on_simplex(weights):
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1, abs=1e-6)


@each_solver
@given(seed=st.integers(0, 2**32 - 1), shift=st.sampled_from([0.0, 0.5, 3.0]))
def test_agrees_with_enumeration(solver, seed, shift):
    vectors = hull(seed, shift)
    point, weights = map(np.asarray, min_norm_point(vectors, solver))
    assert_on_simplex(weights)
    np.testing.assert_allclose(point, weights @ vectors, atol=1e-14)
    # Pairwise steps zigzag when zero lies just inside the hull, and may meet the cap.
    error = 1e-2 if solver == "pairwise_frank_wolfe" and shift < 1 else 1e-7
    np.testing.assert_allclose(point, enumerated(vectors), atol=error)


PAIR = np.array([[1.0, 1, 0], [1, -3, 0]])
AWKWARD = {
    "duplicate": (PAIR, [1, 0, 0]),
    "identical": ([[1, 2, 3]], [1, 2, 3]),
    "collinear": ([[2, 2, 2], [1, 1, 1], [7, 7, 7]], [1, 1, 1]),
    "opposite": ([[2, 2, 2], [-1, -1, -1]], [0, 0, 0]),
    "one zero": ([*PAIR, [0, 0, 0]], [0, 0, 0]),
    "all zero": ([[0, 0, 0]], [0, 0, 0]),
    "tiny": (1e-18 * PAIR, [1e-18, 0, 0]),
    "huge": (1e12 * PAIR, [1e12, 0, 0]),
    "squares overflow": (1e30 * PAIR, [1e30, 0, 0]),
    "huge and idle": ([*1e-18 * PAIR, [1e12, 0, 1e12]], [1e-18, 0, 0]),
    "huge and needed": ([[1e-18, 1e-18, 0], [0, -1e12, 0]], [1e-18, 0, 0]),
}


@each_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_hulls_in_one_batch(solver, dtype):
    batch = np.array([np.resize(rows, (M, N)) for rows, _ in AWKWARD.values()], dtype)
    broken = np.full((1, M, N), np.nan, dtype)
    with jax.numpy_dtype_promotion("strict"):
        solve = jax.vmap(functools.partial(min_norm_point, solver=solver))
        points, weights = map(np.asarray, solve(np.concatenate([batch, broken])))
    assert points.dtype == weights.dtype == dtype
    assert np.isnan(points[-1]).all() and np.isnan(weights[-1]).all()
    for i, (name, (_, expected)) in enumerate(AWKWARD.items()):
        assert_on_simplex(weights[i])
        shortest = np.abs(batch[i]).max(axis=1).min()
        np.testing.assert_allclose(points[i], expected, atol=1e-4 * shortest, err_msg=name)


@each_solver
def test_mask_warm_start_and_cap(solver):
    solve = jax.jit(functools.partial(min_norm, solver=solver, tol=1e-10))
    vectors, live, cold = hull(3, 2.0), np.arange(M) > 0, np.zeros(M)
    vectors[0] = np.nan
    first = solve(vectors, live, cold, cap=1000)
    np.testing.assert_allclose(first.point, enumerated(vectors[1:]), atol=1e-7)
    assert first.weights[0] == 0

    again = solve(vectors, live, first.weights, cap=1000)
    assert again.iterations <= min(first.iterations, 2)

    live[np.argmax(first.weights)] = False
    stale = solve(vectors, live, first.weights, cap=1000)
    np.testing.assert_allclose(stale.point, enumerated(vectors[live]), atol=1e-7)

    capped = solve(vectors, live, cold, cap=1)
    assert capped.iterations <= 1
    assert_on_simplex(np.asarray(capped.weights))

    nothing = solve(vectors, np.zeros(M, bool), first.weights, cap=1000)
    assert not nothing.weights.any()


def test_single_integer_vector():
    point, weights = min_norm_point([[3]])
    assert (point.tolist(), weights.tolist()) == ([3.0], [1.0])


@pytest.mark.parametrize(
    ("vectors", "solver", "error", "message"),
    [
        (PAIR, "newton", ValueError, "fully_corrective"),
        (PAIR, None, TypeError, "solver"),
        ([1.0, 2.0], "fully_corrective", ValueError, r"\(m, n\)"),
        (np.zeros((0, 2)), "fully_corrective", ValueError, "non-empty"),
        (1j * PAIR, "fully_corrective", TypeError, "real"),
        ([[1, np.inf]], "fully_corrective", ValueError, "finite"),
    ],
)
def test_bad_calls(vectors, solver, error, message):
    with pytest.raises(error, match=message):
        min_norm_point(vectors, solver)
