"""`standard_errors` against NIST's deviations, how often its intervals cover, and its speed."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import dgjax
from benchmarks import spots
from benchmarks.suites import nist
from benchmarks.timing import report, timed

_ROWS = 400
_T = (np.arange(_ROWS) + 0.5) / _ROWS
_TRUE = np.array([1.0, 2.0])


def _pinball(r: jax.Array) -> jax.Array:
    return jnp.maximum(0.75 * r, -0.25 * r)


# The cost of y about the line q, and the quantile of the errors that it estimates.
LOSSES: dict[str, tuple[Callable[[jax.Array, jax.Array], jax.Array], float]] = {
    "squares": (lambda q, y: (y - q) ** 2, 0.5),
    "median": (lambda q, y: abs(y - q), 0.5),
    "0.75-quantile": (lambda q, y: _pinball(y - q), 0.75),
    "Huber": (partial(optax.huber_loss, delta=1.345), 0.5),
    "Poisson": (lambda q, y: jnp.exp(q) - y * q, 0.5),
}
NOISES = ("even", "growing", "survey weights", "Student's t")


def against_nist(name: str) -> float:
    """The largest relative difference of the classical errors, at the certified minimiser."""
    data = nist.read(name)

    def squares(b: jax.Array, y: jax.Array, *predictors: jax.Array) -> jax.Array:
        return jnp.sum((nist.MODELS[name](b, *predictors) - y) ** 2)

    errors = dgjax.standard_errors(squares, data.certified, data.columns, covariance="classical")
    return float(np.abs(errors / data.deviations - 1).max())


def _draw(name: str, noise: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The data and their weights. Counts get more than Poisson's noise from a random rate."""
    rng, shape, line = np.random.default_rng(0), (count, _ROWS), _TRUE[0] + _TRUE[1] * _T
    spread = 0.05 + _T**2 if noise == "growing" else 1.0
    errors = stats.t(3) if noise == "Student's t" else stats.norm()
    y = line + spread * (errors.rvs(shape, random_state=rng) - errors.ppf(LOSSES[name][1]))
    if name == "Poisson":
        rates = rng.gamma(spread**-2, spread**2, shape) if noise in NOISES[1::2] else 1
        y = rng.poisson(rates * np.exp(line), shape).astype(float)
    return y, rng.lognormal(size=shape) if noise == "survey weights" else np.ones(shape)


def _loss(name: str, x: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    return (weights * LOSSES[name][0](x[0] + x[1] * _T, y)).sum()


def coverage(name: str, noise: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For the intercept and the slope: the share of 95% intervals that hold the truth, and their
    mean width over the right one."""
    loss, data = partial(_loss, name), _draw(name, noise, count)
    x = dgjax.minimize_batch(loss, np.zeros((count, 2)), data).x
    errors = np.asarray(jax.vmap(partial(dgjax.standard_errors, loss))(x, data))
    covered = abs(x - _TRUE) <= stats.norm.ppf(0.975) * errors
    return covered.mean(axis=0), errors.mean(axis=0) / x.std(axis=0)


def _batches() -> Iterator[tuple[str, Any, Any, tuple[Any, ...]]]:
    for name in LOSSES:
        yield (
            f"{name}, 400 x 2",
            partial(_loss, name),
            np.zeros((4096, 2)),
            _draw(name, "even", 4096),
        )
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2048, 200, 10)), rng.normal(size=(2048, 200))
    for name, term in {"squares": jnp.square, "0.75-quantile": _pinball}.items():
        loss = partial(lambda term, x, A, b: term(b - A @ x).sum(), term)
        yield f"{name}, 200 x 10", loss, np.zeros((2048, 10)), data
    pixels, starts, *_ = spots.draw(16384, "float32", hot=0)
    yield "Huber spots", spots.loss, starts, (pixels,)
    yield "spots by squares", lambda x, y: ((spots.model(x) - y) ** 2).sum(), starts, (pixels,)


def share_of_the_time(loss: Any, x0: np.ndarray, data: tuple[Any, ...]) -> float:
    """That the error bars of a batch take, beside its fits."""
    x = dgjax.minimize_batch(loss, x0, data).x
    runs = (
        lambda: jax.vmap(partial(dgjax.standard_errors, loss))(x, data).block_until_ready(),
        lambda: dgjax.minimize_batch(loss, x0, data),
    )
    bars, fits = np.min([[timed(run)[0] for run in runs] for _ in range(5)], axis=0)
    return bars / fits


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    try:
        found = {name: against_nist(name) for name in nist.MODELS}
        missed = {name: f"{off:.0e}" for name, off in found.items() if not off <= 0.01}
        worst = max(off for name, off in found.items() if name not in missed)
        report("NIST", f"{len(found) - len(missed)} within {worst:.0e}; beyond 1%: {missed}")
    except FileNotFoundError as error:
        report("NIST", f"skipped: {error}")
    for name, noise in product(LOSSES, NOISES):
        shares, widths = coverage(name, noise, 4000)
        report(f"{name}, {noise}", f"cover {shares.min():.1%}, {widths.max():.2f} times as wide")
    for title, *batch in _batches():
        report(title, f"{share_of_the_time(*batch):.2f} of the fits' time")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
