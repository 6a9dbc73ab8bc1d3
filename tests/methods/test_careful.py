"""Problems on which the row method's usual path would be wrong, and must take care."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dgjax
from dgjax import Status
from dgjax._phase.protocol import Role
from tests.common import assert_same_run, by_rows, chebyshev_data, last_role, least_pinball

pytestmark = pytest.mark.slow
TIMES = np.linspace(0, 4, 30)


def squares(x, A, b):
    return ((A @ x - b) ** 2).sum()


def ridged_product(p, target=10.0):
    return (p[0] * p[1] - target) ** 2 + 0.1 * p @ p


def saturation(p, y):
    return ((p[0] * (1 - jnp.exp(-p[1] * TIMES)) + p[2] - y) ** 2).sum()


def test_a_maximum_along_an_equality_is_left():
    result = dgjax.minimize(
        lambda p: p[0] ** 2 + (p[1] - 2) ** 2,
        np.zeros(2, np.float32),
        equalities=lambda p: p[1] - p[0] ** 2,
    )
    assert result.success and result.fun == pytest.approx(1.75, rel=1e-3)


def test_the_farthest_point_of_a_circle_is_left():
    result = dgjax.minimize(
        lambda p: (p[0] - 0.5) ** 2 + p[1] ** 2,
        np.float32([-2, 0]),
        constraints=lambda p: 1 - p @ p,
    )
    assert result.success and result.fun == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("traced", [False, True])
def test_the_saddle_of_a_product_is_left(traced):
    solve = lambda target: dgjax.minimize(ridged_product, np.zeros(2), (target,))
    result = (jax.jit(solve) if traced else solve)(10.0)
    assert result.success and result.fun == pytest.approx(1.99)


def test_a_factorisation_with_a_ridge_shrinks_the_singular_values():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5))
    loss = lambda p: ((p[0] @ p[1] - M) ** 2).sum() + 0.1 * ((p[0] ** 2).sum() + (p[1] ** 2).sum())
    result = dgjax.minimize(loss, (np.zeros((4, 2)), np.zeros((2, 5))))
    values = np.linalg.svd(M)[1]
    least = np.where(values > 0.1, 0.2 * values - 0.01, values**2).sum()
    assert result.success and result.fun == pytest.approx(least, rel=1e-6)


def test_two_variables_that_hide_each_other_at_zero():
    result = dgjax.minimize(saturation, np.zeros(3), (3 - 2 * np.exp(-TIMES),))
    assert result.success and by_rows(result)
    np.testing.assert_allclose(result.x, [2, 1, 1], rtol=1e-6)


def test_sweeps_do_not_carry_such_a_variable_away():
    """From the saddle they may also reach the best straight line, which the model only nears."""
    y = 3 - 2 * np.exp(-TIMES)
    loss = dgjax.Composite(lambda p: p[0] * -np.expm1(-p[1] * TIMES) + p[2] - y, lambda r: r @ r)
    with np.errstate(all="ignore"):
        result = dgjax.minimize(loss, np.zeros(3), jit=False, max_evals=5000)
    assert result.fun < 1.1 * np.polyfit(TIMES, y, 1, full=True)[1][0]


def test_a_run_resumes_within_the_careful_phase(tmp_path):
    args = saturation, np.zeros(3), (3 - 2 * np.exp(-TIMES),)
    whole = dgjax.minimize(*args)
    cut = dgjax.minimize(*args, max_evals=whole.nfev - 3, checkpoint=tmp_path / "run")
    assert cut.status == Status.MAX_EVALS and last_role(cut) == Role.CAREFUL
    assert_same_run(dgjax.minimize(*args, resume=tmp_path / "run"), whole)


@pytest.mark.parametrize(
    ("dtype", "times"),
    [(np.float32, 2460000 + np.arange(30) / 4), (np.float64, 1.7e12 + 10 * np.arange(30))],
)
def test_a_line_far_from_the_origin_is_right_or_no_success(dtype, times):
    y = 20 + np.arange(30) / 6 + 0.05 * np.random.default_rng(0).normal(size=(100, 30))
    data = np.c_[np.ones(30), times].astype(dtype), y.astype(dtype)
    result = dgjax.minimize_batch(squares, np.zeros(2, dtype), data, in_axes=(None, None, 0))
    least = np.polyfit(times - times[0], y.T, 1, full=True)[1]
    assert np.all((result.fun < 1.02 * least)[result.success])
    assert dtype == np.float32 or np.all(result.fun < 1.02 * least)


@pytest.mark.parametrize("kind", ["collinear", "heavy"])
def test_squares_that_normal_equations_cannot_hold(kind):
    A, b = map(np.array, zip(*(chebyshev_data(seed, 5, 24) for seed in range(50)), strict=True))
    if kind == "collinear":
        A[..., 1] = A[..., 0] + 1e-9 * A[..., 1]
    else:
        A[:, :2], b[:, :2] = 1e8 * A[:, :2], 1e8 * b[:, :2]
    result = dgjax.minimize_batch(squares, np.zeros(5), (A, b), in_axes=(None, 0, 0))
    least = [squares(np.linalg.lstsq(*fit)[0], *fit) for fit in zip(A, b, strict=True)]
    assert result.success.mean() > 0.9
    np.testing.assert_allclose(result.fun, least, rtol=1e-3)


@pytest.mark.parametrize(
    ("C", "d", "least"),
    [
        ([[-1, -2], [0, 0]], [1e6, -1], 5e5),
        ([[-1e-3, 1], [-1e-3, -1]], [1, 1], 1e3),
        ([[1, 1], [-1, -1]], [1, 1], None),
    ],
    ids=["far", "wedge", "empty"],
)
def test_only_an_empty_region_is_infeasible(C, d, least):
    result = dgjax.minimize(
        lambda x, *_: abs(x).sum(),
        np.zeros(2, np.float32),
        (np.float32(C), np.float32(d)),
        constraints=lambda x, C, d: C @ x + d,
    )
    assert result.status == (Status.CONVERGED if least else Status.INFEASIBLE)
    assert least is None or result.fun == pytest.approx(least, rel=1e-3)


def test_no_move_along_a_null_direction():
    """An intercept, and every level of two factors."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 3, 200), rng.integers(0, 4, 200)
    D, y = np.c_[np.ones(200), np.eye(3)[a], np.eye(4)[b]], a + 2 * b + rng.normal(size=200)
    loss = lambda x, D, y: jnp.maximum(0.2 * (D @ x - y), -0.8 * (D @ x - y)).sum()
    result = dgjax.minimize(loss, np.zeros(8, np.float32), (np.float32(D), np.float32(y)))
    assert result.success and abs(result.x).max() < 2 * abs(y).max()
    assert result.fun == pytest.approx(least_pinball(D, y, 0.2, 0.8), rel=1e-4)


@pytest.mark.parametrize("solve", [dgjax.minimize, dgjax.multistart])
def test_a_row_that_the_model_loses_is_not_missing_data(solve):
    y = np.where(np.arange(30) == 5, np.nan, 2 * np.log(TIMES + 0.1))
    loss = lambda p: jnp.nansum((p[0] * jnp.log(TIMES + p[1]) - y) ** 2)
    options = {"bounds": (-5, 5), "max_evals": 5000} if solve is dgjax.multistart else {}
    np.testing.assert_allclose(solve(loss, np.array([1.0, 2]), **options).x, [2, 0.1], rtol=1e-5)


def test_a_mask_that_depends_on_x_is_not_frozen():
    def loss(p):
        line, y = p[0] * TIMES + p[1], 2 * TIMES + 1
        return jnp.where(line != 0, (line - y) ** 2, y**2).sum()

    np.testing.assert_allclose(dgjax.minimize(loss, np.zeros(2)).x, [2, 1], rtol=1e-5)


@jax.custom_jvp
def with_a_wrong_rule(r):
    return r


with_a_wrong_rule.defjvp(lambda r, dr: (r[0], -3 * dr[0]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: optax.scale_gradient(abs(r).sum(), 0.1),
        lambda r: abs(jax.lax.stop_gradient(r)).sum(),
        lambda r: abs(with_a_wrong_rule(r)).sum(),
    ],
    ids=["scale_gradient", "stop_gradient", "custom_jvp"],
)
def test_jacobians_are_of_what_the_code_computes(loss):
    A, b = chebyshev_data(0)
    result = dgjax.minimize(lambda x: loss(A @ x - b), np.zeros(3))
    assert result.success and result.njev == 1
    assert result.fun == pytest.approx(least_pinball(A, b), rel=1e-7)


@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_a_far_start_makes_no_exact_fit_of_tiny_data(penalty):
    (A, b), units = chebyshev_data(0), 10.0 ** -np.arange(0, 100, 5)
    lasso = lambda x, unit: squares(x, A, unit * b) + penalty * unit * abs(x).sum()
    result = dgjax.minimize_batch(lasso, np.array([1, 0.7, -2]), (units,), in_axes=(None, 0))
    assert result.success.all()
    np.testing.assert_allclose(result.fun / units**2, result.fun[0], rtol=1e-6)
