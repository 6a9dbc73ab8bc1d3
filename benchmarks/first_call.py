"""What compilation costs, each time in a new process. Run it on an idle machine."""

import os
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dgjax
from benchmarks import timing
from benchmarks.timing import fits, report, residuals, start, timed, worst_residual

N, M = 10, 200
REPEATS = 3


def _data() -> tuple[jax.Array, jax.Array]:
    A, b = fits(1, N, M)
    return jax.block_until_ready((jnp.asarray(A[0]), jnp.asarray(b[0])))


def _optimistix() -> float:
    import optimistix

    def fun(x: jax.Array, data: tuple) -> jax.Array:
        return worst_residual(x, *data)

    data, x0, solver = _data(), jnp.asarray(start(N)), optimistix.BFGS(1e-8, 1e-8)
    return timed(lambda: optimistix.minimise(fun, solver, x0, data, throw=False).value)[0]


def _first_and_next() -> tuple[float, float]:
    """A Chebyshev fit, and then an L1 fit of the same size."""
    data = _data()
    first, _ = timed(lambda: dgjax.minimize(worst_residual, start(N), data))
    return first, timed(lambda: dgjax.minimize(lambda *a: residuals(*a).sum(), start(N), data))[0]


def _one_round() -> tuple[float, ...]:
    theirs, (first, other) = map(timing.in_new_process, (_optimistix, _first_and_next))
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=cache),
    ):
        _, (cached, _) = (timing.in_new_process(_first_and_next) for _ in range(2))
    return theirs, first, other, cached


def main() -> None:
    theirs, first, other, cached = np.median([_one_round() for _ in range(REPEATS)], axis=0)
    report(
        "first call against optimistix's BFGS",
        f"{first / theirs:.1f}x ({first:.2f} s against {theirs:.2f} s)",
    )
    report("a new objective of the same shape", f"{other / first:.2f} of it ({other:.2f} s)")
    report("a second process with the cache", f"{cached / first:.2f} of it ({cached:.2f} s)")


if __name__ == "__main__":
    main()
