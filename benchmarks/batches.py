"""The parts of `benchmarks.speed` that time batches of fits."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import dgjax
from benchmarks import kernels, timing
from benchmarks.timing import LEVEL, OBJECTIVES, fits, in_turns, report, start, timed, warm

_ACCURACY = {"float64": timing.ACCURACY, "float32": 1e-4}
# Of a batch on a GPU, so many fits are checked against HiGHS.
_CHECKED = 50


def _quantile_primal(A: np.ndarray, b: np.ndarray) -> float:
    """The usual form, with the positive and the negative part of each residual."""
    (m, n), identity = A.shape, sparse.eye_array(len(A))
    costs = np.r_[np.zeros(n), np.repeat([LEVEL, 1 - LEVEL], m)]
    rows, bounds = sparse.hstack([A, identity, -identity]), [(None, None)] * n + [(0, None)] * 2 * m
    return linprog(costs, A_eq=rows, b_eq=b, bounds=bounds).fun


_PROGRAMS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "Chebyshev": lambda A, b: timing.highs(A, b).fun,
    "primal": _quantile_primal,
    "dual": timing.quantile_dual,
}


def _batch(name: str, A: Any, b: Any) -> dgjax.Result:
    x0 = start(A.shape[-1]).astype(A.dtype)
    options = {"in_axes": (None, 0, 0), "method": timing.method_for(name)}
    return dgjax.minimize_batch(OBJECTIVES[name], x0, (A, b), **options)


def _loop_of_highs(program: str, count: int) -> tuple[float, list[float]]:
    data = fits(count, 10, 200)
    return timed(lambda: [float(optimum) for optimum in map(_PROGRAMS[program], *data)])


def _errors(name: str, x: np.ndarray, A: np.ndarray, b: np.ndarray, optima: Any) -> np.ndarray:
    """Relative to the optima, and in float64 whatever the solve was in."""
    return np.asarray(jax.vmap(OBJECTIVES[name])(np.asarray(x, float), A, b)) / optima - 1


class Comparison(NamedTuple):
    ours: float
    theirs: float
    solved: int

    def __str__(self) -> str:
        times = f"{self.ours:.2f} s against {self.theirs:.2f} s"
        return f"{self.theirs / self.ours:.1f}x ({times}); {self.solved} solved"


def against_highs(
    name: str, program: str, dtype: str = "float64", count: int = 1000, rounds: int = 5
) -> Comparison:
    A, b = fits(count, 10, 200)
    solve = partial(_batch, name, A.astype(dtype), b.astype(dtype))
    solve()
    peer = partial(timing.in_new_process, _loop_of_highs, program, count)
    (ours, results), (theirs, optima) = in_turns(partial(timed, solve), peer, rounds)
    right = _errors(name, results.x, A, b, np.array(optima)) <= _ACCURACY[dtype]
    return Comparison(ours, theirs, int(np.sum(results.success & right)))


def _report_against_highs(name: str, program: str, dtype: str = "float64") -> None:
    title = f"1,000 {name} fits in {dtype}, against a loop of HiGHS ({program})"
    report(title, str(against_highs(name, program, dtype)))


def chebyshev_batch() -> None:
    for dtype in _ACCURACY:
        _report_against_highs("`FiniteMax`", "Chebyshev", dtype)
    _report_against_highs("black-box", "Chebyshev")


def quantile_batch() -> None:
    for dtype in _ACCURACY:
        _report_against_highs("`Composite` quantile", "dual", dtype)
    _report_against_highs("`Composite` quantile", "primal")


def _one_by_one(name: str, count: int) -> tuple[float, None]:
    data = list(zip(*fits(count, 10, 200), strict=True))
    solve = partial(dgjax.minimize, OBJECTIVES[name], start(10))
    return timed(lambda: [solve(args).fun for args in data])[0], None


def plain_losses() -> None:
    data = fits(1000, 10, 200)
    for plain, given, program in (
        ("plain Chebyshev", "`FiniteMax`", "Chebyshev"),
        ("plain quantile", "`Composite` quantile", "dual"),
    ):
        timers = (partial(warm, partial(_batch, name, *data), 1) for name in (plain, given))
        (ours, _), (theirs, _) = in_turns(*timers, rounds=7)
        report(f"1,000 {plain} fits against {given}", f"{ours / theirs:.2f}x the time")
        _one_by_one(plain, 1)
        peer = partial(timing.in_new_process, _loop_of_highs, program, 100)
        (ours, _), (theirs, _) = in_turns(partial(_one_by_one, plain, 100), peer)
        report(
            f"one warm {plain} fit against HiGHS ({program})",
            f"{ours / theirs:.2f}x the time ({10 * ours:.1f} ms against {10 * theirs:.1f} ms)",
        )


def _time_and_memory(count: int) -> tuple[float, float]:
    A, b = fits(count, 10, 200)
    _batch("`FiniteMax`", A[:1000], b[:1000])
    with open("/proc/self/clear_refs", "w") as peak:  # forget the peak of drawing the data
        peak.write("5")
    before = timing.peak_megabytes()
    results = _batch("`FiniteMax`", A, b)
    held = sum(
        leaf.nbytes for leaf in jax.tree.leaves(dataclasses.replace(results, _snapshot=None))
    )
    working = timing.peak_megabytes() - before - held / 2**20
    return warm(partial(_batch, "`FiniteMax`", A, b), 3)[0], working


def scaling() -> None:
    small, large = (timing.in_new_process(_time_and_memory, count) for count in (1000, 10_000))
    report("10,000 fits against 1,000: time", f"{large[0] / small[0]:.1f}x")
    report(
        "10,000 fits against 1,000: memory beyond inputs and results",
        f"{large[1]:.0f} MB against {small[1]:.0f} MB",
    )


def wide() -> None:
    """The program that a GPU would run, against the CPU's own schedule."""
    data = fits(kernels.LANES, kernels.N, kernels.M)
    for name in ("`FiniteMax`", "`Composite` quantile", "black-box"):
        (batched, _), (seconds, _) = in_turns(
            partial(warm, partial(_batch, name, *data), 1),
            partial(warm, partial(kernels.vmapped(name), *jax.device_put(data)), 1),
        )
        report(
            f"`jit(vmap(minimize))` against `minimize_batch`, {kernels.LANES} {name} fits",
            f"{seconds / batched:.1f}x the time ({seconds:.2f} s against {batched:.2f} s)",
        )


def _chebyshev_by_qpax(A: jax.Array, b: jax.Array) -> jax.Array:
    import qpax

    n, level = A.shape[1], -jnp.ones((len(b), 1))
    rows, costs = jnp.block([[A, level], [-A, level]]), jnp.eye(n + 1)[n]
    no_rows, limits = jnp.zeros((0, n + 1)), jnp.r_[b, -b]
    hessian = jnp.zeros((n + 1, n + 1))
    found = qpax.solve_qp(hessian, costs, no_rows, no_rows[:, 0], rows, limits, solver_tol=1e-8)
    return found[0][:n]


def _quantile_by_qpax(A: jax.Array, b: jax.Array) -> jax.Array:
    """On the dual, which has the fewest variables; x is the multiplier of its equalities."""
    import qpax

    (m, n), identity = A.shape, jnp.eye(len(b))
    rows, limits = jnp.r_[identity, -identity], jnp.repeat(jnp.array([LEVEL, 1 - LEVEL]), m)
    return qpax.solve_qp(0 * identity, -b, A.T, jnp.zeros(n), rows, limits, solver_tol=1e-8)[3]


def on_the_device(name: str, count: int, n: int, m: int, most_for_qpax: int) -> None:
    """With the data already there. qpax gets as many of the fits as its matrices have room for."""
    quantile, data = "quantile" in name, fits(count, n, m)
    sample = [array[:_CHECKED] for array in data]
    optima = np.array(list(map(_PROGRAMS["dual" if quantile else "Chebyshev"], *sample)))
    A, b = jax.device_put(data)
    ours, results = warm(partial(_batch, name, A, b), 3)
    peer = jax.jit(jax.vmap(_quantile_by_qpax if quantile else _chebyshev_by_qpax))
    theirs, x = warm(partial(peer, A[:most_for_qpax], b[:most_for_qpax]), 3)
    theirs *= count / len(x)
    errors = [_errors(name, found[:_CHECKED], *sample, optima).max() for found in (results.x, x)]
    report(
        f"{count:,} {name} fits, n = {n}, m = {m}, on {jax.devices()[0].device_kind}",
        f"{ours:.3f} s, {results.success.sum():,} converged, right to {errors[0]:.0e}; qpax "
        f"{theirs:.3f} s at its pace on {len(x):,}, right to {errors[1]:.0e}",
    )


def on_a_gpu() -> None:
    if jax.default_backend() == "cpu":
        return report("on_a_gpu", "skipped: JAX sees no accelerator")
    on_the_device("`FiniteMax`", 65_536, 10, 200, 65_536)
    on_the_device("`Composite` quantile", 65_536, 10, 200, 4096)
    on_the_device("`FiniteMax`", 1024, 40, 400, 1024)
