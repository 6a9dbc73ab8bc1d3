"""Time dgjax against its peers and against the bare objective. Run it on an idle machine.

Each figure is a ratio within one run, warm unless it says otherwise, on JAX's default device.
Each part, and each peer that runs on the host, gets a new process.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dgjax
from benchmarks import batches, refits, specialists, spots, timing
from benchmarks.protocol import LARGE_MAX_EVALS, Task, budget
from benchmarks.solvers import peers
from benchmarks.timing import (
    ACCURACY,
    PIECES,
    fits,
    highs,
    report,
    start,
    timed,
    warm,
    worst_residual,
)


def _one_fit(n: int, m: int) -> tuple[jax.Array, jax.Array]:
    A, b = fits(1, n, m)
    return jnp.asarray(A[0]), jnp.asarray(b[0])


def _target(fun: Callable[..., Any], x0: np.ndarray, args: tuple, optimum: float) -> float:
    return optimum + ACCURACY * (float(fun(x0, *args)) - optimum)


def _compiled_cma_es(n: int, size: int) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """A whole evosax run, objective included, as one compiled loop."""
    begin, advance = peers.evosax_steps(n, size, np.dtype(float))

    def solve(seed: int, x0: Any, args: tuple, target: float, generations: int) -> Any:
        def generation(loop: tuple) -> tuple:
            carry, _, best, count = loop
            values = jax.vmap(lambda x: worst_residual(x, *args))(carry[1])
            return *advance(carry, values), jnp.minimum(best, values.min()), count + 1

        def running(loop: tuple) -> jax.Array:
            return ~loop[1] & (loop[2] > target) & (loop[3] < generations)

        first = (begin(seed, x0, 0.5 * jnp.maximum(1, jnp.abs(x0))), jnp.array(False), jnp.inf, 0)
        return jax.lax.while_loop(running, generation, first)[2:]

    return jax.jit(solve)


def versus_evosax() -> None:
    """Both stop at q = 1e-6. CMA-ES restarts with a doubled population, within the usual budget."""
    compiled = {}
    for n, count in ((10, 10), (50, 2)):
        ours, theirs, reached = 0.0, 0.0, 0
        for seed, data in enumerate(zip(*fits(count, n, 200), strict=True)):
            args, x0 = jax.device_put(data), start(n)
            target = _target(worst_residual, x0, args, highs(*data).fun)
            seconds, result = warm(
                partial(dgjax.minimize, worst_residual, x0, args, method="bundle", target=target)
            )
            assert result.status == dgjax.Status.TARGET_REACHED
            ours, left = ours + seconds, budget("synthetic", n)
            for size in peers.doubling_populations(n):
                if left < size:
                    break
                if (n, size) not in compiled:
                    compiled[n, size] = _compiled_cma_es(n, size)
                    compiled[n, size](seed, x0, args, target, 1)
                seconds, (best, used) = timed(
                    partial(compiled[n, size], seed, x0, args, target, left // size)
                )
                theirs, left = theirs + seconds, left - size * int(used)
                if best <= target:
                    reached += 1
                    break
        report(
            f"time to 1e-6 against compiled evosax, n = {n}",
            f"{theirs / ours:.1f}x ({1e3 * ours / count:.1f} ms against "
            f"{1e3 * theirs / count:.0f} ms; evosax solved {reached} of {count})",
        )


def _real_tasks() -> Iterator[Task]:
    """Every seventh `real` problem, which covers each data set."""
    for problem in dgjax.problems.real()[::7]:
        args, x0 = jax.device_put(problem.args), problem.x0
        target = _target(problem.fun, x0, args, problem.optimum)
        yield Task(problem.fun, None, x0, args, target, budget("real", len(x0)), None, 0)


def _pycma_on_real() -> list[float]:
    return [warm(partial(peers.solve, "pycma", task), 1)[0] for task in _real_tasks()]


def versus_pycma() -> None:
    """Both evaluate the objective with JAX."""
    ours = [
        warm(
            partial(
                dgjax.minimize, task.fun, task.x0, task.args, method="bundle", target=task.target
            )
        )[0]
        for task in _real_tasks()
    ]
    ratios = np.divide(timing.in_new_process(_pycma_on_real), ours)
    report("time to 1e-6 against pycma on `real`", f"{np.exp(np.mean(np.log(ratios))):.0f}x")


def _large_fit(n: int) -> tuple[float, float, str]:
    data = _one_fit(n, 4 * n)
    seconds, result = timed(lambda: dgjax.minimize(PIECES, start(n), data))
    return seconds, result.fun, result.status.name


def _large_highs(n: int, time_limit: float) -> tuple[float, float | None]:
    seconds, exact = timed(
        partial(highs, *map(np.asarray, _one_fit(n, 4 * n)), time_limit=time_limit)
    )
    return seconds, float(exact.fun) if exact.success else None


def large_fit() -> None:
    """HiGHS gets five times as long as dgjax took to converge, compilation included."""
    for n in (400, 1000):
        ours, value, status = timing.in_new_process(_large_fit, n)
        theirs, optimum = timing.in_new_process(_large_highs, n, 5 * ours)
        outcome = "unfinished" if optimum is None else f"differing by {value - optimum:.0e}"
        report(
            f"one `FiniteMax` fit, n = {n}, against HiGHS",
            f"{theirs / ours:.1f}x ({ours:.0f} s, {status}, against {theirs:.0f} s, {outcome})",
        )


@jax.jit
def _bare(points: jax.Array, args: tuple, repeats: int) -> jax.Array:
    def sweep(_: int, points: jax.Array) -> jax.Array:
        values = jax.vmap(lambda x: worst_residual(x, *args))(points)
        return points.at[0, 0].add(1e-9 * values.sum())  # so that no sweep can be skipped

    return jax.lax.fori_loop(0, repeats, sweep, points)


def near_the_limit() -> None:
    """A whole "bundle" solve, to its own stop or the paper's limit on evaluations.

    The ticks of "matcsg" all cost the same, so its first hundred stand for the rest.
    """
    for n, bare_ticks in ((200, 300), (1000, 10)):
        args = _one_fit(n, 4 * n)
        for method, max_evals in (("bundle", LARGE_MAX_EVALS), ("matcsg", 100 * n)):
            solve = partial(dgjax.minimize, worst_residual, start(n), args, method=method)
            solve(max_evals=2 * n)
            seconds, result = timed(partial(solve, max_evals=max_evals))
            points = jnp.asarray(
                np.random.default_rng(0).normal(size=(result.nfev // result.nit, n))
            )
            bare = warm(partial(_bare, points, args, bare_ticks), 3)[0] / bare_ticks
            tick = seconds / result.nit
            report(
                f'"{method}" against the bare objective, n = {n}',
                f"{tick / bare:.2f}x ({1e3 * tick:.1f} ms a tick against {1e3 * bare:.1f} ms; "
                f"{result.status.name} after {result.nit} ticks)",
            )


def _first_call(n: int, method: str) -> tuple[float, float]:
    args = _one_fit(n, max(200, 4 * n))
    seconds, _ = timed(
        lambda: dgjax.minimize(worst_residual, start(n), args, method=method, max_evals=20 * n)
    )
    return seconds, timing.peak_megabytes()


def calls() -> None:
    for n, method in ((200, "bundle"), (200, "matcsg")):
        seconds = np.median([timing.in_new_process(_first_call, n, method)[0] for _ in range(3)])
        report(f'first call of "{method}", n = {n}, compilation included', f"{seconds:.1f} s")
    report(
        "peak memory of the process, n = 1000",
        f"{timing.in_new_process(_first_call, 1000, 'bundle')[1]:.0f} MB",
    )
    solve = partial(
        dgjax.minimize, worst_residual, start(10), _one_fit(10, 200), method="bundle", max_evals=1
    )
    report("a warm call that runs no tick", f"{1e3 * warm(solve, 200)[0]:.2f} ms")


def _cheap(x: np.ndarray) -> float:
    return np.abs(x - 0.5).max()


def _slow(x: np.ndarray) -> float:
    deadline = time.process_time() + 0.01
    while time.process_time() < deadline:
        pass
    return _cheap(x)


def _note_time(times: list[float], _: dgjax.Result) -> None:
    times.append(time.perf_counter())


def _pycma_per_evaluation() -> float:
    import cma

    def pycma() -> int:
        strategy = cma.CMAEvolutionStrategy(start(10), 0.5, {"verbose": -9, "seed": 1})
        return strategy.optimize(_cheap, maxfun=2000).countevals

    seconds, count = warm(pycma)
    return seconds / int(count)


def python_objectives() -> None:
    bare = warm(lambda: [_cheap(x) for x in np.zeros((1000, 10))])[0] / 1000
    seconds, result = warm(lambda: dgjax.minimize(_cheap, start(10), jit=False), 15)
    ours, theirs = seconds / result.nfev - bare, timing.in_new_process(_pycma_per_evaluation) - bare
    report(
        "overhead per evaluation with `jit=False`, against pycma's",
        f"{ours / theirs:.2f}x ({1e6 * ours:.0f} us against {1e6 * theirs:.0f} us)",
    )
    whole, steady = {}, {}
    solve = partial(dgjax.minimize, _slow, start(20), jit=False)
    solve(max_evals=30)
    for workers in (1, 2):
        ticks: list[float] = []
        clock = partial(_note_time, ticks)
        whole[workers], _ = timed(partial(solve, max_evals=1500, workers=workers, callback=clock))
        steady[workers] = ticks[-1] - ticks[0]
    report(
        "two workers against one, 10 ms objective",
        f"{steady[1] / steady[2]:.2f}x from the first tick; {whole[1] / whole[2]:.2f}x over a "
        f"{whole[1]:.0f} s run with start-up",
    )


PARTS = {
    part.__name__: part
    for part in (
        calls,
        python_objectives,
        versus_evosax,
        versus_pycma,
        specialists.specialists,
        specialists.races_on_a_gpu,
        batches.chebyshev_batch,
        batches.quantile_batch,
        batches.plain_losses,
        batches.scaling,
        batches.wide,
        batches.on_a_gpu,
        spots.spot_fits,
        spots.spots_on_a_gpu,
        refits.warm_starts,
        refits.bad_problems,
        refits.one_call_each,
        near_the_limit,
        large_fit,
    )
}


def _run_part(name: str) -> None:
    try:
        PARTS[name]()
    except FileNotFoundError as error:  # the paper's data, or /proc outside Linux
        report(name, f"skipped: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().parts:
        timing.in_new_process(_run_part, name)


if __name__ == "__main__":
    main()
