"""What the speed benchmarks share: a clock, the fits they time, and their exact solver."""

import ast
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import dgjax

ACCURACY = 1e-6
LEVEL = 0.9


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def warm(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time after one untimed call, which compiles."""
    result = call()
    return float(np.median([timed(call)[0] for _ in range(repeats)])), result


def in_turns(
    first: Callable[[], tuple[float, Any]], second: Callable[[], tuple[float, Any]], rounds: int = 5
) -> tuple[tuple[float, Any], tuple[float, Any]]:
    """Take two timings by turns, and keep the round with the median ratio.

    A shared machine's speed drifts twofold within minutes, but alike for neighbours in time.
    """
    pairs = [(first(), second()) for _ in range(rounds)]
    return sorted(pairs, key=lambda pair: pair[0][0] / pair[1][0])[rounds // 2]


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of this package where nothing is compiled or allocated yet.

    A peer on the host needs this to be timed fairly: where JAX 0.12 has compiled many programs,
    HiGHS and pycma take twice as long. What it prints is passed on; it must return a literal.
    """
    module = sys.modules[function.__module__].__spec__.name
    script = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        f"import {module} as module; print(repr(module.{function.__name__}(*{arguments!r})))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, text=True
    )
    *printed, returned = output.stdout.splitlines(keepends=True)
    print(*printed, sep="", end="", flush=True)
    return ast.literal_eval(returned)


def peak_megabytes() -> float:
    """Of this process alone: `ru_maxrss` would include the parent's peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def residuals(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.abs(A @ x - b)


def worst_residual(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return residuals(x, A, b).max()


def signed_residuals(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return b - A @ x


def pinball(residuals: jax.Array) -> jax.Array:
    return jnp.maximum(LEVEL * residuals, (LEVEL - 1) * residuals).sum()


PIECES = dgjax.FiniteMax(residuals)
QUANTILE = dgjax.Composite(signed_residuals, pinball)
OBJECTIVES: dict[str, Callable[..., jax.Array]] = {
    "`FiniteMax`": PIECES,
    "plain Chebyshev": worst_residual,
    "`Composite` quantile": QUANTILE,
    "plain quantile": lambda x, A, b: pinball(b - A @ x),
    "black-box": worst_residual,
}


def method_for(name: str) -> str:
    return "bundle" if name == "black-box" else "auto"


def start(n: int) -> np.ndarray:
    return np.cos(3.0 * np.arange(1, n + 1))


def fits(count: int, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev fits drawn as `dgjax.problems.generate` draws its data."""
    rng = np.random.default_rng(0)
    A, weights = rng.standard_normal((count, m, n)), rng.standard_normal((count, n, 1)) / n**0.5
    return A, (A @ weights)[..., 0] + 0.05 * rng.standard_normal((count, m))


def highs(A: np.ndarray, b: np.ndarray, C: Any = None, d: Any = None, **options: Any) -> Any:
    """Minimise max |Ax - b| subject to Cx <= d."""
    level = -np.ones((len(b), 1))
    rows, limits = np.block([[A, level], [-A, level]]), np.r_[b, -b]
    if C is not None:
        rows, limits = np.r_[rows, np.c_[C, np.zeros(len(C))]], np.r_[limits, d]
    return linprog(
        np.r_[np.zeros(A.shape[1]), 1], rows, limits, bounds=(None, None), options=options
    )


def quantile_dual(A: np.ndarray, b: np.ndarray) -> float:
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(LEVEL - 1, LEVEL)).fun


def report(name: str, figure: str) -> None:
    print(f"| {name} | {figure} |", flush=True)
