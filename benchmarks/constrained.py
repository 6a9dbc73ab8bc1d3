"""Chebyshev fits in a box and under linear constraints, against HiGHS, with no target."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import dgjax
from benchmarks.timing import fits, highs, report, start

ROWS = 200


def _pieces(x: np.ndarray, A: np.ndarray, b: np.ndarray, *_: Any) -> np.ndarray:
    return np.abs(x @ A.T - b)


def _worst(x: np.ndarray, *args: Any) -> np.ndarray:
    return _pieces(x, *args).max(axis=-1)


def _linear(x: np.ndarray, A: Any, b: Any, C: np.ndarray, d: np.ndarray) -> np.ndarray:
    return x @ C.T - d


def _compare(method: str, fun: Callable[..., Any], n: int, count: int) -> None:
    """The box cuts off the larger half of the solution; the n / 2 constraints cut off all of it."""
    rng = np.random.default_rng(n)
    errors: dict[str, list[float]] = {"box": [], "linear constraints": []}
    costs: dict[str, list[float]] = {name: [] for name in errors}
    successes = dict.fromkeys(errors, 0)
    for A, b in zip(*fits(count, n, ROWS), strict=True):
        solution, C = highs(A, b).x[:n], rng.standard_normal((n // 2, n))
        side, d = np.median(np.abs(solution)), C @ solution - 0.3
        common = {"args": (A, b, C, d), "method": method, "jit": False, "vectorized": True}
        free = dgjax.minimize(fun, start(n), **common)
        for name, options, exact in (
            (
                "box",
                {"bounds": (-side, side)},
                highs(A, b, np.r_[np.eye(n), -np.eye(n)], np.full(2 * n, side)),
            ),
            ("linear constraints", {"constraints": _linear}, highs(A, b, C, d)),
        ):
            result = dgjax.minimize(fun, start(n), **common, **options)
            errors[name].append(max(abs(result.fun - exact.fun), result.violation))
            costs[name].append(result.nfev / free.nfev)
            successes[name] += result.success
    for name in errors:
        report(
            f'"{method}", n = {n}, {name}',
            f"{successes[name]} of {count} | {max(errors[name]):.0e} | {max(costs[name]):.1f}x",
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constrained", description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["bundle", "finite_max"])
    parser.add_argument("--fits", type=int, default=5)
    options = parser.parse_args()
    report("case", "success | worst error or violation | worst cost against the free fit")
    for method in options.methods:
        for n in (10, 50):
            _compare(
                method,
                dgjax.FiniteMax(_pieces) if method == "finite_max" else _worst,
                n,
                options.fits,
            )


if __name__ == "__main__":
    main()
