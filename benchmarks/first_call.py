"""What compilation costs, each time in a new process. Run it on an idle machine."""

import argparse
import os
import tempfile
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dgjax
from benchmarks import timing
from benchmarks.timing import OBJECTIVES, fits, report, start, timed, worst_residual

N, M = 10, 200
REPEATS = 3
_TIMES = np.linspace(0, 3, 40)


def _data() -> tuple[jax.Array, jax.Array]:
    A, b = fits(1, N, M)
    return jax.block_until_ready((jnp.asarray(A[0]), jnp.asarray(b[0])))


def _decay(p: jax.Array, y: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) - y


SMALL_FITS = {
    "a curve by squares": lambda p, y: (_decay(p, y) ** 2).sum(),
    "a line by L1": lambda p, y: abs(p[0] * _TIMES + p[1] - y).sum(),
    "a curve by L1": lambda p, y: abs(_decay(p, y)).sum(),
}


def _signal() -> jax.Array:
    return jax.block_until_ready(jnp.asarray(5 * np.exp(-_TIMES) + 0.1 * np.cos(9 * _TIMES**2)))


def optimistix_seconds(name: str) -> float:
    """Levenberg-Marquardt on the curve by squares for any small fit, and else BFGS."""
    import optimistix

    if name in SMALL_FITS:
        fit, solver = optimistix.least_squares, optimistix.LevenbergMarquardt(1e-8, 1e-8)
        y = _signal()
        return timed(lambda: fit(_decay, solver, np.ones(2), y).value)[0]

    def fun(x: jax.Array, data: tuple) -> jax.Array:
        return worst_residual(x, *data)

    data, x0, solver = _data(), jnp.asarray(start(N)), optimistix.BFGS(1e-8, 1e-8)
    return timed(lambda: optimistix.minimise(fun, solver, x0, data, throw=False).value)[0]


def seconds(name: str) -> float:
    if name in SMALL_FITS:
        return timed(partial(dgjax.minimize, SMALL_FITS[name], np.ones(2), (_signal(),)))[0]
    data = _data()
    loss, method = OBJECTIVES[name], timing.method_for(name)
    return timed(lambda: dgjax.minimize(loss, start(N), data, method=method))[0]


def against_optimistix(name: str, rounds: int = REPEATS) -> tuple[float, float]:
    """Our seconds and theirs, in the round with the median ratio."""
    (ours, _), (theirs, _) = timing.in_turns(
        lambda: (timing.in_new_process(seconds, name), None),
        lambda: (timing.in_new_process(optimistix_seconds, name), None),
        rounds,
    )
    return ours, theirs


def _black_box_seconds() -> float:
    data = _data()
    return timed(lambda: dgjax.minimize(worst_residual, start(N), data, method="bundle"))[0]


def _without_and_with_cache() -> tuple[float, float]:
    first = timing.in_new_process(_black_box_seconds)
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=cache),
    ):
        _, cached = (timing.in_new_process(_black_box_seconds) for _ in range(2))
    return first, cached


def main() -> None:
    for name in [*SMALL_FITS, *OBJECTIVES]:
        ours, theirs = against_optimistix(name)
        peer = "Levenberg-Marquardt" if name in SMALL_FITS else "BFGS"
        report(
            f"first call, {name}, against optimistix's {peer}",
            f"{ours / theirs:.1f}x ({ours:.2f} s against {theirs:.2f} s)",
        )
    first, cached = np.median([_without_and_with_cache() for _ in range(REPEATS)], axis=0)
    report("a second process with the cache", f"{cached / first:.2f} of it ({cached:.2f} s)")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
