"""Convex losses built at random, some of which only look like rows, against the bundle method."""

import argparse
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dgjax
from benchmarks.timing import report

N, M = 4, 24
Part = Callable[[Any, Any], Any]  # of a vector, and a positive number

ROWS: dict[str, Part] = {
    "absolute": lambda r, c: c * abs(r).mean(),
    "quantile": lambda r, c: jnp.where(r > 0, c * r, -r).mean(),
    "Huber": lambda r, c: optax.huber_loss(r, delta=c).mean(),
    "expectile": lambda r, c: (jnp.where(r > 0, c, 1) * r**2).mean(),
    "dead zone": lambda r, c: jax.nn.relu(abs(r) - c / 10).mean(),
    "largest": lambda r, c: c * jnp.linalg.norm(r, jnp.inf),
    "largest three": lambda r, c: c * jax.lax.top_k(abs(r), 3)[0].mean(),
    "log-cosh": lambda r, c: optax.losses.log_cosh(c * r).mean() + abs(r).max(),
}
LOOK_ALIKES: dict[str, Part] = {
    "a third slope": lambda r, c: jnp.maximum(jnp.maximum(abs(r), 3 * abs(r) - c), 0).mean(),
    "a far bend": lambda r, c: jnp.where(r > 5 * c, r * r / (10 * c) + 2.5 * c, abs(r)).mean(),
    "a kink inside": lambda r, c: ((abs(r) + c * abs(r[::-1])) ** 2).mean(),
    "a norm at zero": lambda r, c: 3 * c * jnp.linalg.norm(r[:2]) + abs(r).mean(),
    "maxima along an axis": lambda r, c: c * abs(r).reshape(-1, 2).max(axis=1).mean(),
}
PARTS = ROWS | LOOK_ALIKES


class Outcome(NamedTuple):
    auto: dgjax.Result
    bundle: dgjax.Result

    @property
    def excess(self) -> float:
        """Of a success over the bundle method's value, relative to it."""
        return (self.auto.fun / self.bundle.fun - 1) * self.auto.success


def compare(fit: str, penalty: str, seed: int) -> Outcome:
    """One part of the residuals, and a lighter one of x."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(M, N)) * 10 ** rng.uniform(-1, 1, N)
    y = A @ rng.normal(size=N) + rng.standard_t(3, M)
    args = A, y, 10 ** rng.uniform(-0.5, 0.5, 2), 10 ** rng.uniform(-2, 0)

    def loss(x: Any, A: Any, y: Any, numbers: Any, weight: Any) -> Any:
        return PARTS[fit](A @ x - y, numbers[0]) + weight * PARTS[penalty](x, numbers[1])

    x0 = rng.normal(size=N) * rng.integers(2)
    return Outcome(*(dgjax.minimize(loss, x0, args, method=name) for name in ("auto", "bundle")))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_losses", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rng = range(parser.parse_args().seeds), np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)
    pairs = [(name, str(rng.choice(list(ROWS)))) for name in PARTS]
    pairs += [(str(rng.choice(list(ROWS))), name) for name in LOOK_ALIKES]
    for fit, penalty in pairs:
        runs = [compare(fit, penalty, seed) for seed in seeds]
        ratio = median(run.auto.nfev / run.bundle.nfev for run in runs)
        report(
            f"{fit}, and of x {penalty}",
            f"{runs[0].auto.method}; {sum(run.auto.success for run in runs)} successes, at most "
            f"{max(run.excess for run in runs):.0e} above; {ratio:.2f} of the evaluations",
        )


if __name__ == "__main__":
    main()
