"""The one-pass minimum, against NumPy's."""

import itertools

import jax
import numpy as np

from dgjax._numerics.arrays import least


def test_ties_infinities_and_nan_go_as_in_argmin():
    vectors = np.array(list(itertools.product([-np.inf, -1.0, 2.0, np.inf, np.nan], repeat=4)))
    values, indices = jax.vmap(least)(vectors)
    np.testing.assert_array_equal(indices, vectors.argmin(axis=1))
    np.testing.assert_array_equal(values, vectors.min(axis=1))
