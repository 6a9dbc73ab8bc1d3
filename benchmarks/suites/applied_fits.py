"""Applied problems that fit a model to data: curves, unscaled real data and far starts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from benchmarks.suites.applied_forms import (
    Function,
    Recipe,
    both_signs,
    l1,
    linear,
    minimax,
    plus_smooth,
    positive_parts,
    sum_of_maxima,
)

POINTS = 41
NOISE = 0.02  # of the curve's range
OUTLIER_SPACING = 8
OUTLIER_SIZE = 10  # times the noise


def _decay(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * t) + x[2]


def _two_decays(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t)


def _rational_1_3(x: Array, t: Array) -> Array:
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3)


def _rational_2_2(x: Array, t: Array) -> Array:
    return (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2)


def _saturation(x: Array, t: Array) -> Array:
    return x[0] * t / (x[1] + t)


def _peak(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2)) + x[3]


def _growth(x: Array, t: Array) -> Array:
    return x[0] / (1 + jnp.exp(-x[1] * (t - x[2])))


def _ringing(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4]


def _distances(x: Array, points: Array) -> Array:
    return jnp.linalg.norm(points - x, axis=1)


def _off_circle(x: Array, points: Array) -> Array:
    return _distances(x[:2], points) - x[2]


def _measure(
    model: Function, truth: list[float], end: float, seed: int, outliers: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, end, POINTS)
    curve = np.asarray(model(np.array(truth), t))
    noise = NOISE * np.ptp(curve) * np.random.default_rng(seed).standard_normal(POINTS)
    if outliers:
        noise[OUTLIER_SPACING - 1 :: OUTLIER_SPACING] *= OUTLIER_SIZE
    return t, curve + noise


def minimax_fits() -> list[Recipe]:
    """Return worst-case curve fits and function approximations."""
    t, unit = np.linspace(-1, 1, 21), np.linspace(0, 1, POINTS)
    angles = np.linspace(0, 5, POINTS)
    radii = 12 + 0.05 * np.random.default_rng(0).standard_normal((POINTS, 1))
    ring = [3, -2] + radii * np.column_stack([np.cos(angles), np.sin(angles)])
    fits = [
        ("decay", _decay, [1, 1, 0], _measure(_decay, [3, 0.7, 0.5], 6, 1)),
        ("rational_exp", _rational_1_3, [0.5, 0, 0, 0, 0], (t, np.exp(t))),
        ("exponential_sum", _two_decays, [1, 0.5, 1, 2], (9 * unit, 1 / (1 + 9 * unit))),
        ("saturation", _saturation, [100, 0.2], _measure(_saturation, [210, 0.06], 1.1, 2)),
        ("peak", _peak, [3, 4, 2, 0], _measure(_peak, [5, 4.5, 1.2, 1], 10, 3)),
        ("rational_sqrt", _rational_2_2, [0, 1, 0, 1, 0], (unit, np.sqrt(unit + 0.01))),
        ("roundness", _off_circle, [0, 0, 10], (ring, np.zeros(POINTS))),
    ]
    monomials = (np.vander(unit, 8), np.abs(unit - 0.4))
    return [
        *(Recipe(f"minimax/{name}", minimax(model), x0, data) for name, model, x0, data in fits),
        _linear_fit("minimax/monomials", minimax, monomials),
    ]


def l1_fits() -> list[Recipe]:
    """Return least-absolute-deviation curve fits to data with outliers."""
    fits = [  # name, model, start, true parameters, end of the interval
        ("decay", _decay, [50, 0.1, 0], [120, 0.03, 15], 150),
        ("two_decays", _two_decays, [1, 2, 1, 0.1], [4, 3, 2, 0.3], 6),
        ("saturation", _saturation, [1, 100], [2.5, 340], 2000),
        ("growth", _growth, [500, 0.1, 30], [900, 0.25, 22], 50),
        ("ringing", _ringing, [1, 0.5, 2.7, 0, 0], [2, 0.4, 3, 0.5, 0.2], 6),
        ("rational", _rational_2_2, [1, 0, 1, 0, 1], [1, -2, 3, -0.5, 2], 3),
    ]
    return [
        Recipe(f"l1/{name}", l1(model), x0, _measure(model, truth, end, seed, outliers=True))
        for seed, (name, model, x0, truth, end) in enumerate(fits)
    ]


def _linear_fit(name: str, norm: Function, data: tuple[np.ndarray, np.ndarray]) -> Recipe:
    return Recipe(name, norm(linear), np.zeros(data[0].shape[1]), data, convex=True, linear=True)


def _with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([features, np.ones(len(features))])


def _upper_decile(x: Array, features: Array, y: Array) -> Array:
    errors = y - features @ x
    return jnp.stack([0.9 * errors, -0.1 * errors], axis=1)


def _lasso(x: Array, features: Array, y: Array) -> Array:
    return plus_smooth(jnp.mean((features @ x - y) ** 2) / 2, 10 * both_signs(x[:-1]))


def _svm(x: Array, features: Array, labels: Array) -> Array:
    return plus_smooth(jnp.sum(x[:-1] ** 2) / 2, positive_parts(1 - labels * (features @ x)))


def unscaled_fits() -> list[Recipe]:
    """Return linear models of real data in its own units, with an intercept."""
    patients, progression = datasets.load_diabetes(return_X_y=True, scaled=False)
    wines, cultivar = datasets.load_wine(return_X_y=True)
    cells = datasets.load_breast_cancer().data
    diabetes = (_with_intercept(patients), progression)
    alcohol = (_with_intercept(wines[:, 1:]), wines[:, 0])
    cultivars = (_with_intercept(wines), np.where(cultivar == 1, 1, -1))
    worst_radius = (_with_intercept(cells[:, :10]), cells[:, 20])
    quantile = sum_of_maxima(_upper_decile)
    return [
        _linear_fit("unscaled/diabetes_minimax", minimax, diabetes),
        _linear_fit("unscaled/diabetes_l1", l1, diabetes),
        _linear_fit("unscaled/wine_minimax", minimax, alcohol),
        Recipe("unscaled/cancer_quantile", quantile, np.zeros(11), worst_radius, True, True),
        Recipe("unscaled/wine_svm", sum_of_maxima(_svm), np.zeros(14), cultivars, True),
        Recipe("unscaled/diabetes_lasso", sum_of_maxima(_lasso), np.zeros(11), diabetes, True),
    ]


def far_starts() -> list[Recipe]:
    """Return problems whose solution is thousands of the data's own lengths from the start."""
    rng = np.random.default_rng(0)
    cloud = (rng.standard_normal((30, 6)), np.zeros(30))
    features = rng.standard_normal((60, 8))
    targets = features @ (1e4 * rng.standard_normal(8)) + rng.standard_normal(60)
    far = 3e3 * rng.standard_normal(6)
    return [
        Recipe("far/enclosing_ball", minimax(_distances), far, cloud, convex=True),
        _linear_fit("far/large_coefficients", minimax, (features, targets)),
        Recipe("far/geometric_median", l1(_distances), far, cloud, convex=True),
    ]
