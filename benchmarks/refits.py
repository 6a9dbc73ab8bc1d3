"""The parts of `benchmarks.speed` that solve a problem again, or beside a troublesome one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import dgjax
from benchmarks import spots, timing
from benchmarks.timing import fits, in_turns, pinball, report, timed

_TIMES = np.linspace(0, 4, 50)
_WINDOW, _SLIDE = 250, 5
_SCENARIOS, _ASSETS, _WORST, _TURNOVER = 250, 8, 25, 0.02


def quantile(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return pinball(b - A @ x)


def _squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2)


def _decay(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.abs(x[0] * jnp.exp(-x[1] * _TIMES) + x[2] - y).sum()


def _to_refit(count: int) -> dict[str, tuple[Callable[..., Any], Any, tuple[Any, ...], Any]]:
    """The loss, cold starts, args and bounds. The last of the args is what will change."""
    rng, drawn = np.random.default_rng(0), spots.draw(count)
    height, rate, level = rng.uniform([2, 0.5, 0], [10, 3, 2], (count, 3)).T[..., None]
    y = height * np.exp(-rate * _TIMES) + level + 0.1 * rng.standard_t(3, (count, len(_TIMES)))
    linear = np.zeros((count, 10)), fits(count, 10, 200), None
    return {
        "spots, Huber": (spots.loss, drawn.starts, (drawn.pixels,), drawn[2:]),
        "decays, L1": (_decay, np.ones((count, 3)), (y,), None),
        "linear, quantile": (quantile, *linear),
        "linear, Chebyshev": (timing.worst_residual, *linear),
        "linear, squares": (_squares, *linear),
    }


def sliding_windows(windows: int) -> tuple[np.ndarray, np.ndarray]:
    """Windows that slide over one regression."""
    rng, length = np.random.default_rng(0), _WINDOW + _SLIDE * windows
    A = np.c_[np.ones(length), rng.standard_normal((length, 5))]
    b = A @ rng.standard_normal(6) + rng.standard_t(4, length)
    rows = _SLIDE * np.arange(windows)[:, None] + np.arange(_WINDOW)
    return A[rows], b[rows]


def _report_refit(title: str, solve: Callable[..., dgjax.Result], cold: Any, near: Any) -> None:
    results = solve(cold), solve(near)
    cold, near = (result.nfev.mean() for result in results)
    solved = " and ".join(str(result.success.sum()) for result in results)
    report(title, f"{near / cold:.2f}x the evaluations ({near:.0f} against {cold:.0f}); {solved}")


def warm_starts(count: int = 100, methods: tuple[str, ...] = ("auto", "bundle")) -> None:
    """From the answer before each datum changed by about 1%, against a cold start."""
    for method in methods:
        for name, (loss, starts, args, bounds) in _to_refit(count).items():
            solve = partial(dgjax.minimize_batch, loss, bounds=bounds, method=method)
            noise = np.random.default_rng(1).standard_normal(args[-1].shape)
            again = partial(solve, args=(*args[:-1], args[-1] * (1 + 0.01 * noise)))
            _report_refit(f"refit: {name}, {method}", again, starts, solve(starts, args).x)
        A, b = sliding_windows(count + 1)
        solve, zeros = partial(dgjax.minimize_batch, quantile, method=method), np.zeros((count, 6))
        before, again = solve(zeros, (A[:-1], b[:-1])), partial(solve, args=(A[1:], b[1:]))
        _report_refit(f"refit: a sliding window, {method}", again, zeros, before.x)


def troubled(x: jax.Array, A: jax.Array, b: jax.Array, noise: jax.Array, _: Any) -> jax.Array:
    """The noise is a hash of the model's last bits, like that of a simulation with a fixed seed."""
    model = A @ x
    hashed = jax.lax.bitcast_convert_type(model, jnp.int64) * 0x1E3779B97F4A7C15
    return jnp.abs(model - b + noise * (hashed / 2.0**63)).sum()


def _in_a_slab(x: jax.Array, *args: jax.Array) -> jax.Array:
    return jnp.stack([x.sum() - args[-1], -x.sum() - args[-1]])


def bad_problems(count: int = 1000, methods: tuple[str, ...] = ("auto", "bundle")) -> None:
    A, b = fits(count, 10, 200)
    sound = A, b, np.zeros(count), np.ones(count)
    spoilt = [array.copy() for array in sound]
    places = np.array([1, 2, 3]) * count // 4
    spoilt[3][places[0]], spoilt[2][places[1]], spoilt[1][places[2], 7] = -1, 0.01, np.nan
    for method in methods:
        options = {"in_axes": (None, 0, 0, 0, 0), "constraints": _in_a_slab, "method": method}
        solve = partial(dgjax.minimize_batch, troubled, np.zeros(10), **options)
        timers = [partial(timed, partial(solve, tuple(args))) for args in (spoilt, sound)]
        (without, _), (first, _) = timers[1](), timers[0]()
        (ours, results), (usual, _) = in_turns(*timers)
        endings = [f"{dgjax.Status(results.status[i]).name} {results.nfev[i]:,}" for i in places]
        report(
            f"an infeasible, a noisy and a NaN problem among {count:,}, {method}",
            f"{ours / usual:.2f}x the time ({ours:.2f} s against {usual:.2f} s); evaluations: "
            f"{', '.join(endings)}, the rest {np.median(results.nfev):.0f}; they compile "
            f"{first - ours:.1f} s beyond the batch's {without - usual:.1f} s",
        )


def cvar(weights: jax.Array, returns: jax.Array, *_: Any) -> jax.Array:
    return jax.lax.top_k(-returns @ weights, _WORST)[0].mean()


def _with_turnover(weights: jax.Array, returns: jax.Array, _: Any) -> jax.Array:
    return cvar(weights, returns) + _TURNOVER * jnp.abs(weights - 1 / _ASSETS).sum()


PORTFOLIO: dict[str, Any] = {
    "bounds": (0, 1),
    "constraints": lambda weights, returns, floor: floor - returns.mean(0) @ weights,
    "equalities": lambda weights, *_: weights.sum() - 1,
}


def frontier(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The returns in each scenario, and floors for their mean."""
    rng, risks = np.random.default_rng(0), np.linspace(0.01, 0.05, _ASSETS)
    returns = risks * (0.2 + rng.standard_t(4, (_SCENARIOS, _ASSETS)))
    return returns, np.linspace(*np.quantile(returns.mean(0), [0.2, 0.95]), count)


def _cvar_program(turnover: float, returns: np.ndarray, floor: float) -> float:
    """Rockafellar and Uryasev's, in the weights, a level, the excesses and any trades."""
    (m, n), eye, ones = returns.shape, sparse.eye_array, np.ones((_SCENARIOS, 1))
    blocks = [[-returns, -ones, -eye(m)], [-returns.mean(0)[None], None, None]]
    costs, limits = np.r_[np.zeros(n), 1, np.full(m, 1 / _WORST)], np.r_[np.zeros(m), -floor]
    if turnover:
        blocks = [[*row, None] for row in blocks]
        blocks += [[sign * eye(n), None, None, -eye(n)] for sign in (1, -1)]
        costs, limits = np.r_[costs, [turnover] * n], np.r_[limits, np.repeat([1, -1], n) / n]
    bounds = [(0, 1)] * n + [(None, None)] + [(0, None)] * (len(costs) - n - 1)
    budget = np.arange(len(costs))[None] < n
    return linprog(costs, sparse.block_array(blocks), limits, budget, [1], bounds).fun


def _series_of_calls(name: str, ours: bool) -> tuple[float, list[float]]:
    if name == "rolling quantile fits":
        data = list(zip(*sliding_windows(100), strict=True))
        solve: Any = partial(dgjax.minimize, quantile, np.zeros(6))
        peer: Any = timing.quantile_dual
    else:
        (returns, floors), trades = frontier(50), "turnover" in name
        data, loss = [(returns, floor) for floor in floors], _with_turnover if trades else cvar
        solve = partial(dgjax.minimize, loss, np.full(_ASSETS, 1 / _ASSETS), **PORTFOLIO)
        peer = partial(_cvar_program, _TURNOVER * trades)
    each = (lambda args: solve(args).fun) if ours else (lambda args: peer(*args))
    each(data[0])
    return timed(lambda: [float(each(args)) for args in data])


def one_call_each() -> None:
    for name in ("rolling quantile fits", "CVaR portfolios", "CVaR portfolios with turnover"):
        peer = partial(timing.in_new_process, _series_of_calls, name, False)
        (ours, funs), (theirs, optima) = in_turns(partial(_series_of_calls, name, True), peer)
        each = f"{1000 * ours / len(funs):.1f} ms against {1000 * theirs / len(funs):.1f} ms"
        report(
            f"{len(funs)} {name}, one call each, against HiGHS",
            f"{ours / theirs:.2f}x the time ({each}); within "
            f"{np.abs(np.divide(funs, optima) - 1).max():.0e}",
        )
