"""Convex fits in wild units, with a gross outlier, or ill-conditioned: is every success earned?

Each fit is scored in float64 against an exact solver, on the very numbers that dgjax was given.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import least_squares, linprog

import dgjax
from benchmarks.timing import highs, report

M, N, LEVEL = 40, 5, 0.8
# Units change by up to so many powers of ten, either way.
DECADES = {"float32": 12, "float64": 30}
# Beyond this, an outlier changes a robust loss by a constant alone.
_FAR = 1e3
RIGHT = 1e-3


def _pinball(A: np.ndarray, b: np.ndarray, over: float, under: float) -> np.ndarray:
    """x is the multiplier of the dual program."""
    return -linprog(-b, A_eq=A.T, b_eq=0 * A[0], bounds=(-over, under)).eqlin.marginals


def _huber(A: np.ndarray, b: np.ndarray, width: float) -> np.ndarray:
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    start, options = _pinball(A, b, 1, 1), {"loss": "huber", "f_scale": width} | tight
    return least_squares(lambda x: A @ x - b, start, lambda _: A, **options).x


class Loss(NamedTuple):
    of: Callable[[Any, Any], Any]  # the residuals, and Huber's width
    minimiser: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    degree: int
    robust: bool

    def __call__(self, x: Any, A: Any, b: Any, width: Any) -> Any:
        return self.of(A @ x - b, width)


LOSSES = {
    "largest": Loss(lambda r, _: abs(r).max(), lambda A, b, _: highs(A, b).x[:-1], 1, False),
    "L1": Loss(lambda r, _: abs(r).sum(), lambda A, b, _: _pinball(A, b, 1, 1), 1, True),
    "quantile": Loss(
        lambda r, _: jnp.maximum(LEVEL * r, (LEVEL - 1) * r).sum(),
        lambda A, b, _: _pinball(A, b, LEVEL, 1 - LEVEL),
        1,
        True,
    ),
    "Huber": Loss(lambda r, width: optax.huber_loss(r, delta=width).sum(), _huber, 2, True),
    "squares": Loss(lambda r, _: r @ r, lambda A, b, _: np.linalg.lstsq(A, b)[0], 2, False),
}


class Fits(NamedTuple):
    """In plain units. dgjax gets the columns and the targets times their units."""

    A: np.ndarray
    b: np.ndarray
    noise: np.ndarray
    columns: np.ndarray
    targets: np.ndarray

    @staticmethod
    def drawn(count: int, decades: float, seed: Any) -> "Fits":
        rng = np.random.default_rng(seed)
        A, noise = rng.normal(size=(count, M, N)), 10 ** rng.uniform(-2, 0, count)
        b = (A @ rng.normal(size=(count, N, 1)))[..., 0]
        b += noise[:, None] * rng.normal(size=(count, M))
        units = 10 ** rng.uniform(-decades, decades, (count, N + 1))
        return Fits(A, b, noise, units[:, 1:], units[:, 0])

    def with_outliers(self, decades: float, seed: Any) -> "Fits":
        rng, b = np.random.default_rng(seed), self.b.copy()
        b[:, 0] = rng.choice([-1, 1], len(b)) * 10 ** rng.uniform(1, decades, len(b))
        return self._replace(b=b)

    def uncentred(self, decades: float, seed: Any) -> "Fits":
        """An intercept, and columns whose means are up to so many powers of ten of their spread."""
        rng, A = np.random.default_rng(seed), self.A.copy()
        A[..., 0] = 1
        A[..., 1:3] += 10 ** rng.uniform(0, decades, (len(A), 1, 2))
        return self._replace(A=A, b=self.b - self.A[..., 0])

    def collinear(self, decades: float, seed: Any) -> "Fits":
        """The second column is the first plus a little of what the targets follow."""
        A, shares = (
            self.A.copy(),
            10 ** -np.random.default_rng(seed).uniform(0, decades, len(self.A)),
        )
        A[..., 1] = A[..., 0] + shares[:, None] * A[..., 1]
        return self._replace(A=A)

    def weighted(self, decades: float, seed: Any) -> "Fits":
        """Two rows are heavy."""
        weights = np.ones_like(self.b)
        weights[:, :2] = 10 ** np.random.default_rng(seed).uniform(0, decades, (len(weights), 1))
        return self._replace(A=self.A * weights[..., None], b=self.b * weights)


class Scores(NamedTuple):
    status: np.ndarray
    error: np.ndarray  # relative to the optimum, less any outlier's constant
    false: np.ndarray  # a success over 1% or ten gaps above the optimum itself
    sweeps: np.ndarray

    @property
    def success(self) -> np.ndarray:
        return self.status == dgjax.Status.CONVERGED

    def __str__(self) -> str:
        right, others = self.error <= RIGHT, Counter(self.status[~self.success].tolist())
        ends = "".join(f", {count} {dgjax.Status(code).name}" for code, count in others.items())
        return (
            f"{self.success.sum():,} of {len(right):,} succeed{ends}; {self.false.sum()} false, "
            f"{np.sum(self.success & (self.error > 0.01))} over 1% off; "
            f"{right.sum():,} right, of which {np.sum(right & self.success):,} succeed; "
            f"{np.median(self.sweeps):.0f} sweeps"
        )


def joined(parts: list[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def scores(loss: Loss, fits: Fits, method: str, dtype: str, from_answer: Any) -> Scores:
    """`from_answer` says which runs start there, and not at zero."""
    columns, targets = fits.columns[:, None], fits.targets[:, None]
    given = [
        v.astype(dtype) for v in (fits.A * columns, fits.b * targets, fits.noise * fits.targets)
    ]
    A, b, widths = given[0] / columns, given[1] / targets, given[2] / fits.targets
    b = np.clip(b, -_FAR, _FAR) if loss.robust else b
    sizes = np.ones(len(b)) if loss.robust else abs(b).max(1)
    answers = np.array(list(map(loss.minimiser, A, b / sizes[:, None], widths))) * sizes[:, None]
    units = targets / fits.columns
    x0 = np.where(np.reshape(from_answer, (-1, 1)), answers * units, 0).astype(dtype)
    result = dgjax.minimize_batch(loss.__call__, x0, tuple(given), method=method, progress=False)

    value, optimum = (
        np.asarray(jax.vmap(loss)(x, A, b, widths)) for x in (result.x / units, answers)
    )
    inliers = jax.vmap(loss)(
        answers, A, np.where(abs(b) < _FAR, b, (A @ answers[..., None])[..., 0]), widths
    )
    size = np.asarray(inliers) if loss.robust else optimum
    gaps = result.gap / fits.targets**loss.degree + 1e-13 * optimum
    error = (value - optimum) / size
    most = np.minimum(0.01 * result.fun / fits.targets**loss.degree, 10 * gaps)
    false = result.success & ~(value - optimum <= most)
    return Scores(result.status, error, false, result.nfev / (N + 1))


def _in_units(name: str, method: str, dtype: str, count: int, seed: int) -> Scores:
    fits = Fits.drawn(count, DECADES[dtype], [seed, *name.encode()])
    return scores(LOSSES[name], fits, method, dtype, np.arange(count) % 2 == 1)


def _with_outliers(name: str, method: str, dtype: str, count: int, seed: int) -> Scores:
    """As large as leaves f finite."""
    decades = (np.log10(np.finfo(dtype).max) - 6) / (1 if LOSSES[name].robust else 2)
    decades = min(decades, 100) if name != "largest" else DECADES[dtype]
    fits = Fits.drawn(count, 0, [seed, *name.encode()])
    # Half of them lie where rounding begins to tell.
    most = np.where(np.arange(count) % 4 < 2, decades, np.finfo(dtype).precision + 3)
    return scores(LOSSES[name], fits.with_outliers(most, seed), method, dtype, np.arange(count) % 2)


def _conditioned(
    change: Callable[..., Fits], name: str, method: str, dtype: str, count: int, seed: int
) -> Scores:
    """Up to where the data keep a digit or two of what tells the columns or the rows apart.

    The exact solver gets orthonormal columns, and the losses are summed in extended precision.
    """
    loss, decades = LOSSES[name], min(np.finfo(dtype).precision - 1, 11)
    fits = change(Fits.drawn(count, 0, [seed, *name.encode()]), decades, seed)
    given = [v.astype(dtype) for v in (fits.A, fits.b, fits.noise)]
    x0 = np.zeros((count, N), dtype)
    result = dgjax.minimize_batch(loss.__call__, x0, tuple(given), method=method, progress=False)
    A, b, widths = (v.astype(np.longdouble) for v in given)
    left = b - (A @ result.x.astype(np.longdouble)[..., None])[..., 0]
    whitening = np.linalg.inv(np.linalg.qr(A.astype(float), mode="r"))
    Q, left, widths = (v.astype(float) for v in (A @ whitening, left, widths))
    moves = np.array([_best_move(loss, *one) for one in zip(Q, left, widths, strict=True)])
    value, optimum = (np.asarray(jax.vmap(loss)(v, Q, left, widths)) for v in (0 * moves, moves))
    most = np.minimum(0.01 * value, 10 * result.gap + 1e-13 * optimum)
    false = result.success & ~(value - optimum <= most)
    return Scores(result.status, value / optimum - 1, false, result.nfev / (N + 1))


def _best_move(loss: Loss, Q: np.ndarray, left: np.ndarray, width: float) -> np.ndarray:
    size = abs(left).max() or 1.0
    return size * loss.minimiser(Q, left / size, width / size)


PARTS = {"units": _in_units, "outliers": _with_outliers}
PARTS |= {
    f.__name__: partial(_conditioned, f) for f in (Fits.uncentred, Fits.collinear, Fits.weighted)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.units", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    add("--methods", nargs="+", choices=["auto", "bundle"], default=["auto", "bundle"])
    add("--dtypes", nargs="+", choices=DECADES, default=list(DECADES))
    add("--count", type=int, default=250, help="fits of each loss, by each method in each dtype")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found: dict[str, list[Scores]] = {}
    for method, dtype, name, part in product(
        options.methods, options.dtypes, options.losses, options.parts
    ):
        own = PARTS[part](name, method, dtype, options.count, options.seed)
        report(f"{part}, {method}, {dtype}, {name}", str(own))
        for title in (f"{part}, {method}, {dtype}", part):
            found.setdefault(title, []).append(own)
    for title, parts in sorted(found.items()):
        report(f"**{title}**", str(joined(parts)))


if __name__ == "__main__":
    main()
