"""The bundle method's parts against closed forms, and the whole against independent solvers."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import dgjax
from dgjax._methods.bundle import carried, metric
from dgjax._numerics.qp import active_set
from tests.common import (
    CENTRE,
    START,
    chebyshev_data,
    chebyshev_optimum,
    chebyshev_program,
    cone,
    run,
)

seeds = st.integers(0, 2**31)
both = pytest.mark.parametrize("method", ["bundle", "finite_max"])


def new_metric(step, change):
    left, right = metric.secant(jnp.asarray(step), jnp.asarray(change), jnp.array(True))
    root = metric.Change(left, right, 1.0).apply(jnp.eye(len(step)))
    return np.asarray(root @ root.T)


@given(seeds)
def test_mild_curvature_gets_the_bfgs_update(seed):
    rng = np.random.default_rng(seed)
    step = rng.normal(size=4)
    change = rng.uniform(0.3, 1.2, 4) * step
    away = np.eye(4) - np.outer(step, change) / (step @ change)
    expected = away @ away.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(new_metric(step, change), expected, atol=1e-12)


def test_a_kink_contracts_the_metric_across_it_and_negative_curvature_changes_nothing():
    np.testing.assert_allclose(new_metric([1.0, 1.0], [0.0, 3.0]), np.diag([1, 1 / 3]))
    np.testing.assert_array_equal(new_metric([1.0, 1.0], [0.0, -3.0]), np.eye(2))


@given(seeds)
def test_the_sheared_factor_still_orthonormalises(seed):
    rng = np.random.default_rng(seed)
    vectors, (left, right) = rng.normal(size=(4, 6)), 0.3 * rng.normal(size=(2, 6))
    factor = np.linalg.inv(np.linalg.cholesky(vectors @ vectors.T))
    factor = active_set.shear_factor(factor, vectors @ np.c_[left, right], jnp.linalg.norm(right))
    basis = factor @ vectors @ (np.eye(6) + np.outer(left, right))
    np.testing.assert_allclose(basis @ basis.T, np.eye(4), atol=1e-8)


def fit(A, b, method, **options):
    pieces = dgjax.FiniteMax(lambda x: np.abs(x @ A.T - b))
    return dgjax.minimize(
        pieces, np.ones(A.shape[1]), method=method, jit=False, vectorized=True, **options
    )


@given(seed=seeds)
def test_stationarity_and_radius_bound_the_gap(seed):
    """For a convex f, the gap is at most stationarity * distance + 2 * Lipschitz * radius."""
    A, b = chebyshev_data(seed)
    optimum, lipschitz = chebyshev_optimum(A, b), np.linalg.norm(A, axis=1).max()
    solved, early = fit(A, b, "bundle"), fit(A, b, "bundle", max_evals=60)
    assert solved.success
    assert solved.fun == pytest.approx(optimum, abs=1e-6)
    assert solved.stationarity < 0.05 * lipschitz
    assert solved.radius < 0.1
    distance = np.linalg.norm(early.x - solved.x)
    assert (
        early.fun - optimum <= early.stationarity * distance + 2 * lipschitz * early.radius + 1e-6
    )


@pytest.mark.slow
def test_a_carried_factor_reaches_the_optimum():
    A, b = chebyshev_data(0, carried._SMALLEST, 100)
    result = fit(A, b, "bundle")
    assert result.success
    assert result.fun == pytest.approx(chebyshev_optimum(A, b), abs=1e-6)


@pytest.mark.slow
def test_more_directions_take_fewer_ticks():
    """One fit in ten ties, and the usual ratio is 0.75."""
    ticks = {1: 0, 4: 0}
    for seed in range(8):
        A, b = chebyshev_data(seed, 10, 100)
        target = chebyshev_optimum(A, b) + 1e-6
        for directions in ticks:
            result = fit(A, b, dgjax.Bundle(directions=directions), target=target)
            assert result.fun <= target
            ticks[directions] += result.nit
    assert ticks[4] < 0.95 * ticks[1]
    with pytest.raises(ValueError, match="directions"):
        dgjax.Bundle(directions=0)


def test_columns_of_very_different_sizes():
    A, b = chebyshev_data(0, 10, 100)
    result = fit(A * np.logspace(-3, 3, 10), b, "bundle")
    assert result.fun == pytest.approx(chebyshev_optimum(A, b), abs=1e-5)


def test_start_where_f_and_x_are_zero():
    result, _ = run(
        lambda x: x.sum() + 50 * np.maximum(-x - 1, 0).sum() + 30 * abs(x[0] - x[1]), np.zeros(3)
    )
    assert result.success
    assert result.fun == pytest.approx(-3, abs=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - 1) ** 2 / 4 + abs(x[1] - 2 * x[0] ** 2 + 1) + abs(x[2] - 1),
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + np.log1p(abs(x[2] - 1)),
    ],
    ids=["Nesterov's nonsmooth Chebyshev-Rosenbrock", "Rosenbrock"],
)
def test_nonconvex_valleys(fun):
    result, _ = run(fun)
    assert result.success
    assert result.fun < 1e-7 * fun(START)  # the default tol


def bent_cigar(instance):
    """As in COCO, and with a large offset. Its only stationary point has the value 1000."""
    rng = np.random.RandomState(instance)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]

    def fun(x):
        y = rotation @ x
        z = rotation @ np.where(y > 0, abs(y) ** (1 + np.linspace(0, 0.5, 4) * abs(y) ** 0.5), y)
        return 1000 + z[0] ** 2 + 1e6 * z[1:] @ z[1:]

    return fun, rng.uniform(-6, 6, 4)


@pytest.mark.slow
def test_a_far_cut_across_a_curved_valley_passes_for_no_kink():
    """Without the test's downhill trial, about one of these runs in seven ends that way."""
    results = [
        dgjax.minimize(*bent_cigar(instance), jit=False, seed=seed, max_evals=3000)
        for instance in (4, 6, 9)
        for seed in range(30)
    ]
    excesses = [(result.fun - 1000) / result.gap for result in results if result.success]
    assert len(excesses) > 45 and max(excesses) < 10


@pytest.mark.slow
@both
def test_bounds_and_linear_constraints_match_highs(method):
    A, b = chebyshev_data(1, 10, 100)
    C, d = np.random.default_rng(0).normal(size=(4, 10)), np.full(4, -0.5)
    exact = chebyshev_program(A, b, (-0.6, 0.6), np.r_[C, -C[3:]], np.r_[d, -d[3:]])
    duals = -exact.ineqlin.marginals[-5:]
    result = fit(
        A,
        b,
        method,
        bounds=(-0.6, 0.6),
        constraints=lambda x: x @ C[:3].T - d[:3],
        equalities=lambda x: x @ C[3] - d[3],
    )
    assert result.success
    assert result.fun == pytest.approx(exact.fun, abs=1e-6)
    assert result.violation < 1e-6
    np.testing.assert_allclose(result.multipliers, [*duals[:3], duals[3] - duals[4]], atol=1e-3)


@both
@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.slow
def test_a_sphere_matches_slsqp(method, kind):
    A, b = chebyshev_data(2)
    ball = lambda x: (x * x).sum(axis=-1) - 0.25
    levels = {
        "type": "ineq",
        "fun": lambda z: np.r_[z[3] - (A @ z[:3] - b), z[3] + (A @ z[:3] - b)],
    }
    sphere = {"type": kind, "fun": lambda z: -ball(z[:3])}
    exact = optimize.minimize(
        lambda z: z[3], np.r_[0.1, 0.1, 0.1, 9], constraints=[levels, sphere], tol=1e-12
    )
    kinked = ball if kind == "ineq" else lambda x: abs(ball(x))
    # With a slack second row, it shares the compiled code of other tests.
    result = fit(A, b, method, constraints=lambda x: kinked(x)[:, None] - [0, 1])
    assert result.success
    assert result.fun == pytest.approx(exact.fun, abs=1e-6)
    assert result.violation < 1e-6


def test_the_penalty_grows_to_a_large_multiplier():
    """The feasible set is a thin wedge, so the multipliers are about 500 times the first weight."""
    result, _ = run(
        lambda x: x[0] + abs(x[2]), constraints=lambda x: [x[1] - 1e-4 * x[0], -x[1] - 1e-4 * x[0]]
    )
    assert result.success
    assert abs(result.fun) < 1e-3


def test_weights_are_the_dual_solution_and_keep_the_shape_of_the_pieces():
    pieces = lambda x: {"up": np.array([[x[0], x[0] - 5]]), "down": [-3 * x[0]]}
    result = dgjax.minimize(dgjax.FiniteMax(pieces), [1.0], jit=False)
    np.testing.assert_allclose(result.weights["up"], [[0.75, 0]], atol=1e-4)
    np.testing.assert_allclose(result.weights["down"], [0.25], atol=1e-4)
    assert result.active["up"].tolist() == [[True, False]]


@pytest.mark.parametrize(
    ("pieces", "optimum"),
    [
        (lambda x: [1 + cone(x), 0.5 + 2 * cone(x)], 1.0),
        (lambda x: [np.sum((x - CENTRE - 1) ** 2), np.sum((x - CENTRE + 1) ** 2)], 3.0),
        (lambda x: [x[0] + 2 * (x @ x - 1), x[0] - 2 * (x @ x - 1)], -1.0),
        (lambda x: [cone(x), -np.inf], 0.0),
    ],
    ids=["kinked", "curved", "nonconvex", "masked"],
)
@pytest.mark.slow
def test_awkward_pieces(pieces, optimum):
    result = dgjax.minimize(dgjax.FiniteMax(pieces), START, jit=False)
    assert result.success
    assert result.fun == pytest.approx(optimum, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 128])
def test_pieces_that_are_flat_at_first_take_few_sweeps(n):
    """The one-sided fit max(0, Ax - b) is a linear program."""
    A, b = chebyshev_data(0, n, 4 * n)
    rows, costs = np.c_[A, -np.ones(4 * n)], np.eye(n + 1)[n]
    exact = optimize.linprog(costs, rows, b - 1, bounds=[(None, None)] * n + [(0, None)])
    pieces = dgjax.FiniteMax(lambda x: np.maximum(x @ A.T - b + 1, 0))
    result = dgjax.minimize(pieces, np.ones(n), jit=False, vectorized=True)
    assert exact.fun > 0.1 and result.success
    assert result.fun == pytest.approx(exact.fun, abs=1e-6) and result.nfev < 14 * n


@pytest.mark.slow
def test_a_hundred_thousand_pieces():
    """The best quadratic for t^3 on [-1, 1] is 3t / 4, with error 1 / 4."""
    t = np.linspace(-1, 1, 100_001)
    result = fit(np.vander(t, 3), t**3, "auto")
    assert (result.method, result.success) == ("finite_max", True)
    assert result.fun == pytest.approx(0.25, abs=1e-6)
    assert result.nit < 30


@pytest.mark.skipif("DGJAX_DATA" not in os.environ, reason="needs the paper's data")
@pytest.mark.parametrize("name", ["housing/squared", "housing/fractional"])
@pytest.mark.slow
def test_a_shallow_valley_is_followed_to_its_end(name):
    """One edge of this fit falls by 1e-5 of the gap; a metric that shrinks too soon hides it."""
    problem = next(problem for problem in dgjax.problems.real() if problem.name == name)
    target = problem.optimum + 1e-6 * float(
        problem.fun(problem.x0, *problem.args) - problem.optimum
    )
    result = dgjax.minimize(problem.fun, problem.x0, problem.args, method="bundle", target=target)
    assert result.fun <= target
