"""Products and inverses of small matrices, against NumPy's, alone and in lanes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgjax._numerics import normal_equations

inverse = jax.jit(normal_equations.inverse)
inverses = jax.jit(jax.vmap(normal_equations.inverse))
SIZES = [1, 7, normal_equations.LARGEST_BY_ELIMINATION + 1]


@pytest.mark.parametrize("n", SIZES)
@given(seed=st.integers(0, 1000), decades=st.integers(0, 50))
def test_an_inverse_in_any_units(n, seed, decades):
    rng = np.random.default_rng(seed)
    J, units = rng.normal(size=(3, n, 3 * n)), 10 ** rng.uniform(-decades, decades, n)
    plain, scales = J @ J.mT, np.outer(units, units)
    for found in (inverses(plain * scales), [inverse(matrix * scales) for matrix in plain]):
        np.testing.assert_allclose(np.array(found) * scales @ plain - np.eye(n), 0, atol=1e-10)


@pytest.mark.parametrize("n", SIZES)
def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_lane(n):
    found = inverses(np.array([np.eye(n), np.eye(n) - 2 / n, 2 * np.eye(n)]))
    assert np.isnan(found[1]).any()
    np.testing.assert_allclose(found[::2], [np.eye(n), np.eye(n) / 2], atol=1e-12)


@pytest.mark.parametrize("n", [3, 8, 14])
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_every_way_to_form_the_product_agrees(n, paired, shared):
    def gram(J, weights):
        return normal_equations.gram(J, weights, normal_equations.products(J) if paired else None)

    rng = np.random.default_rng(n)
    J, weights = rng.normal(size=(n, 9) if shared else (4, n, 9)), rng.random((4, 9))
    found = jax.jit(jax.vmap(gram, (None if shared else 0, 0)))(J, weights)
    np.testing.assert_allclose(found, (J * weights[:, None]) @ J.mT, atol=1e-12)
