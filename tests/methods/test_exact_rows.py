"""The row method on exact Jacobians: its answers, its counts, and what it compiles."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import dgjax
from tests.common import (
    by_rows,
    by_usual_path,
    chebyshev_data,
    chebyshev_optimum,
    least_pinball,
    traced_rounds,
    worst_residual,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 4))
TRUTH = np.array([0.5, -0.4, 0.3, 0.0])
LABELS = 1.0 * (X @ (3 * TRUTH) + RNG.logistic(size=200) > 0)
COUNTS = RNG.poisson(np.exp(X @ TRUTH))
CLASSES = np.argmax(X[:, :3] + RNG.gumbel(size=(200, 3)), 1)
TARGETS = X @ TRUTH + 0.1 * RNG.standard_t(1.5, 200)


def _tukey(r):
    return jnp.where(abs(r) < 1, 1 - (1 - r**2) ** 3, 1)


SMOOTH = {
    "logistic": lambda x: optax.sigmoid_binary_cross_entropy(X @ x, LABELS).sum(),
    "Poisson": lambda x: (jnp.exp(X @ x) - COUNTS * (X @ x)).sum(),
    "softmax": lambda x: optax.softmax_cross_entropy_with_integer_labels(
        X[:, :3] * x[:3] + x[3] * X[:, 1:], CLASSES
    ).sum(),
    "soft L1": lambda x: jnp.sqrt(1 + (10 * (X @ x - TARGETS)) ** 2).sum(),
    "Cauchy": lambda x: jnp.log1p((5 * (X @ x - TARGETS)) ** 2).sum(),
    "Tukey": lambda x: _tukey(X @ x - TARGETS).sum(),
}


def pinball(x, A, b):
    return jnp.maximum(0.7 * (A @ x - b), -0.3 * (A @ x - b)).sum()


@pytest.mark.parametrize(
    ("loss", "optimum"),
    [(worst_residual, chebyshev_optimum), (pinball, lambda A, b: least_pinball(A, b, 0.7, 0.3))],
    ids=["Chebyshev", "quantile"],
)
@given(seed=st.integers(0, 1000), power=st.integers(-6, 6), size=st.integers(-9, 9))
def test_affine_rows_take_one_jacobian_in_any_units(loss, optimum, seed, power, size):
    (A, b), units = chebyshev_data(seed), 10.0 ** (power * np.array([-1, 0, 1]))
    result = dgjax.minimize(loss, np.zeros(3), (10.0**size * A / units, 10.0**size * b))
    least = 10.0**size * optimum(A, b)
    assert result.success and by_usual_path(result) and (result.njev, result.nfev) == (1, 2)
    assert -1e-11 * least <= result.fun - least <= max(2 * result.gap, 1e-11 * least) < 1e-7 * least


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0, 5], ids=["alone", "beside kinks"])
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_terms_end_where_scipy_does(name, penalty):
    """SciPy gets the positive and the negative part of x, which makes the penalty smooth."""
    smooth, x0 = SMOOTH[name], TRUTH + 0.1
    loss = (lambda x: smooth(x) + penalty * abs(x).sum()) if penalty else smooth
    split = jax.jit(jax.value_and_grad(lambda z: smooth(z[:4] - z[4:]) + penalty * z.sum()))
    start, tight = np.maximum(np.r_[x0, -x0], 0), {"ftol": 1e-15, "gtol": 1e-10}
    peer = scipy.optimize.minimize(split, start, jac=True, bounds=[(0, None)] * 8, options=tight)
    result = dgjax.minimize(loss, x0)
    assert result.success and by_rows(result) and 0 < result.njev < result.nfev <= 20
    assert result.fun == pytest.approx(peer.fun, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("total", [jnp.mean, jnp.max])
def test_separable_classes_end_promptly_without_a_minimum(dtype, total):
    A, labels = X.astype(dtype), (X @ TRUTH > 0).astype(dtype)
    loss = lambda x: total(optax.sigmoid_binary_cross_entropy(A @ x, labels))
    result = dgjax.minimize(loss, np.zeros(4, dtype))
    assert result.status == dgjax.Status.UNBOUNDED and result.nfev < 60 and result.fun < 1e-3


@pytest.mark.slow
def test_the_tail_of_a_far_start_is_not_taken_for_that():
    result = dgjax.minimize(lambda x: (jnp.exp(50 - x) + x).sum(), np.zeros(2))
    assert result.success and result.fun == pytest.approx(102)


@pytest.mark.slow
def test_pieces_that_tie_by_rounding_at_the_start_are_no_minimum():
    slopes = np.random.default_rng(0).normal(size=(50, 4, 3))
    start = np.array([0.3, -0.7, 1.1])
    pieces = dgjax.FiniteMax(lambda x, S: S @ x - (S * start).sum(1) + 1)
    result = dgjax.minimize_batch(pieces, start, (slopes,), in_axes=(None, 0), bounds=(-2, 2))
    box = [(-2, 2)] * 3 + [(None, None)]
    programs = ((np.eye(4)[3], np.c_[S, -np.ones(4)], S @ start - 1) for S in slopes)
    least = [scipy.optimize.linprog(*program, bounds=box).fun for program in programs]
    assert result.success.all()
    np.testing.assert_allclose(result.fun, least, atol=1e-6)


def test_under_a_trace_an_affine_fit_holds_no_black_box_method(monkeypatch):
    monkeypatch.setattr(dgjax.Bundle, "step", None)
    A, b = chebyshev_data(0, 2, 11)
    traced = jax.make_jaxpr(lambda b: dgjax.minimize(worst_residual, np.zeros(2), (A, b)).x)(b)
    assert traced.out_avals[0].shape == (2,)


@pytest.mark.slow
def test_the_usual_path_lowers_for_cuda_without_cusolver(monkeypatch):
    rounds, fits = traced_rounds(monkeypatch), (chebyshev_data(seed, 10, 200) for seed in range(4))
    data = tuple(map(np.array, zip(*fits, strict=True)))
    dgjax.minimize_batch(worst_residual, np.zeros(10), data, in_axes=(None, 0, 0), schedule="vmap")
    texts = [own.lower(lowering_platforms=("cuda",)).as_text() for own in rounds]
    assert texts and not any(re.search("custom_call @cu", text) for text in texts)
