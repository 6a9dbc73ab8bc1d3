"""The parts of `benchmarks.speed` that fit Gaussian spots, each within bounds of its own."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from scipy.optimize import least_squares

import dgjax
from benchmarks import timing
from benchmarks.timing import in_turns, report, timed, warm

_SIDE, _HUBER_DELTA = 7, 10.0
_ROWS, _COLUMNS = np.divmod(np.arange(_SIDE**2, dtype=np.float32), _SIDE)
# A fit counts as higher from this relative excess on, which is the default `tol` with some room.
_SLACK = {"float64": 1e-7, "float32": 1e-4}
# Of a batch on a GPU, so many fits are checked against SciPy.
_CHECKED = 1000


class Spots(NamedTuple):
    """The variables are the height, the row, the column, the width and the background."""

    pixels: np.ndarray
    starts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def model(x: Any) -> Any:
    height, row, column, width, background = (x[..., i, None] for i in range(5))
    distances = (_ROWS - row) ** 2 + (_COLUMNS - column) ** 2
    return height * x.__array_namespace__().exp(-distances / (2 * width**2)) + background


def loss(x: Any, pixels: Any) -> Any:
    return optax.huber_loss(model(x), pixels, delta=_HUBER_DELTA).sum()


def draw(count: int, dtype: str = "float64", hot: float = 0.02) -> Spots:
    """Photon noise, and this share of `hot` pixels. Starts and bounds are read off the pixels."""
    rng = np.random.default_rng(0)
    true = rng.uniform([100, 2, 2, 0.9, 10], [1000, 4, 4, 1.6, 50], (count, 5))
    pixels = rng.poisson(model(true)).astype(float)
    pixels += (rng.random(pixels.shape) < hot) * rng.uniform(200, 2000, pixels.shape)
    dark, bright = np.quantile(pixels, [0.2, 0.95], axis=1)
    one = np.ones(count)
    starts = np.c_[bright - dark, 3 * one, 3 * one, 1.2 * one, dark]
    lower = np.c_[0 * one, one, one, one / 2, 0 * one]
    upper = np.c_[2 * pixels.max(axis=1), 5 * one, 5 * one, 3 * one, bright]
    return Spots(*(array.astype(dtype) for array in (pixels, starts, lower, upper)))


def fit(spots: Spots) -> dgjax.Result:
    pixels, starts, *bounds = spots
    return dgjax.minimize_batch(loss, starts, (pixels,), bounds=tuple(bounds))


def by_scipy(pixels: np.ndarray, start: np.ndarray, *bounds: np.ndarray) -> float:
    options = {"bounds": bounds, "loss": "huber", "f_scale": _HUBER_DELTA}
    return float(least_squares(lambda x: model(x) - pixels, start, **options).cost)


def _loop_of_scipy(count: int, fitted: int) -> tuple[float, list[float]]:
    spots = [array[:fitted] for array in draw(count)]
    return timed(lambda: list(map(by_scipy, *spots)))


def _no_higher(x: Any, count: int, theirs: list[float], dtype: str) -> str:
    """In float64, whatever the fit was in."""
    checked = len(theirs)
    ours = jax.vmap(loss)(np.asarray(x[:checked], float), draw(count).pixels[:checked])
    ratios = np.asarray(ours) / theirs - 1
    counts = np.sum(ratios <= _SLACK[dtype]), np.sum(ratios < -1e-3)
    return f"no higher on {counts[0]:,} of {checked:,}, and over 0.1% lower on {counts[1]:,}"


def spot_fits(count: int = 10_000, rounds: int = 3) -> None:
    solve = partial(fit, draw(count))
    solve()
    peer = partial(timing.in_new_process, _loop_of_scipy, count, count)
    (ours, results), (theirs, costs) = in_turns(partial(timed, solve), peer, rounds)
    report(
        f"{count:,} bounded spot fits against a loop of `least_squares`",
        f"{theirs / ours:.1f}x ({ours:.2f} s against {theirs:.1f} s); {results.success.sum():,} "
        f"converged; {_no_higher(results.x, count, costs, 'float64')}",
    )


def spots_on_a_gpu(count: int = 1_000_000) -> None:
    """With the pixels already there."""
    if jax.default_backend() == "cpu":
        return report("spots_on_a_gpu", "skipped: JAX sees no accelerator")
    costs = _loop_of_scipy(count, _CHECKED)[1]
    for dtype in _SLACK:
        spots = draw(count, dtype)
        seconds, results = warm(partial(fit, spots._replace(pixels=jax.device_put(spots[0]))), 3)
        report(
            f"{count:,} bounded spot fits in {dtype}, on {jax.devices()[0].device_kind}",
            f"{count / seconds:,.0f} a second; {results.success.sum():,} converged; "
            + _no_higher(results.x, count, costs, dtype),
        )
