import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from dgjax import discrete_gradients

N, K = 4, 3
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(7, N)), RNG.normal(size=7)
X, DIRECTIONS = RNG.normal(size=N), RNG.normal(size=(K, N))


def chebyshev(x, A, b):
    return jnp.max(jnp.abs(A @ x - b))


def active_row(x):
    residuals = A @ x - B
    row = np.argmax(np.abs(residuals))
    return np.sign(residuals[row]) * A[row]


@jax.jit
def of_chebyshev(x, directions, offset):
    return discrete_gradients(chebyshev, x, directions, (A, B), offset=offset)


@given(st.integers(0, 2**32 - 1), st.floats(1e-5, 10))
def test_secant_identity_holds_across_kinks(seed, offset):
    rng = np.random.default_rng(seed)
    x, directions = rng.normal(size=N), rng.normal(size=(K, N))
    steps = offset * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    rises = [np.abs(A @ (x + step) - B).max() - np.abs(A @ x - B).max() for step in steps]
    gradients = np.asarray(of_chebyshev(x, directions, offset))
    np.testing.assert_allclose((gradients * steps).sum(axis=1), rises, atol=1e-13)


def test_hand_worked_example():
    # The base is (1.6, 2.8). Stepping x_0 by 0.5 gives 2.8; then 2.48 = 0.6 * 2.8 + 0.8 * 1.
    gradients = discrete_gradients(jnp.prod, [1, 2], [[3, 4]], offset=1, step=0.5)
    np.testing.assert_allclose(gradients, [[2.8, 1.0]])


def test_each_direction_finds_its_own_side_of_a_kink():
    gradients = discrete_gradients(lambda x: jnp.abs(x).sum(), np.zeros(N), DIRECTIONS)
    np.testing.assert_allclose(gradients, np.sign(DIRECTIONS), atol=1e-8)


def test_works_under_vmap_whatever_the_lengths_of_the_directions():
    points = np.stack([X, 1e6 * X])
    directions = DIRECTIONS * np.array([[1e-200], [1], [1e200]])
    fun = dgjax.FiniteMax(lambda x: [A @ x - B, B - A @ x])
    gradients = jax.jit(jax.vmap(lambda x: discrete_gradients(fun, x, directions)))(points)
    for x, found in zip(points, gradients, strict=True):
        np.testing.assert_allclose(found, np.tile(active_row(x), (K, 1)), atol=1e-5)


def test_float32_stays_float32_under_strict_promotion():
    data = (A.astype(np.float32), B.astype(np.float32))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        run = jax.jit(lambda x: discrete_gradients(chebyshev, x, DIRECTIONS, data))
        gradients = run(X.astype(np.float32))
    assert gradients.dtype == np.float32
    np.testing.assert_allclose(gradients, np.tile(active_row(X), (K, 1)), atol=0.02)


def test_steps_that_would_be_rounded_away_still_give_the_gradient():
    run = jax.jit(lambda x: discrete_gradients(jnp.max, x, [[1, 1]], offset=1e-30, step=1e-30))
    np.testing.assert_array_equal(run(jnp.array([3.0, 1.0])), [[1, 0]])


def test_chunks_cover_each_point_once():
    sizes = []

    def counted(x):
        def record(points):
            sizes.append(points.size // N)
            return np.zeros(points.shape[:-1])

        zero = jax.pure_callback(record, jnp.zeros(()), x, vmap_method="expand_dims")
        return chebyshev(x, A, B) + zero

    gradients = jax.jit(lambda x: discrete_gradients(counted, x, DIRECTIONS, chunk_size=5))(X)
    np.testing.assert_allclose(gradients, np.tile(active_row(X), (K, 1)), atol=1e-5)
    assert max(sizes) <= 5
    assert sum(sizes) == K * (N + 1) + 1


def test_default_chunks_bound_memory():
    n, k = 2000, 64  # all the points at once would take 2 GB
    run = jax.jit(lambda x, u: discrete_gradients(lambda y: jnp.abs(jnp.sort(y)).sum(), x, u))
    memory = run.lower(np.ones(n), np.ones((k, n))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 300e6


def test_lowers_for_cuda_with_exact_matmuls():
    text = jax.export.export(of_chebyshev, platforms=["cuda"])(X, DIRECTIONS, 0.1).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": 3}, TypeError, "callable"),
        ({"fun": jnp.abs}, ValueError, "FiniteMax"),
        ({"fun": lambda x: None}, TypeError, "None"),
        ({"fun": lambda x: np.abs(np.asarray(x)).sum()}, TypeError, "jax.numpy"),
        ({"x": np.ones((2, 2))}, ValueError, r"x must be .* shape \(n\)"),
        ({"x": []}, ValueError, "non-empty"),
        ({"x": [1j, 1]}, TypeError, "real"),
        ({"x": "ab"}, TypeError, "real numbers"),
        ({"x": [np.nan, 1]}, ValueError, "finite"),
        ({"directions": [1, 1]}, ValueError, r"\(k, n\)"),
        ({"directions": [[1, 1, 1]]}, ValueError, r"\(k, 2\)"),
        ({"directions": [[1, 1], [0, 0]]}, ValueError, "zeros"),
        ({"offset": 0}, ValueError, "offset must be positive"),
        ({"step": [1, 2]}, ValueError, "step must be a scalar"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
    ],
)
def test_bad_calls(change, error, message):
    with pytest.raises(error, match=message):
        discrete_gradients(**{"fun": jnp.sum, "x": [1, 2], "directions": [[3, 4]]} | change)
