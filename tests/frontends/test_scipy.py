import numpy as np
import pytest
from scipy import optimize, sparse

import dgjax
from tests.common import CENTRE, START, cone


def solve(fun=cone, x0=START, **options):
    return optimize.minimize(fun, x0, method=dgjax.scipy_method, **options)


def test_result():
    result = solve(lambda x, shift: cone(x - shift), args=(1.0,), tol=1e-9)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.maxcv) == (True, 0, 0)
    np.testing.assert_allclose(result.x, CENTRE + 1, atol=1e-8)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (0, 5), (None, None)],
        optimize.Bounds(0, np.inf),
        optimize.Bounds([0, 0, -9], 9),
        np.array([[0, 9]] * 3),
    ],
)
def test_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, [0.7, 0, 0.4], atol=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x, a: x[0] - a, "args": (1.0,)},
        [{"type": "ineq", "fun": lambda x: x[0] - 1}, {"type": "INEQ", "fun": lambda x: 5 - x[1]}],
        optimize.LinearConstraint([1, 0, 0], 1, 1),
        optimize.LinearConstraint(sparse.csr_array([[1.0, 0, 0]]), 1, 4),
        (optimize.NonlinearConstraint(lambda x: [x[0] ** 3, x[1]], [1, -np.inf], [np.inf, 0]),),
    ],
)
def test_constraints(constraints):
    result = solve(constraints=constraints)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -1.3, 0.4], atol=1e-5)


def test_both_callbacks():
    points, results = [], []

    def modern(intermediate_result):
        results.append(intermediate_result)
        raise StopIteration

    finished = solve(callback=points.append)
    assert len(points) == finished.nit
    np.testing.assert_array_equal(points[-1], finished.x)
    stopped = solve(callback=modern)
    assert (stopped.success, stopped.status, stopped.fun) == (False, 99, results[0].fun)


def test_options():
    assert solve(options={"maxfev": 30}).nfev <= 30
    limited = solve(options={"maxiter": 4, "method": "matcsg"})
    assert (limited.nit, limited.success, limited.status) == (4, False, dgjax.Status.MAX_EVALS)
    with pytest.warns(optimize.OptimizeWarning, match="xatol"):
        solve(options={"xatol": 1, "maxiter": 1})
    with pytest.warns(RuntimeWarning, match="jac"):
        solve(jac=np.sign, options={"maxiter": 1})
    with pytest.raises(ValueError, match="'eq' or 'ineq'"):
        solve(constraints={"type": "less", "fun": cone})


def test_basinhopping_finds_the_deeper_basin():
    fun = lambda x: min(cone(x), 0.5 + np.abs(x - START).sum())
    assert solve(fun).fun == pytest.approx(0.5)
    result = optimize.basinhopping(
        fun, START, 15, stepsize=3, minimizer_kwargs={"method": dgjax.scipy_method}, rng=0
    )
    assert result.fun < 1e-6


@pytest.mark.slow
def test_any_iterable_of_constraints_and_pairs_of_arrays():
    named = {"least": {"type": "ineq", "fun": lambda x: x[0] - 1}}
    bounds = [(np.array([-9.0]), np.array([9.0])), (np.zeros(1), None), (None, np.ones((1, 1)))]
    for constraints in (named.values(), iter(named.values())):
        result = solve(constraints=constraints, bounds=bounds)
        np.testing.assert_allclose(result.x, [1, 0, 0.4], atol=1e-5)


@pytest.mark.slow
def test_two_equal_pairs_are_pairs():
    result = solve(lambda x: abs(x - [2, -2]).sum(), [0.5, 0.5], bounds=[(0, 1), (0, 1)])
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


def test_a_callback_with_a_state_stops_the_run_by_returning_true():
    def callback(x, state):
        assert state.fun == cone(x)
        return state.nit == 3

    result = solve(callback=callback)
    assert (result.nit, result.success, result.status) == (3, False, 99)


def test_no_iterations_means_the_start():
    result = solve(options={"maxiter": 0}, callback=pytest.fail)
    assert (result.nit, result.nfev, result.success, result.fun) == (0, 1, False, cone(START))
    assert "maxiter" in result.message


@pytest.mark.parametrize(("option", "value"), [("maxfev", 9), ("max_time", 0), ("maxiter", 1)])
def test_messages_name_the_option_to_raise(option, value):
    message = solve(options={option: value}).message
    assert option in message and "resume" not in message
