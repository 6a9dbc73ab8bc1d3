"""Small fits that a solver with absolute constants gets wrong, as rows and as black boxes."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dgjax
from benchmarks import units
from dgjax import Status
from tests.common import by_rows, chebyshev_program

T = np.arange(20.0)
RAMP = 3 + 0.5 * T
BOTH = pytest.mark.parametrize("method", ["auto", "bundle"])


def absolute(x, y):
    return abs(x[0] * T.astype(x.dtype) + x[1] - y).sum()


def huber(x, y):
    return optax.huber_loss(x[0] * T.astype(x.dtype) + x[1], y).sum()


def ramp(outlier, dtype, unit=1.0, loss=absolute, start=0.0, **options):
    y = unit * np.where(T == 13, outlier, RAMP)
    return dgjax.minimize(loss, np.full(2, start, dtype), (y.astype(dtype),), **options)


@BOTH
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    ("dtype", "unit"),
    [(np.float32, unit) for unit in (1e-20, 1e-10, 1e-9, 1e9, 1e25)]
    + [(np.float64, unit) for unit in (1e-100, 1e-20, 1e-12, 1e20, 1e100)],
)
def test_a_line_in_any_unit(method, dtype, unit, start):
    result = ramp(100, dtype, unit, start=start, method=method)
    assert result.status == Status.CONVERGED and result.gap < 0.01 * result.fun
    np.testing.assert_allclose(np.asarray(result.x, float) / unit, [0.5, 3], rtol=0.01)


@pytest.mark.parametrize(("dtype", "outlier"), [(np.float32, 1e9), (np.float64, 1e20)])
def test_a_gross_outlier_is_nothing_to_rows_and_stops_a_black_box(dtype, outlier):
    residuals = lambda x, y: x[0] * T.astype(dtype) + x[1] - y
    for options in ({}, {"loss": dgjax.Composite(residuals, lambda r: abs(r).sum()), "jit": False}):
        result = ramp(outlier, dtype, **options)
        assert result.success and by_rows(result)
        np.testing.assert_allclose(result.x, [0.5, 3], rtol=1e-3)
    result = ramp(outlier, dtype, method="bundle")
    assert result.status == Status.IMPRECISE and "huge constant or outlier" in result.message


@pytest.mark.slow
def test_hubers_fit_does_not_depend_on_how_far_out_an_outlier_lies():
    near, far = (ramp(outlier, np.float32, loss=huber) for outlier in (1e3, 1e7))
    exact = units.LOSSES["Huber"].minimiser(np.c_[T, T**0], np.where(T == 13, 1e3, RAMP), 1.0)
    assert near.success and far.success
    np.testing.assert_allclose([near.x, far.x], [exact, exact], rtol=2e-3)


def test_a_curve_is_fitted_beside_a_gross_outlier():
    y = np.where(T == 13, 1e30, 5 * np.exp(-0.2 * T))
    result = dgjax.minimize(lambda x: abs(x[0] * jnp.exp(-x[1] * T) - y).sum(), np.array([3, 0.5]))
    assert result.success
    np.testing.assert_allclose(result.x, [5, 0.2], rtol=1e-6)


@pytest.mark.slow
def test_an_offset_that_leaves_pieces_no_digits_is_no_success():
    pieces = dgjax.FiniteMax(lambda x: np.float32(1e9) + np.r_[x - 3, 3 - x])
    assert dgjax.minimize(pieces, np.zeros(2, np.float32), jit=False).status == Status.IMPRECISE


@pytest.mark.parametrize("start", ["beside", "answer", "centroid"])
@pytest.mark.slow
def test_the_roundness_of_a_short_arc(start):
    angles, radii = np.radians(np.arange(20, 90, 10)), 20 + 0.004 * (-1.0) ** np.arange(7)
    points = (radii * [np.cos(angles), np.sin(angles)]).T.astype(np.float32)
    x0 = {"beside": [1, 1], "answer": [0, 0], "centroid": points.mean(0)}[start]
    roundness = dgjax.Composite(lambda c: jnp.linalg.norm(points - c, axis=1), jnp.ptp)
    result = dgjax.minimize(roundness, np.asarray(x0, np.float32))
    assert result.success and result.nfev < 200
    assert result.gap > np.spacing(np.float32(20))
    assert result.fun == pytest.approx(0.008, abs=2 * result.gap)


@pytest.mark.slow
def test_multipliers_in_float32():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 40, 5)), rng.normal(size=(50, 40))
    exact = [chebyshev_program(*data, C=np.ones((1, 5)), d=[-2]) for data in zip(A, b, strict=True)]
    result = dgjax.minimize_batch(
        lambda x, A, b: abs(A @ x - b).max(),
        np.zeros(5, np.float32),
        (A.astype(np.float32), b.astype(np.float32)),
        in_axes=(None, 0, 0),
        constraints=lambda x, A, b: x.sum() + 2,
    )
    wanted = np.array([-program.ineqlin.marginals[-1] for program in exact])
    # A vertex that is nearly degenerate has other multipliers within the gap.
    assert (
        result.success.all()
        and np.isclose(result.multipliers[:, 0], wanted, 0.01, 1e-4).mean() > 0.9
    )


@pytest.mark.slow
def test_right_answers_in_float32_converge():
    """About one run in 60 hands over, and only there can a cut blend pieces or lose its slope."""
    clouds = np.random.default_rng(0).normal(size=(30_000, 30, 3)).astype(np.float32)
    distances = dgjax.FiniteMax(lambda c, points: jnp.linalg.norm(points - c, axis=1))
    result = dgjax.minimize_batch(distances, np.zeros(3, np.float32), (clouds,), in_axes=(None, 0))
    assert result.success.mean() > 0.999
    # The smallest ball has its centre among the points that it touches.
    centres = np.einsum("km,kmi->ki", result.weights, clouds)
    errors = np.abs(centres - result.x).max(axis=1)[result.success]
    assert np.median(errors) < 0.002 and np.quantile(errors, 0.998) < 0.03
    assert errors.max() < 0.1


@BOTH
@pytest.mark.parametrize("power", [1, 2])
def test_a_value_that_vanishes_with_x_ends_at_the_origin(method, power):
    fun = dgjax.Composite(lambda x: x * np.array([1, 3, 9]), lambda r: (abs(r) ** power).sum())
    result = dgjax.minimize(fun, np.ones(3), method=method, jit=False)
    assert result.success and result.fun == 0 and result.nfev < (60 if method == "auto" else 900)


@BOTH
def test_a_minimum_far_above_the_rounding_is_no_zero(method):
    y = RAMP + 1e-11 * (T == 13)
    result = dgjax.minimize(absolute, np.zeros(2), (y,), method=method)
    assert result.fun == pytest.approx(1e-11, rel=0.1, abs=0)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.log(np.cosh(np.cumsum(x - [0.7, -1.3, 0.4]))).sum(),
        lambda x: 20 - 20 * np.exp(-np.linalg.norm(x) / 9) + np.e - np.exp(np.cos(x / 2).mean()),
    ],
    ids=["log-cosh", "Ackley"],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_gap_covers_the_rounding_of_terms_that_cancel_unseen(fun):
    x0 = np.array([2, 1, -1.5])
    results = [dgjax.minimize(fun, x0, jit=False, seed=seed) for seed in range(40)]
    successes = [result for result in results if result.success]
    assert len(successes) > 35 and all(r.fun < min(1e-11, 10 * r.gap) for r in successes)


@pytest.mark.slow
def test_a_valley_too_shallow_for_float32_is_no_success():
    t = np.linspace(0, 1, 200)
    A, b = np.vander(t, 9, increasing=True).astype(np.float32), np.sqrt(t + 0.01).astype(np.float32)
    fit = dgjax.Composite(lambda x: b - A @ x, lambda r: jnp.maximum(0.9 * r, -0.1 * r).mean())
    result = dgjax.minimize(fit, np.zeros(9, np.float32), jit=False)
    assert result.status == Status.IMPRECISE and result.fun < 1e-3


@pytest.mark.slow
def test_a_rate_is_not_searched_for_while_its_amplitude_is_zero():
    rates = []

    def misfit(x):
        rates.append(x[1])
        return x[0] * np.exp(-x[1] * T) - 5 * np.exp(-0.2 * T)

    for method in ("auto", "bundle"):
        fit = dgjax.Composite(misfit, lambda r: r @ r)
        result = dgjax.minimize(fit, np.zeros(2), method=method, jit=False)
        np.testing.assert_allclose(result.x, [5, 0.2], rtol=1e-5)
    assert np.abs(rates).max() < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "dtype"),
    [
        ("Huber", "auto", "float32"),
        ("largest", "auto", "float64"),
        ("L1", "bundle", "float32"),
        ("squares", "bundle", "float64"),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**31))
def test_no_success_is_false_in_any_units_or_with_an_outlier(name, method, dtype, seed):
    parts = [*units.PARTS][: None if method == "auto" else 2]
    plain, spoilt, *conditioned = (
        units.PARTS[part](name, method, dtype, 16, seed) for part in parts
    )
    assert not any(scores.false.any() for scores in (plain, spoilt, *conditioned))
    assert plain.success.sum() >= 14 and (method == "bundle" or spoilt.success.sum() >= 14)
