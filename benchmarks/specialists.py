"""The parts of `benchmarks.speed` that time batches against the fastest tool for each job.

The peers are DAQP for Chebyshev fits, R's quantreg for quantiles, and optimistix under `vmap` for
spots. Each gets the quickest of its settings. All use one core, so run this under `taskset -c 0`.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dgjax
from benchmarks import spots
from benchmarks.timing import in_turns, report, timed, warm, worst_residual

LEVEL = 0.2
# A peer gets as many of the fits as take it about a tenth of a second.
_PEER_ROWS = 2**17

_QUANTREG = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE); m <- as.integer(given[2]); n <- as.integer(given[3])
count <- as.integer(given[4]); tau <- as.numeric(given[5]); path <- given[1]
numbers <- readBin(path, "double", file.size(path) / 8)
if (given[6] == "bootstrap") {
  A <- matrix(numbers[1:(m * n)], m, byrow = TRUE); y <- numbers[m * n + 1:m]
  draws <- matrix(as.integer(numbers[-(1:(m * n + m))]), m)
  runs <- list(function() t(boot.rq(A, y, tau, count, "xy", U = draws)$B))
} else {
  each <- m * (n + 1)
  fits <- lapply(1:count - 1, function(k) matrix(numbers[k * each + 1:each], m, byrow = TRUE))
  fits <- lapply(fits, function(both) list(A = both[, 1:n], y = both[, n + 1]))
  runs <- lapply(list(rq.fit.fnb, rq.fit.br), function(method)
    function() sapply(fits, function(fit) method(fit$A, fit$y, tau)$coefficients))
}
x <- suppressWarnings(runs[[1]]())
seconds <- sapply(runs, function(run) system.time(suppressWarnings(run()))[["elapsed"]])
writeBin(c(min(seconds), x), path)
"""


def _pinball(r: Any) -> Any:
    return jnp.maximum(LEVEL * r, (LEVEL - 1) * r)


def quantile_loss(x: Any, A: Any, y: Any) -> Any:
    return _pinball(y - A @ x).sum()


def bootstrap_loss(x: Any, A: Any, y: Any, counts: Any) -> Any:
    return counts @ _pinball(y - A @ x)


def squares(x: Any, pixels: Any) -> Any:
    return ((spots.model(x) - pixels) ** 2).sum()


def _deviances(x: Any, pixels: Any) -> Any:
    mean = spots.model(x)
    return mean - pixels - pixels * jnp.log(mean / jnp.maximum(pixels, 1))


def poisson(x: Any, pixels: Any) -> Any:
    return _deviances(x, pixels).sum()


def by_daqp(A: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The programs are built off the clock."""
    import daqp

    count, m, n = A.shape
    rows = np.concatenate([np.concatenate([A, -A], 1), -np.ones((count, 2 * m, 1))], 2)
    upper, lower, costs = np.c_[y, -y], np.full(2 * m, -1e30), np.eye(n + 1)[n]
    kinds = np.zeros(2 * m, np.intc)

    def solve(weight: float) -> list[np.ndarray]:
        each = zip(rows, upper, strict=True)
        return [daqp.solve(None, costs, C, d, lower, kinds, eps_prox=weight)[0] for C, d in each]

    seconds, x = min((timed(partial(solve, 10.0**k)) for k in (-4, -2, 0)), key=lambda run: run[0])
    return seconds, np.array(x)[:, :n]


def _by_quantreg(
    kind: str, numbers: np.ndarray, count: int, m: int, n: int
) -> tuple[float, np.ndarray]:
    if not shutil.which("Rscript"):
        raise FileNotFoundError("R is not installed; on Debian, install r-cran-quantreg")
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "numbers"), Path(folder, "fit.R")
        numbers.astype(float).tofile(path)
        script.write_text(_QUANTREG, encoding="utf-8")
        subprocess.run(["Rscript", script, path, *map(str, (m, n, count, LEVEL, kind))], check=True)
        found = np.fromfile(path)
    return found[0], found[1:].reshape(count, n)


def by_quantreg(A: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The quicker of its interior-point and simplex methods."""
    return _by_quantreg("fits", np.concatenate([A, y[..., None]], 2), *A.shape)


def by_its_bootstrap(A: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    draws = [np.repeat(np.arange(1, len(y) + 1), row.astype(int)) for row in counts]
    return _by_quantreg("bootstrap", np.r_[A.ravel(), y, np.ravel(draws)], len(counts), *A.shape)


def _by_optimistix(residuals: Callable[..., Any]) -> Callable[..., tuple[float, Any]]:
    def one(start: Any, pixels: Any) -> Any:
        import optimistix

        solver = optimistix.LevenbergMarquardt(1e-4, 1e-4)
        return optimistix.least_squares(residuals, solver, start, pixels, throw=False).value

    @partial(jax.jit, static_argnums=0)
    def solve(width: int, *given: Any) -> Any:
        return jax.lax.map(lambda each: one(*each), given, batch_size=width)

    def quickest(*given: Any) -> tuple[float, Any]:
        return min((warm(partial(solve, w, *given), 1) for w in (16, 256)), key=lambda run: run[0])

    return quickest


def _deviance_residuals(x: Any, pixels: Any) -> Any:
    """Their squares sum to the same loss. The floor keeps the slope of the root finite."""
    return jnp.sign(spots.model(x) - pixels) * jnp.sqrt(jnp.maximum(_deviances(x, pixels), 1e-4))


class Race(NamedTuple):
    loss: Callable[..., Any]
    inputs: tuple[np.ndarray, ...]  # x0 and the args
    in_axes: tuple[int | None, ...]
    peer: str
    solve: Callable[..., tuple[float, Any]]  # the peer, on those inputs that `first` picks
    first: int = 1


def _linear(kind: str, m: int, n: int, count: int) -> Race:
    rng = np.random.default_rng(0)
    A, x0 = rng.normal(size=(count, m, n)), np.zeros(n)
    y = (A @ rng.normal(size=(count, n, 1)))[..., 0] + 0.1 * rng.normal(size=(count, m))
    if kind == "bootstrap":
        counts = rng.multinomial(m, np.ones(m) / m, count).astype(float)
        inputs, axes = (x0, A[0], y[0], counts), (None, None, None, 0)
        return Race(bootstrap_loss, inputs, axes, "quantreg", by_its_bootstrap)
    if kind == "quantile":
        return Race(quantile_loss, (x0, A, y), (None, 0, 0), "quantreg", by_quantreg)
    return Race(worst_residual, (x0, A, y), (None, 0, 0), "DAQP", by_daqp)


def _spots(loss: Callable[..., Any], residuals: Callable[..., Any], count: int) -> Race:
    pixels, starts, *_ = spots.draw(count, "float32", hot=0)
    return Race(loss, (starts, pixels), (0, 0), "optimistix", _by_optimistix(residuals), 0)


RACES: dict[str, partial[Race]] = {
    "quantile, 50 x 3": partial(_linear, "quantile", 50, 3, 16384),
    "its bootstrap, 50 x 3": partial(_linear, "bootstrap", 50, 3, 16384),
    "quantile, 200 x 10": partial(_linear, "quantile", 200, 10, 4096),
    "its bootstrap, 200 x 10": partial(_linear, "bootstrap", 200, 10, 4096),
    "Chebyshev, 200 x 10": partial(_linear, "Chebyshev", 200, 10, 4096),
    "quantile, 400 x 40": partial(_linear, "quantile", 400, 40, 256),
    "quantile, 5,000 x 10": partial(_linear, "quantile", 5000, 10, 128),
    "spots by squares": partial(_spots, squares, lambda x, y: spots.model(x) - y, 32768),
    "spots by Poisson": partial(_spots, poisson, _deviance_residuals, 32768),
}
_ON_A_GPU = dict.fromkeys(["Chebyshev, 200 x 10", "quantile, 200 x 10"], 2**16)
_ON_A_GPU |= dict.fromkeys(["spots by squares", "spots by Poisson"], 2**20)


def _ours(race: Race) -> Callable[[], dgjax.Result]:
    x0, *args = jax.device_put(race.inputs)
    options: dict[str, Any] = {"in_axes": race.in_axes, "progress": False}
    return partial(dgjax.minimize_batch, race.loss, x0, tuple(args), **options)


def against_its_specialist(name: str, rounds: int = 3) -> str:
    """The microseconds for one fit, and how much higher than the peer's 99% of our values lie."""
    with jax.enable_x64(not name.startswith("spots")):
        loss, inputs, axes, peer, solve, first = race = RACES[name]()
        ours = _ours(race)
        count = len(ours().fun)
        shown = min(count, _PEER_ROWS // inputs[-1].shape[-1])
        some = [v if axis is None else v[:shown] for v, axis in zip(inputs, axes, strict=True)]
        (seconds, result), (theirs, x) = in_turns(
            partial(timed, ours), partial(solve, *some[first:]), rounds
        )
        values = jax.vmap(loss, (0, *axes[1:]))(x, *some[1:])
    excess = np.nanquantile(result.fun[:shown] / np.asarray(values) - 1, 0.99)
    seconds, theirs = 1e6 * seconds / count, 1e6 * theirs / shown
    return (
        f"{theirs / seconds:.1f}x {peer} ({seconds:.1f} us against {theirs:.1f}); "
        f"{result.success.sum():,} of {count:,} converged, to {excess:.0e}"
    )


def _unless_missing(name: str, rounds: int) -> str:
    try:
        return against_its_specialist(name, rounds)
    except FileNotFoundError as error:
        return f"skipped: {error}"


def on_one_core(name: str) -> str:
    """In a new process, before JAX has counted the cores. Only Linux can pin it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    return _unless_missing(name, 1)


def specialists() -> None:
    for name in RACES:
        report(name, _unless_missing(name, 3))


def races_on_a_gpu() -> None:
    """With the data already there, and the results on the host."""
    if jax.default_backend() == "cpu":
        return report("races_on_a_gpu", "skipped: JAX sees no accelerator")
    for name, count in _ON_A_GPU.items():
        with jax.enable_x64(not name.startswith("spots")):
            race = RACES[name]
            seconds, result = warm(_ours(race.func(*race.args[:-1], count)), 3)
        report(
            f"{name}, on {jax.devices()[0].device_kind}",
            f"{result.success.sum():,} of {count:,} converged in {seconds:.2f} s",
        )
