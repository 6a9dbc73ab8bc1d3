"""Gradients that come with an objective: they are counted, and no lie changes the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from benchmarks.suites import tall
from dgjax._frontends import scipy as through_scipy
from dgjax._frontends.options import method_for
from dgjax._numerics.autodiff import Autodiff
from dgjax._numerics.discrete_gradient import beyond_kinks
from dgjax._problem.derivatives import read_jacobian
from dgjax._problem.geometry import read_space
from dgjax._problem.layout import Layout
from dgjax._problem.objective import Objective
from dgjax._problem.tracing import trace
from tests.common import START, Recorded, chebyshev_data, chebyshev_optimum, cone, run

A, B = chebyshev_data(0)
LEAST = chebyshev_optimum(A, B)
FAILED = "went on from values alone"


def worst(x):
    return np.abs(A @ x - B).max()


def subgradient(x):
    residuals = A @ x - B
    row = np.abs(residuals).argmax()
    return np.sign(residuals[row]) * A[row]


def test_true_gradients_are_counted_apart():
    fun, jac = lambda x: np.exp(x).sum() - x.sum() + 1, Recorded(lambda x: np.exp(x) - 1)
    result, recorded = run(fun, jac=jac)
    assert result.success and result.fun == pytest.approx(4, abs=1e-7)
    assert (result.nfev, result.njev) == (len(recorded.values), len(jac.values))
    assert result.njev > 0 and FAILED not in result.message
    assert run(worst)[0].njev == 0


LIES = {
    "nan": lambda x: np.full(3, np.nan),
    "zero": lambda x: np.zeros(3),
    "negated": lambda x: -subgradient(x),
    "doubled": lambda x: 2 * subgradient(x),
    "one_entry_lost": lambda x: subgradient(x) * [1, 1, 0],
    "biased": lambda x: subgradient(x) + 0.3,
    "only_near_the_end": lambda x: subgradient(x) * (worst(x) > 1.5 * LEAST),
}


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_a_lie_is_named_and_the_answer_is_right(lie):
    result, _ = run(worst, jac=lie)
    assert result.success and result.fun == pytest.approx(LEAST, abs=1e-7)
    assert FAILED in result.message


@given(st.integers(0, 99), st.floats(-8, 0), st.booleans())
def test_no_error_in_a_gradient_earns_a_false_success(seed, size, on_some_pieces):
    error = 10**size * np.random.default_rng(seed).normal(size=3)
    jac = lambda x: subgradient(x) + error * (not on_some_pieces or subgradient(x)[0] > 0)
    result, _ = run(worst, jac=jac, seed=seed)
    assert result.success and result.fun == pytest.approx(LEAST, abs=1e-7)


def test_a_staircase_is_descended_though_its_gradient_is_zero():
    result, _ = run(lambda x: np.round(cone(x), 2), jac=lambda x: np.zeros(3))
    assert result.fun < 0.1 and FAILED in result.message


def test_scipy_uses_its_jac_only_when_asked():
    both = Recorded(lambda x: (worst(x), subgradient(x)))
    solve = lambda **options: scipy.optimize.minimize(
        both, START, jac=True, method=dgjax.scipy_method, options=options
    )
    result = solve(use_jac=True)
    assert result.success and result.fun == pytest.approx(LEAST, abs=1e-7)
    assert result.njev > 0 and len(both.values) <= result.nfev
    with pytest.warns(RuntimeWarning, match="use_jac"):
        assert "njev" not in solve()
    with pytest.raises(ValueError, match="use_jac needs jac"):
        scipy.optimize.minimize(worst, START, method=dgjax.scipy_method, options={"use_jac": True})


def test_the_jacobians_of_scipys_constraints_follow_their_rows():
    constraints = through_scipy._read_constraints(
        [
            scipy.optimize.LinearConstraint(A[:3], [0, -np.inf, 1], [1, 2, np.inf]),
            scipy.optimize.NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x),
            {
                "type": "ineq",
                "fun": lambda x, a: a * x,
                "jac": lambda x, a: a * np.eye(3),
                "args": [2],
            },
        ]
    )
    differences = scipy.optimize.approx_fprime(START, constraints)
    np.testing.assert_allclose(constraints.jacobian(START), differences, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"jac": True}, TypeError, "jac must be None"),
        ({"jac": "autodiff", "jit": False}, ValueError, "needs a JAX objective"),
        ({"jac": "autodiff", "method": "matcsg"}, ValueError, "values alone"),
        ({"method": "limited_memory"}, ValueError, "needs jac="),
        ({"jac": lambda x: x[:2]}, ValueError, "shaped like x"),
        ({"jac": lambda x: x[:2], "jit": False}, ValueError, "shaped like x"),
    ],
)
def test_a_jac_that_cannot_be_used_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        dgjax.minimize(lambda x: abs(x).sum(), START, **options)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("n", "jac", "name"),
    [
        (3, lambda x: x, "bundle"),
        (3, lambda x: np.eye(3), "finite_max"),
        (3, "autodiff", "finite_max"),
        (1001, "autodiff", "limited_memory"),
    ],
)
def test_what_jac_returns_chooses_the_method(n, jac, name, jit):
    objective = Objective.of(dgjax.FiniteMax(abs), None, None, False, jac)
    assert method_for(objective, "auto", read_space(np.ones(n), None, None), (), jit).name == name


def test_a_jacobian_of_pytrees_is_read_as_jax_writes_it():
    x = {"a": np.arange(4.0).reshape(2, 2), "b": 2.0, "count": np.int32(3)}
    pieces = lambda x: [x["a"] * x["b"], x["a"].sum() ** 2]
    layout, flat, rest = Layout.of(x)
    flattened = lambda v: jnp.concatenate([p.ravel() for p in pieces(layout.unflatten(v, rest))])
    expected = jax.jacobian(flattened)(flat)
    returned = jax.jacobian(pieces)({"a": x["a"], "b": x["b"]})
    np.testing.assert_array_equal(read_jacobian(returned, 5, layout, np), expected)
    gradient = jax.grad(lambda x: pieces(x)[1], allow_int=True)(x)
    np.testing.assert_array_equal(read_jacobian(gradient, 1, layout, np), expected[4:])
    with pytest.raises(ValueError, match="5 rows"):
        read_jacobian(A[:5].T, 5, Layout.of(START)[0], np)


def with_slope(slope, reverse):
    if reverse:
        fun = jax.custom_vjp(lambda x: x)
        fun.defvjp(lambda x: (x, None), lambda _, weights: (slope * weights,))
    else:
        fun = jax.custom_jvp(lambda x: x)
        fun.defjvp(lambda x, moves: (x[0], slope * moves[0]))
    return fun


@pytest.mark.parametrize("reverse", [False, True])
def test_a_changed_derivative_rule_is_not_served_from_the_cache(reverse):
    def graph(slope):
        traced, captured = trace(lambda x: [with_slope(slope, reverse)(x)], START)
        return traced.to_differentiate(captured, START)

    assert graph(1.0) == graph(1.0) != graph(2.0)


def test_autodiff_takes_the_mode_that_the_function_allows():
    def jacobian(fun):
        return Autodiff(trace(fun, START)[0].primitives, 2).of(fun, jnp.asarray(START))

    doubled = lambda x: jax.lax.while_loop(lambda v: v < 5, lambda v: 2 * v, x[0])
    np.testing.assert_array_equal(jacobian(doubled), [4, 0, 0])
    np.testing.assert_allclose(jacobian(lambda x: with_slope(2.0, True)(A @ x)), 2 * A)
    with pytest.raises(TypeError, match="cannot differentiate"):
        jacobian(lambda x: jax.pure_callback(np.sin, x, x))


@given(st.floats(-2, 2), st.floats(-1, 1), st.floats(0, 3))
def test_a_check_blames_only_what_is_no_subgradient(kink, slope, excess):
    """|t - kink| at t = 0 and t = +-1, with a kink between them or not."""
    true = np.sign(-kink) if kink else slope
    missed = lambda g: beyond_kinks(*(abs(t - kink) - abs(kink) - g * t for t in (1, -1)))
    assert missed(true) < 1e-12
    assert missed(1 + excess) >= excess - 1e-12


@pytest.mark.slow
def test_no_seed_loses_its_cuts_in_the_stopping_test():
    """One that did would collect them again from values, at five times the evaluations."""
    fit = tall.hinge_fit(1000, 60)
    options = {"method": "bundle", "jac": "autodiff"}
    results = [
        dgjax.minimize(fit.fun, np.zeros(fit.n), fit.args, seed=seed, **options)
        for seed in range(16, 24)
    ]
    least, evaluations = fit.optimum(), [result.nfev for result in results]
    assert all(result.success and result.fun - least <= 10 * result.gap for result in results)
    assert max(evaluations) < 4 * np.median(evaluations)
