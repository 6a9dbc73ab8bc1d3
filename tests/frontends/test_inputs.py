"""The forms that x0, args and an objective's value may take, and the calls that are refused."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from tests.common import CENTRE, QUICK, START, chebyshev_data, cone, run, worst_residual


def distance_to_three(x):
    return jnp.abs(jnp.asarray(x) - 3).sum()


@pytest.mark.parametrize("x0", [1, 1.0, [1], [1.0], np.array([1]), jnp.array([1]), np.float64(1)])
def test_numbers_are_promoted(x0):
    result = dgjax.minimize(distance_to_three, x0)
    assert result.success
    assert (result.x.shape, result.x.dtype) == (np.shape(x0), np.float64)
    np.testing.assert_allclose(result.x, 3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_pytree_with_mixed_leaves(jit):
    key = jax.random.key(1)
    x0 = {
        "double": np.zeros(2),
        "single": np.zeros((1, 1), np.float32),
        "rest": (abs, "name", None, 7, np.arange(2), key),
    }

    def fun(x):
        assert (x["single"].dtype, x["rest"][:4]) == (np.float32, (abs, "name", None, 7))
        return abs(x["double"] - x["rest"][4]).sum() + abs(x["single"] - 0.3).sum()

    result = dgjax.minimize(fun, x0, jit=jit, **{} if jit else QUICK)
    assert result.fun < 1e-4
    assert (result.x["double"].dtype, result.x["single"].dtype) == (np.float64, np.float32)
    assert result.x["rest"][:4] == (abs, "name", None, 7)
    assert result.x["rest"][5] is key


@pytest.mark.slow
def test_float32_queries_respect_bounds_that_float32_cannot_hold():
    result, recorded = run(cone, START.astype(np.float32), bounds=(-0.1, 0.1))
    assert np.abs(np.array(recorded.queries, float)).max() <= 0.1
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [0.1, -0.1, 0.1], atol=1e-5)


def test_bounds_may_be_a_prefix_of_x0_and_hold_none():
    x0 = {"a": np.ones(2), "b": 1.0}
    first = dgjax.Solver(x0, bounds=({"a": 2.0, "b": None}, {"a": None, "b": 0.2})).ask()
    assert (first["a"].tolist(), first["b"].tolist()) == ([[2, 2]], [0.2])


def test_every_variable_fixed():
    result, recorded = run(cone, bounds=(CENTRE + 1, CENTRE + 1))
    assert np.all(np.array(recorded.queries) == CENTRE + 1)
    assert result.success


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_a_value_of_size_one_is_a_scalar(shape):
    assert run(lambda x: np.reshape(cone(x), shape))[0].fun < 1e-6


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (lambda x: x, ValueError, r"shape \(3,\).*FiniteMax"),
        (lambda x: None, TypeError, "None"),
        (lambda x: "cheap", TypeError, "cheap"),
        (lambda x: 1j * x[0], TypeError, "real"),
        (lambda x: (x[0], x), TypeError, "has_aux"),
        (dgjax.FiniteMax(lambda x: x[:0]), ValueError, "at least one piece"),
    ],
)
def test_wrong_values(jit, fun, error, message):
    with pytest.raises(error, match=message):
        dgjax.minimize(fun, START, jit=jit)


def assigns(x):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.abs(x).sum(),
        lambda x: x[0] if x[0] > 0 else -x[0],
        lambda x: float(x[0]),
        assigns,
    ],
)
def test_untraceable_objective_points_to_jit_false(fun):
    with pytest.raises(TypeError, match="jit=False"):
        dgjax.minimize(fun, START)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x0": []}, ValueError, "empty"),
        ({"x0": np.zeros((2, 0))}, ValueError, "empty"),
        ({"x0": np.array([1j])}, TypeError, "complex"),
        ({"x0": {"a": 1.0, "b": 1j}}, TypeError, "complex"),
        ({"fun": 3}, TypeError, "fun"),
        ({"method": "newton"}, ValueError, "Unknown method"),
        ({"method": dgjax.Bundle}, TypeError, "settings object"),
        ({"bounds": (1, 0)}, ValueError, "lower exceeds upper"),
        ({"bounds": (np.nan, 0)}, ValueError, "NaN"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "pair"),
        ({"bounds": (np.zeros(2), 1)}, ValueError, r"bounds\[0\]"),
        ({"scale": 0}, ValueError, "scale"),
        ({"constraints": [abs]}, TypeError, "scipy_method"),
        ({"tol": -1}, ValueError, "tol"),
        ({"target": np.nan}, ValueError, "target"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"max_evals": "9"}, TypeError, "max_evals"),
        ({"max_time": -1}, ValueError, "max_time"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"workers": 2}, ValueError, "jit=False"),
        ({"workers": 0, "jit": False}, ValueError, "workers"),
        ({"has_aux": True}, TypeError, r"\(value, aux\)"),
        ({"callback": 1}, TypeError, "callback"),
        ({"mesh": "all"}, TypeError, "mesh"),
        ({"checkpoint": "no/such/folder/run"}, ValueError, "folder"),
    ],
)
def test_wrong_calls(options, error, message):
    with pytest.raises(error, match=message):
        dgjax.minimize(**{"fun": distance_to_three, "x0": START} | options)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("method", ["bundle", "finite_max", "matcsg"])
def test_a_state_too_large_is_refused(jit, method):
    with pytest.raises(ValueError, match='method="subspace"'):
        dgjax.minimize(distance_to_three, np.zeros(2_000_000), method=method, jit=jit)


def test_an_integer_argument_may_be_a_size():
    fun = lambda x, k, name: jnp.abs(x[:k] - len(name)).sum()
    np.testing.assert_allclose(dgjax.minimize(fun, START, (2, "abc"), **QUICK).x[:2], 3, atol=1e-2)


def test_the_callers_arrays_and_generator_are_untouched():
    x0, (A, b), generator = START.copy(), chebyshev_data(0), np.random.get_state()[1].copy()

    def vandal(x):
        value, x[:] = cone(x), np.nan
        return value

    assert dgjax.minimize(vandal, x0, jit=False).fun < 1e-6
    dgjax.minimize(worst_residual, x0, (A, b), max_evals=50)
    np.testing.assert_array_equal(x0, START)
    np.testing.assert_array_equal(np.random.get_state()[1], generator)


def test_python_objectives_get_float64_and_the_configuration_is_untouched():
    script = """
import jax
before = dict(jax.config.values)
import dgjax

def fun(x):
    assert x.dtype == "float64" and not jax.config.jax_enable_x64
    return abs(x - 1 / 3).sum()

result = dgjax.minimize(fun, [0, 0, 0], jit=False, method="subspace", target=1e-11)
assert result.x.dtype == "float64" and result.fun < 1e-10, result
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def corner(bounds, x0):
    """The first query is x0, clipped to the bounds."""
    return np.ravel(dgjax.Solver(x0, bounds=bounds).ask())


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        ([(0, 10), (0, 10)], [9, -9]),
        (((0, None), (0, None)), [9, -9]),
        ([[0, 1], [2, 3]], [9, -9]),
        ([(0, 5), (1, 10)], (9.0, np.zeros(3))),
    ],
)
def test_bounds_that_may_be_scipys_pairs_are_refused(bounds, x0):
    with pytest.raises(ValueError, match=r"np.array\(lower\).*zip\(\*pairs\)"):
        corner(bounds, x0)


@pytest.mark.parametrize("x0", [[9, -9], (9, -9)])
@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        (tuple(map(np.array, zip((0, 1), (None, 1), strict=True))), [1, -9]),
        ((np.array([0, 1]), np.array([0, 5])), [0, 1]),
        (([0, 0], [2, 3]), [2, 0]),
        ([(0, 2), (2, 3)], [2, 2]),
        ([(0, 0), (1, 1)], [1, 0]),
    ],
)
def test_unambiguous_bounds_on_two_variables(x0, bounds, answer):
    np.testing.assert_array_equal(corner(bounds, x0), answer)


def test_crossed_bounds_point_to_scipys_pairs():
    with pytest.raises(ValueError, match="SciPy"):
        corner([(0, 1), (-1, 1)], [9, -9])


@pytest.mark.parametrize(
    "x0", [range(3), type("Foreign", (), {"__array__": lambda *_, **k: START})()]
)
def test_what_numpy_can_convert_is_an_array(x0):
    np.testing.assert_allclose(run(cone, x0)[0].x, CENTRE, atol=1e-5)
