"""`standard_errors` against NIST's certified deviations, and how often its intervals cover."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import dgjax
from benchmarks.suites import nist
from benchmarks.timing import report

_ROWS = 200
# Each with the quantile of the errors that it estimates.
LOSSES: dict[str, tuple[Callable[[jax.Array], jax.Array], float]] = {
    "L1": (jnp.abs, 0.5),
    "Huber": (partial(optax.huber_loss, delta=1.345), 0.5),
    "0.75-quantile": (lambda r: jnp.maximum(0.75 * r, -0.25 * r), 0.75),
}
ERRORS = {
    "normal": stats.norm(),
    "t with 3 degrees": stats.t(3),
    "Cauchy": stats.cauchy(),
    "Laplace": stats.laplace(),
}


def against_nist(name: str) -> float:
    """The largest relative difference, at the certified minimiser."""
    data = nist.read(name)

    def squares(b: jax.Array, y: jax.Array, *predictors: jax.Array) -> jax.Array:
        return jnp.sum((nist.MODELS[name](b, *predictors) - y) ** 2)

    errors = dgjax.standard_errors(squares, data.certified, data.columns)
    return float(np.abs(errors / data.deviations - 1).max())


def coverage(name: str, errors: Any, n: int, count: int) -> np.ndarray:
    """The share of 95% intervals that hold the truth, for the intercept and for each slope."""
    (term, level), rng = LOSSES[name], np.random.default_rng(0)
    A = np.concatenate([np.ones((count, _ROWS, 1)), rng.normal(size=(count, _ROWS, n - 1))], 2)
    true = np.arange(1.0, n + 1)
    b = A @ true + errors.rvs((count, _ROWS), random_state=rng) - errors.ppf(level)

    def loss(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return term(b - A @ x).sum()

    x = dgjax.minimize_batch(loss, np.zeros((count, n)), (A, b)).x
    deviations = jax.vmap(partial(dgjax.standard_errors, loss))(x, (A, b))
    return np.mean(abs(x - true) <= stats.norm.ppf(0.975) * np.asarray(deviations), axis=0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    try:
        found = {name: against_nist(name) for name in nist.MODELS}
        missed = {name: f"{off:.0e}" for name, off in found.items() if not off <= 0.01}
        worst = max(off for name, off in found.items() if name not in missed)
        report("NIST", f"{len(found) - len(missed)} within {worst:.0e}; beyond 1%: {missed}")
    except FileNotFoundError as error:
        report("NIST", f"skipped: {error}")
    for name in LOSSES:
        for title, errors in ERRORS.items():
            shares = np.concatenate([coverage(name, errors, n, 4000) for n in (2, 6)])
            report(f"{name}, {title}", f"{shares.min():.1%} to {shares.max():.1%}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
