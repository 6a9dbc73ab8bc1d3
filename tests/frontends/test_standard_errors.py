import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dgjax
from benchmarks import error_bars
from benchmarks.suites import nist
from tests.common import no_compilation

RNG = np.random.default_rng(0)
A = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
B = A @ [1.0, -2.0, 0.5] + RNG.standard_t(4, 60)
PRESENT = np.arange(60) % 4 > 0


def classical(A, b):
    """The least-squares fit and its classical standard errors."""
    units = np.linalg.norm(A, axis=0)
    x, (squares,), *_ = np.linalg.lstsq(A / units, b)
    variances = np.diag(np.linalg.inv((A / units).T @ (A / units)))
    return x / units, np.sqrt(squares / (len(b) - len(x)) * variances) / units


def hc3(A, b, weights=1.0):
    """The same with MacKinnon and White's errors."""
    A, b = (A.T * weights**0.5).T, b * weights**0.5
    moves = np.linalg.pinv(A)
    x = moves @ b
    return x, np.linalg.norm(moves * (A @ x - b) / (1 - np.diag(A @ moves)), axis=1)


X, ERRORS = hc3(A, B)
FORMULAS = pytest.mark.parametrize("covariance", ["robust", "classical"])


def squares(x, A, b):
    return jnp.nansum((A @ x - b) ** 2)


def absolute(x, A, b):
    return jnp.nansum(abs(A @ x - b))


@pytest.mark.parametrize(
    "fun",
    [
        squares,
        lambda x, A, b: jnp.linalg.norm(b - A @ x),
        lambda x, A, b: optax.huber_loss(A @ x, b, delta=1e3).mean() + 7,
        dgjax.Composite(lambda x, A, b: A @ x - b, lambda r: r @ r),
    ],
)
@FORMULAS
def test_squares_get_the_textbook_errors(fun, covariance):
    errors = dgjax.standard_errors(fun, X, (A, B), covariance=covariance)
    expected = ERRORS if covariance == "robust" else classical(A, B)[1]
    np.testing.assert_allclose(errors, expected, rtol=1e-7)


@given(
    st.sampled_from([np.float32, np.float64]),
    st.lists(st.integers(-7, 7), min_size=4, max_size=4),
    st.sampled_from([0.0, 1e-13, 1.0]),
)
def test_units_do_not_matter_nor_does_a_variable_near_zero(dtype, powers, share):
    *columns, unit = 10.0 ** np.array(powers)
    x, b = X * [1, share, 1], B - (1 - share) * X[1] * A[:, 1]
    x, design, b = (v.astype(dtype) for v in (x * unit / columns, A * columns, b * unit))
    errors = dgjax.standard_errors(squares, x, (design, b))
    assert errors.dtype == dtype
    np.testing.assert_allclose(errors, ERRORS * unit / columns, rtol=2e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, b, _: jnp.nanmean((A @ x - b) ** 2),
        lambda x, b, mask: ((A @ x - b) ** 2).sum(where=mask),
        lambda x, b, mask: (jnp.where(mask, A @ x - b, 0) ** 2).sum(),
        dgjax.Composite(lambda x, b, _: A @ x - b, lambda r: jnp.nansum(r**2)),
        dgjax.Composite(lambda x, b, m: (A @ x - b, m), lambda v: (v[0] ** 2).sum(where=v[1])),
    ],
)
@pytest.mark.slow
def test_masked_rows_do_not_count(fun):
    x, expected = hc3(A[PRESENT], B[PRESENT])
    errors = dgjax.standard_errors(fun, x, (np.where(PRESENT, B, np.nan), PRESENT))
    np.testing.assert_allclose(errors, expected, rtol=1e-7)


@FORMULAS
def test_weighted_squares(covariance):
    weights, formula = np.linspace(0.1, 9, 60), hc3 if covariance == "robust" else classical
    x, expected = formula(A * weights[:, None] ** 0.5, B * weights**0.5)
    errors = dgjax.standard_errors(lambda x: weights @ (A @ x - B) ** 2, x, covariance=covariance)
    np.testing.assert_allclose(errors, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "at", "variance"),
    [
        (lambda r, _: abs(r), 0.0, np.pi / 2),
        (lambda r, tau: jnp.maximum(tau * r, (tau - 1) * r), 0.75, 3 / 16 / 0.31778**2),
        (lambda r, tau: r * (tau - (r < 0)), 0.75, 3 / 16 / 0.31778**2),
        (lambda r, tau: abs(r) / 2 + (tau - 0.5) * r, 0.75, 3 / 16 / 0.31778**2),
        (lambda r, tau: tau * jax.nn.relu(r) + (1 - tau) * jax.nn.relu(-r), 0.75, 1.8567),
        (lambda r, _: optax.huber_loss(r, delta=1.345), 0.0, 1 / 0.95),
        (lambda r, delta: optax.huber_loss(r, delta=delta + 1.345), 0.0, 1 / 0.95),
    ],
)
@pytest.mark.slow
@FORMULAS
def test_a_location_has_its_textbook_variance_under_normal_errors(term, at, variance, covariance):
    y = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    loss = lambda c, y, at: term(y - c, at).sum()
    error = dgjax.standard_errors(
        loss, np.quantile(y, at or 0.5), (y, np.array(at)), covariance=covariance
    )
    assert error == pytest.approx((variance / len(y)) ** 0.5, rel=0.015)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_the_data_do_not_determine_is_infinite(dtype):
    twice = np.c_[A, 3 * A[:, 2], 0 * B].astype(dtype)
    errors = dgjax.standard_errors(squares, np.r_[X, 0, 5].astype(dtype), (twice, B.astype(dtype)))
    np.testing.assert_allclose(errors, [*ERRORS[:2], np.inf, np.inf, np.inf], rtol=1e-3)


@pytest.mark.parametrize("fun", [squares, absolute])
@pytest.mark.slow
def test_too_few_data_in_a_batch_under_jit(fun):
    counts = np.array([60, 3, 2, 0])
    b = np.where(np.arange(60) < counts[:, None], B, np.nan)
    x = np.array([X, *(np.linalg.lstsq(A[:k], B[:k])[0] for k in counts[1:])])
    errors = jax.jit(jax.vmap(lambda x, b: dgjax.standard_errors(fun, x, (A, b))))(x, b)
    assert np.all(abs(np.log(errors[0] / ERRORS)) < 1) and np.all(errors[1:] == np.inf)


@pytest.mark.slow
def test_a_narrow_peak_far_from_the_origin_in_float32():
    t, true = np.linspace(495, 505, 60), {"at": 500.3, "height": 9.0, "width": 1.2}
    peak = lambda p, t: p["height"] * jnp.exp(-(((t - p["at"]) / p["width"]) ** 2))
    y = np.asarray(peak(true, t)) + 0.1 * (B - A @ X)
    slopes = np.array(jax.tree.leaves(jax.jacfwd(peak)(true, t)))
    expected = np.diag(np.linalg.inv(slopes @ slopes.T)) * np.sum((peak(true, t) - y) ** 2) / 57
    x, *args = jax.tree.map(np.float32, (true, t, y))
    loss = lambda p, t, y: ((peak(p, t) - y) ** 2).sum()
    errors = dgjax.standard_errors(loss, x, tuple(args), covariance="classical")
    np.testing.assert_allclose(jax.tree.leaves(errors), expected**0.5, rtol=0.01)


@pytest.mark.slow
def test_a_batch_and_its_error_bars_lower_for_cuda_in_exact_float32():
    def fit(x0, b, upper):
        design = A.astype(np.float32)
        loss = lambda x, b: absolute(x, design, b)
        x = dgjax.minimize_batch(loss, x0, b, bounds=(None, upper), schedule="vmap").x
        return jax.vmap(partial(dgjax.standard_errors, loss))(x, b)

    inputs = (np.ones((2, size), np.float32) for size in (3, 60, 3))
    text = jax.export.export(jax.jit(fit), platforms=["cuda"])(*inputs).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line and "f64" not in line for line in products)


def test_labels_aux_and_new_data_without_compiling():
    fun, x = lambda x, b: (squares(jnp.array(x.tolist()), A, b), 1), pd.Series(X, list("abc"))
    dgjax.standard_errors(fun, 2 * x, 2 * B, has_aux=True)
    with no_compilation():
        errors = dgjax.standard_errors(fun, x, B, has_aux=True)
    pd.testing.assert_series_equal(errors, pd.Series(ERRORS, x.index))


@pytest.mark.slow
@pytest.mark.usefixtures("default_precision")
def test_a_simulator_outside_jax_keeps_its_float64():
    fun = dgjax.Composite(lambda x, b: np.asarray(A @ x - b), lambda r: r @ r)
    np.testing.assert_allclose(dgjax.standard_errors(fun, X, B, jit=False), ERRORS, rtol=1e-7)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: abs(A @ x - B).max(),
        dgjax.FiniteMax(lambda x: A @ x - B),
        lambda x: -squares(x, A, B),
        dgjax.Composite(lambda x: A @ x - B, jnp.ptp),
        lambda x: jnp.exp(A @ x).sum() - (A.T @ B) @ x,
    ],
)
def test_what_is_no_sum_over_data_is_sent_to_the_bootstrap(fun):
    with pytest.raises(ValueError, match="bootstrap"):
        dgjax.standard_errors(fun, X)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: squares(x, A, B) + abs(x).sum(),
        lambda x: squares(x, A, B) + x @ x,
        lambda x: (abs(A @ x * 1j - B) ** 2).sum(),
        lambda x: squares(x, A, B) + x.sum(),
        lambda x: jnp.log1p((A @ x - B) ** 2).sum(),
        lambda x: jax.nn.relu(A @ x - B).sum(),
        lambda x: jax.nn.relu(abs(A @ x - B) - 0.1).sum(),
    ],
)
def test_the_classical_formula_refuses_what_it_does_not_fit(fun):
    with pytest.raises(ValueError, match=r"classical.*bootstrap"):
        dgjax.standard_errors(fun, X, covariance="classical")


@pytest.mark.slow
def test_strict_promotion_changes_nothing():
    huber = lambda x: optax.huber_loss(A @ x, B).sum()
    with jax.numpy_dtype_promotion("strict"):
        strict = dgjax.standard_errors(huber, X)
    np.testing.assert_allclose(strict, dgjax.standard_errors(huber, X), rtol=1e-6)


def test_a_result_is_not_taken_for_x():
    result = dgjax.minimize(lambda x: x @ x, [1.0], jit=False, max_evals=1)
    with pytest.raises(TypeError, match=r"result\.x"):
        dgjax.standard_errors(squares, result, (A, B))


@pytest.mark.slow
def test_what_cannot_raise_is_nan():
    concave = lambda x: -squares(x, A, B)
    assert np.isnan(jax.jit(partial(dgjax.standard_errors, concave))(X)).all()
    assert np.isnan(dgjax.standard_errors(squares, X * np.nan, (A, B))).all()
    spoilt = lambda x: ((A @ x - np.where(PRESENT, B, np.nan)) ** 2).sum()
    assert np.isnan(dgjax.standard_errors(spoilt, X)).all()


@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "MGH10", "Nelson"])
@pytest.mark.slow
def test_certified_deviations(name):
    try:
        nist.read(name)
    except FileNotFoundError:
        pytest.skip("needs NIST's data")
    assert error_bars.against_nist(name) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", error_bars.LOSSES)
def test_intervals_cover(name):
    for noise in error_bars.NOISES:
        shares, widths = error_bars.coverage(name, noise, 3001)
        assert np.all(shares > 0.92) and np.all(widths < 1.3)
