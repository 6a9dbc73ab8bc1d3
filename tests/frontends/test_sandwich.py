"""The default error bars beyond plain regression, against formulas worked in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import dgjax
from tests.frontends.test_standard_errors import ERRORS, A, B, X, absolute, hc3, squares

RNG = np.random.default_rng(1)
COUNTS = RNG.poisson(np.exp(A @ [1.0, 0.3, -0.2]))


def sandwich(slopes, curvatures, penalty=0.0):
    """Of costs with these derivatives in A @ x, and a ridge with this curvature."""
    moves = np.linalg.solve((A.T * curvatures) @ A + penalty * np.eye(3), A.T)
    scores = moves * slopes
    inflated = scores / (1 - curvatures * np.diag(A @ moves))
    return np.linalg.norm(inflated - scores.mean(axis=1, keepdims=True), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x, k: (jnp.exp(z := A @ x) - k * z).sum(), {}),
        (lambda x, k: jnp.exp(A @ x).sum() - k @ (A @ x), {}),
        (lambda x, k: (mean := jnp.exp(A @ x)).sum() - (k * jnp.log(mean)).sum(), {}),
        (lambda x, k: -jax.scipy.stats.poisson.logpmf(k, jnp.exp(A @ x)).mean(), {}),
        (
            dgjax.Composite(lambda x, k: A @ x, lambda z: (jnp.exp(z) - COUNTS * z).sum()),
            {"jit": False},
        ),
    ],
)
def test_poisson_however_it_is_spelt(fun, options):
    x = scipy.optimize.fsolve(lambda x: A.T @ (np.exp(A @ x) - COUNTS), np.zeros(3))
    expected = sandwich(np.exp(A @ x) - COUNTS, np.exp(A @ x))
    # Through a logarithm, a datum's leverage goes by its count and not by its mean.
    np.testing.assert_allclose(dgjax.standard_errors(fun, x, COUNTS, **options), expected, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda q, y: optax.sigmoid_binary_cross_entropy(q, 1.0 * (y > 1)),
        lambda q, y: jnp.log1p((q - y) ** 2),
        lambda q, y: jnp.sqrt(1 + (q - y) ** 2),
    ],
    ids=["logistic", "Cauchy", "soft L1"],
)
def test_smooth_terms(cost):
    y = B + 2 * np.cos(np.arange(60))
    loss = lambda x: cost(A @ x, y).sum()
    x = scipy.optimize.minimize(loss, X / 2, jac=jax.grad(loss)).x
    slopes, curvatures = (jax.vmap(f)(A @ x, y) for f in (jax.grad(cost), jax.hessian(cost)))
    expected = sandwich(np.array(slopes), np.array(curvatures))
    np.testing.assert_allclose(dgjax.standard_errors(loss, x), expected, rtol=0.06)


@pytest.mark.slow
def test_a_softmax_of_two_classes_is_a_logistic_fit():
    labels = (B + 2 * np.cos(np.arange(60)) > 1).astype(int)
    logs = lambda x: jax.nn.log_softmax(jnp.stack([0 * B, A @ x], axis=1))
    loss = lambda x: -(np.eye(2)[labels] * logs(x)).sum()
    x = scipy.optimize.minimize(loss, X / 2, jac=jax.grad(loss)).x
    p = scipy.special.expit(A @ x)
    expected = np.linalg.norm(np.linalg.solve((A.T * p * (1 - p)) @ A, A.T) * (p - labels), axis=1)
    np.testing.assert_allclose(dgjax.standard_errors(loss, x), expected, rtol=1e-4)


@pytest.mark.parametrize("prior", [0.0, 3.0])
def test_a_penalty_adds_to_the_curvature_and_is_no_datum(prior):
    x = np.linalg.solve(A.T @ A + 50 * np.eye(3), A.T @ B + 50 * prior)
    errors = dgjax.standard_errors(lambda x: squares(x, A, B) + 50 * ((x - prior) ** 2).sum(), x)
    np.testing.assert_allclose(errors, sandwich(A @ x - B, 1.0, 50), rtol=1e-7)


@pytest.mark.slow
def test_a_lassos_zero_has_no_error_bar():
    loss = lambda x: squares(x, A, B) + 90 * abs(x[1:]).sum()
    x = dgjax.minimize(loss, np.zeros(3)).x
    assert np.isnan(dgjax.standard_errors(loss, x)).tolist() == [False, False, True]


def test_a_complex_residual_counts_in_both_parts():
    z = RNG.normal(size=400) + 1j * RNG.normal(size=400)
    loss = lambda p: (abs(p[0] + 1j * p[1] - z) ** 2).sum()
    errors = dgjax.standard_errors(loss, np.array([z.mean().real, z.mean().imag]))
    np.testing.assert_allclose(errors, [z.real.std() / 20, z.imag.std() / 20], rtol=0.01)


@pytest.mark.parametrize("jit", [True, False])
def test_bounds_hold_their_variables(jit):
    x, expected = hc3(A[:, 2:], B - A[:, :2] @ [1.5, -1.0])
    bounds, x = ([1.5, -1.0, -9], [1.5, 9, 9]), np.r_[1.5, -1.0, x]

    def inner(x):
        assert jit or np.array_equal(x, np.clip(x, *bounds))
        return A @ x - B

    errors = dgjax.standard_errors(
        dgjax.Composite(inner, lambda r: r @ r), x, jit=jit, bounds=bounds
    )
    np.testing.assert_allclose(errors, [0, np.nan, *expected], rtol=1e-6)


@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_counts_cannot_be_told_from_weights(covariance):
    values, counts = np.arange(5.0), np.array([90, 300, 500, 300, 90])
    errors = partial(dgjax.standard_errors, x=2.0, covariance=covariance)
    for loss, args in [
        (lambda c, k: k @ (c - values) ** 2, counts),
        (lambda c: counts @ abs(c - values), ()),
    ]:
        with pytest.raises(ValueError, match=r"repeat the rows.*pass floats"):
            errors(loss, args=args)
    assert errors(lambda c, k: k @ (c - values) ** 2, args=np.minimum(counts, 1)) > 0


@pytest.mark.parametrize("covariance", ["robust", "classical"])
@pytest.mark.parametrize("off", [0, 1e-7])
def test_a_median_on_a_tie(covariance, off):
    ratings = RNG.integers(1, 6, 400).astype(float)
    loss = lambda c: abs(c - ratings).sum()
    assert np.isnan(dgjax.standard_errors(loss, 3 + off, covariance=covariance))


@pytest.mark.slow
@pytest.mark.parametrize("fun", [squares, absolute])
def test_a_variable_that_one_datum_sets(fun):
    design = np.c_[A, np.arange(60) == 7]
    x = dgjax.minimize(fun, np.zeros(4), (design, B)).x
    assert np.isfinite(dgjax.standard_errors(fun, x, (design, B))).tolist() == [1, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["callback", "loop"])
def test_residuals_that_have_no_derivative(kind):
    def residuals(x):
        if kind == "callback":
            return jax.pure_callback(lambda x: A @ x - B, B, x, vmap_method="sequential")
        halve = lambda r: (r + A @ x - B) / 2
        return jax.lax.while_loop(lambda r: abs(halve(r) - r).max() > 1e-14, halve, 0 * B)

    errors = dgjax.standard_errors(dgjax.Composite(residuals, lambda r: r @ r), X)
    np.testing.assert_allclose(errors, ERRORS, rtol=1e-5)


@pytest.mark.slow
def test_a_large_batch_needs_little_memory_beside_its_data():
    shapes = (jax.ShapeDtypeStruct((65_536, *shape), float) for shape in [(10,), (200, 10), (200,)])
    errors = jax.jit(jax.vmap(lambda x, *args: dgjax.standard_errors(absolute, x, args)))
    assert errors.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2 * 2**30
