"""dgjax with `jac="autodiff"` against solvers that use the same gradients. Times are warm."""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import dgjax
from benchmarks.suites import tall
from benchmarks.suites.tall import Fit
from benchmarks.timing import in_new_process, peak_megabytes, report, timed, warm

# A peer that has not arrived by then is taken to have stalled.
MOST_STEPS, MOST_SECONDS = 6400, 20.0
RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
ADAM_STEPS = tuple(round(25 * 2 ** (k / 2)) for k in range(17))
WIDE = {
    "sparse, 50,000 x 100,000": functools.partial(tall.sparse_hinge_fit, 50_000, 100_000),
    "dense, 200 x 100,000": functools.partial(tall.hinge_fit, 200, 100_000),
}


def _level(fit: Fit, optimum: float, q: float) -> float:
    return optimum + q * (float(fit.fun(np.zeros(fit.n), *fit.args)) - optimum)


def _dgjax(fit: Fit, **options: Any) -> dgjax.Result:
    """As a black box, unless the options name a method."""
    options = {"method": "bundle" if fit.n <= 1000 else "auto", "progress": False} | options
    return dgjax.minimize(fit.fun, np.zeros(fit.n), fit.args, **options)


def _scipy(name: str, method: str, target: float) -> float | None:
    """Seconds to the target, if it gets there; for a process of its own."""
    fit = _on_device(tall.FITS[name]())
    both = jax.jit(jax.value_and_grad(fit.fun))
    options = {"maxiter": MOST_STEPS, "gtol": 0} | ({} if method == "BFGS" else {"ftol": 0})

    def solve() -> bool:
        deadline, reached = time.perf_counter() + MOST_SECONDS, False

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal reached
            value, gradient = both(x, *fit.args)
            if (reached := float(value) <= target) or time.perf_counter() > deadline:
                raise StopIteration
            return float(value), np.asarray(gradient)

        with contextlib.suppress(StopIteration):
            scipy.optimize.minimize(fun, np.zeros(fit.n), jac=True, method=method, options=options)
        return reached

    return warm(solve, 3)[0] if solve() else None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _optax(
    fun: Callable[..., Any], n: int, adam: bool, args: Any, rate: Any, steps: Any, target: Any
) -> jax.Array:
    """The least value, in one compiled loop. Adam's rate falls to zero on a cosine."""

    def loss(x: jax.Array) -> jax.Array:
        return fun(x, *args)

    solver = optax.lbfgs()
    if adam:
        solver = optax.adam(lambda step: rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2)

    def step(carry: Any) -> Any:
        count, x, state, least = carry
        if adam:
            value, gradient = jax.value_and_grad(loss)(x)
        else:
            value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        update, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return count + 1, x + update, state, jnp.fmin(least, value)

    x = jnp.zeros(n)
    start = 0, x, solver.init(x), jnp.inf
    return jax.lax.while_loop(lambda c: (c[0] < steps) & (c[3] > target), step, start)[3]


def _peer(fit: Fit, adam: bool, rate: float, steps: int, target: float) -> Callable[[], float]:
    return lambda: float(_optax(fit.fun, fit.n, adam, fit.args, rate, steps, target))


def _lbfgs(fit: Fit, target: float) -> float:
    run = _peer(fit, False, 0.0, MOST_STEPS // 8, target)
    return warm(run, 3)[0] if run() <= target else np.inf


def _tuned_adam(fit: Fit, target: float) -> float:
    """With the best rate and the shortest schedule that gets there; the tuning is free."""
    for steps in ADAM_STEPS:
        runs = [_peer(fit, True, rate, steps, target) for rate in RATES]
        if times := [warm(run, 3)[0] for run in runs if run() <= target]:
            return min(times)
    return np.inf


def _on_device(fit: Fit) -> Fit:
    return fit._replace(args=jax.device_put(fit.args))


def race() -> None:
    report("seconds to 1e-4", "dgjax | BFGS | L-BFGS-B | L-BFGS | Adam | dgjax to its own stop")
    for name, make in tall.FITS.items():
        fit = _on_device(make())
        assert fit.optimum is not None
        optimum = fit.optimum()
        target, unit = _level(fit, optimum, 1e-4), _level(fit, optimum, 1) - optimum
        ours, result = warm(functools.partial(_dgjax, fit, jac="autodiff", target=target), 3)
        peers = [
            in_new_process(_scipy, name, method, float(target)) or np.inf
            for method in ("BFGS", "L-BFGS-B")
        ]
        peers += [_lbfgs(fit, target), _tuned_adam(fit, target)]
        times = [ours if result.fun <= target else np.inf, *peers]
        # The runs above may have ended before the phase that certifies was compiled.
        seconds, whole = warm(functools.partial(_dgjax, fit, jac="autodiff"), 1)
        report(
            name,
            " | ".join(f"{t:.3g}" if t < np.inf else "stalls" for t in times)
            + f" | {seconds:.3g} s, {whole.status.name}, q = {(whole.fun - optimum) / unit:.0e}",
        )


def by_seed(count: int) -> None:
    """The certificate takes most of a run, and its cost depends on the order of its cuts."""
    for name, make in tall.FITS.items():
        fit = _on_device(make())
        results = [_dgjax(fit, jac="autodiff", seed=seed) for seed in range(count)]
        ticks = [result.nit for result in results]
        report(
            f"{name}, ticks over {count} seeds",
            f"{min(ticks):,} to {max(ticks):,}, median {np.median(ticks):,.0f}; "
            f"{sum(result.success for result in results)} converged",
        )


def by_rows() -> None:
    """With no option at all, and compilation included."""
    for name, make in tall.FITS.items():
        fit = _on_device(make())
        assert fit.optimum is not None
        optimum, figures = fit.optimum(), []
        for jac in (None, "autodiff"):
            seconds, result = timed(functools.partial(_dgjax, fit, method="auto", jac=jac))
            q = (result.fun - optimum) / (_level(fit, optimum, 1) - optimum)
            figures.append(f"{seconds:.3g} s, {result.status.name}, q = {q:.0e}")
        report(f"{name}, from values and by autodiff", " | ".join(figures))


def against_values() -> None:
    fit = _on_device(tall.l1_fit(20_000, 100))
    assert fit.optimum is not None
    optimum = fit.optimum()
    for q in (1e-4, 1e-6, None):
        solve = functools.partial(_dgjax, fit, target=q and _level(fit, optimum, q))
        values, gradients = warm(solve, 3)[0], warm(functools.partial(solve, jac="autodiff"), 3)[0]
        report(
            f"L1, 20,000 x 100, to {q or 'its own stop'}",
            f"{values / gradients:.1f}x faster than from values ({gradients:.3g} s)",
        )


def memory_beyond_data(name: str, seconds: float) -> float:
    """In megabytes, at the peak; for a process of its own."""
    fit = _on_device(WIDE[name]())
    _dgjax(fit, jac="autodiff", max_time=seconds)
    return peak_megabytes() - sum(arg.nbytes for arg in fit.args) / 2**20


def _best_within(fit: Fit, adam: bool, seconds: float) -> float:
    """Of a run whose length is set by timing a short one."""
    trial = 20
    steps = int(trial * seconds / warm(_peer(fit, adam, 0.01, trial, -np.inf), 1)[0])
    taken, least = timed(_peer(fit, adam, 0.01, steps, -np.inf))
    if not adam:  # its line searches grow longer, so that it has had at least its time
        return least
    steps = int(steps * seconds / taken)
    return min(_peer(fit, True, rate, steps, -np.inf)() for rate in RATES)


def wide(budgets: list[float]) -> None:
    report("least value", "dgjax | L-BFGS | Adam")
    for name, make in WIDE.items():
        fit = _on_device(make())
        _dgjax(fit, jac="autodiff", max_evals=3)
        for seconds in budgets:
            ours = _dgjax(fit, jac="autodiff", max_time=seconds).fun
            values = ours, _best_within(fit, False, seconds), _best_within(fit, True, seconds)
            report(f"{name}, {seconds:g} s", " | ".join(f"{value:.5f}" for value in values))
        megabytes = in_new_process(memory_beyond_data, name, 20.0)
        report(f"{name}, memory beyond the data", f"{megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["race", "seeds", "rows", "values", "wide"])
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--seconds", nargs="+", type=float, default=[3.0, 10.0], help="for wide")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts = {"race": race, "rows": by_rows, "values": against_values}
    parts["seeds"] = lambda: by_seed(options.seeds)
    parts["wide"] = lambda: wide(options.seconds)
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
