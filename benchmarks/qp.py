"""Compare the solvers of `min_norm_point`: `python -m benchmarks.qp`.

The first table solves cold, against SciPy's NNLS. The second shows the same solvers warm-started
and capped inside "matcsg".
"""

import argparse
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import nnls

import dgjax

SOLVERS = ("fully_corrective", "pairwise_frank_wolfe", "projected_gradient")
SIZES = (10, 50)
HULLS = 10
FIT_SIZE = 20
FIT_SEEDS = 3
FIT_GAP = 1e-6


def hulls(kind: str, n: int) -> np.ndarray:
    """Sets of 2n vectors; "valley" is stretched, as the gradients around a narrow valley are."""
    rng = np.random.default_rng(n)
    vectors = rng.normal(size=(HULLS, 2 * n, n))
    if kind == "valley":
        return (vectors + 0.1) * np.logspace(0, -3, n)
    return vectors + (0.5 if kind == "away from zero" else 0.0)


def least_norm(vectors: np.ndarray) -> float:
    """The exact answer, from the equivalent non-negative least-squares problem."""
    system = np.vstack([vectors.T, np.ones(len(vectors))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return float(np.linalg.norm(weights @ vectors) / weights.sum())


def timed(run: Callable[[int], float], count: int) -> tuple[list[float], float]:
    """What `run(i)` returns, and its mean milliseconds once compiled."""
    run(0)
    start = time.perf_counter()
    results = [run(i) for i in range(count)]
    return results, 1e3 * (time.perf_counter() - start) / count


def cold(solver: str, sets: np.ndarray) -> str:
    def run(i: int) -> float:
        return float(np.linalg.norm(dgjax.min_norm_point(sets[i], solver)[0]))

    norms, milliseconds = timed(run, len(sets))
    excess = max(found - least_norm(vectors) for found, vectors in zip(norms, sets, strict=True))
    return f"{milliseconds:.2f} ms, {max(excess, 0):.0e}"


def warm(solver: str) -> str:
    fit = dgjax.problems.generate(FIT_SIZE)
    target = fit.optimum + FIT_GAP * (float(fit.fun(fit.x0, *fit.args)) - fit.optimum)

    def run(seed: int) -> float:
        method = dgjax.MatCSG(qp=solver)
        result = dgjax.minimize(fit.fun, fit.x0, fit.args, method=method, target=target, seed=seed)
        return float(result.nfev) if result.fun <= target else np.inf

    evaluations, milliseconds = timed(run, FIT_SEEDS)
    return f"{milliseconds:.0f} ms, {np.median(evaluations):,.0f}"


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(title: str) -> None:
    print_row(title, *SOLVERS)
    print_row(*["---"] * (len(SOLVERS) + 1))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_header("time per solve, worst excess norm")
    for kind in ("around zero", "away from zero", "valley"):
        for n in SIZES:
            print_row(f"{kind}, n = {n}", *(cold(solver, hulls(kind, n)) for solver in SOLVERS))
    print()
    print_header(f"time, median evaluations to {FIT_GAP:.0e}")
    print_row(f"Chebyshev fit, n = {FIT_SIZE}", *map(warm, SOLVERS))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
