from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dgjax
from tests.common import CENTRE, START, assert_same_run, cone, run


@pytest.mark.slow
def test_processes_give_the_serial_run():
    assert_same_run(dgjax.minimize(cone, START, jit=False, workers=2), run(cone)[0])


def test_a_map_gives_the_serial_run():
    with ThreadPoolExecutor(2) as pool:
        assert_same_run(run(cone, workers=pool.map)[0], run(cone)[0])


@pytest.mark.parametrize("chunk_size", [None, 3])
def test_vectorized_gives_the_serial_run(chunk_size):
    sizes = []

    def fun(points):
        sizes.append(len(points))
        return np.abs(points - CENTRE).sum(axis=1), points

    options = {"vectorized": True, "chunk_size": chunk_size, "has_aux": True}
    result = dgjax.minimize(fun, START, jit=False, constraints=lambda X: 1 - X[:, :2], **options)
    assert_same_run(result, run(cone, constraints=lambda x: 1 - x[:2])[0])
    np.testing.assert_array_equal(result.aux, result.x)
    assert max(sizes) == 3 if chunk_size else max(sizes) > 3


def test_a_function_that_is_not_vectorized_is_noticed():
    with pytest.raises(ValueError, match="one entry for each"):
        run(cone, vectorized=True)


def test_a_function_that_does_not_pickle():
    with pytest.raises(TypeError, match="executor's map"):
        dgjax.minimize(lambda x: cone(x), START, jit=False, workers=2)


def test_a_map_that_loses_points():
    with pytest.raises(RuntimeError, match="behave like map"):
        run(cone, workers=lambda fun, points: map(fun, points[:2]))


def test_a_function_that_refills_one_array():
    buffer = np.zeros(1)

    def fun(x):
        buffer[0] = cone(x)
        return buffer

    assert_same_run(dgjax.minimize(fun, START, jit=False), run(cone)[0])
