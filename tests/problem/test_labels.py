"""pandas objects as variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dgjax
from tests.common import CENTRE, QUICK, START

NAMES = ["gain", "rate", "lag"]
GOAL, X0 = pd.Series(CENTRE, NAMES, name="fit"), pd.Series(START, NAMES, name="fit")
NEAR = {"target": 1e-3}


def misfit(x):
    assert isinstance(x, pd.Series)
    return abs(x["gain"] - GOAL["gain"]) + abs(x - GOAL)[["rate", "lag"]].sum()


@pytest.mark.parametrize("jit", [True, False])
def test_a_series_keeps_its_labels(jit):
    result = dgjax.minimize(misfit, X0, jit=jit, **QUICK | NEAR)
    pd.testing.assert_series_equal(result.x, GOAL, atol=1e-2)


def test_compiled_code_is_shared_but_labels_are_not():
    fun = dgjax.FiniteMax(lambda x: abs(x - CENTRE))
    for names in (NAMES, list("abc")):
        assert list(dgjax.minimize(fun, pd.Series([1, 2, 3], names), **QUICK).x.index) == names


def test_bounds_are_matched_by_label():
    lower = pd.Series({"lag": 1.0, "gain": -9.0, "rate": 0.0})
    result = dgjax.minimize(misfit, X0, bounds=(lower, None), jit=False)
    np.testing.assert_allclose(result.x, [0.7, 0, 1], atol=1e-5)
    with pytest.raises(ValueError, match=r"bounds\[0\].*'rate'"):
        dgjax.minimize(misfit, X0, bounds=(lower[:2], None), jit=False)


def test_a_frame_inside_a_pytree():
    x0 = {"table": pd.DataFrame([START], ["row"], NAMES), "ids": pd.Series([1, 2])}
    result = dgjax.minimize(lambda x: misfit(x["table"].loc["row"]), x0, jit=False, **QUICK | NEAR)
    pd.testing.assert_frame_equal(result.x["table"], GOAL.to_frame("row").T, atol=1e-2)
    assert result.x["ids"] is x0["ids"]


@pytest.mark.parametrize("jit", [True, False])
def test_many_series_are_the_rows_of_a_frame(jit):
    result = dgjax.minimize_batch(
        misfit, pd.DataFrame([START, -START], columns=NAMES), jit=jit, **QUICK | NEAR
    )
    pd.testing.assert_frame_equal(result.x, pd.DataFrame([CENTRE] * 2, columns=NAMES), atol=1e-2)


def test_a_solver_asks_for_a_frame():
    solver = dgjax.Solver(X0)
    while not solver.done:
        solver.tell(solver.ask().apply(misfit, axis=1))
    pd.testing.assert_series_equal(solver.result().x, GOAL, atol=1e-5)


def test_a_result_can_leave_a_trace():
    solve = lambda shift: dgjax.minimize(lambda x: misfit(x) + shift, X0, **QUICK)
    assert jax.eval_shape(solve, 1.0).x.shape == (3,)


def test_jax_functions_of_a_whole_series_point_to_jit_false():
    with pytest.raises(TypeError, match="jit=False"):
        dgjax.minimize(lambda x: jnp.abs(x).sum(), X0)
