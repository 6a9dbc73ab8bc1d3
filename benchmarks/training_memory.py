"""Peak memory of steps with 100,000 parameters: python -m benchmarks.training_memory"""

import argparse
import multiprocessing
import resource
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import dgjax

INPUTS, OUTPUTS, ROWS = 1000, 100, 64
STEPS = 10


def loss(weights: Array, batch: Array) -> Array:
    return jnp.abs(batch @ weights - 1).mean()


def optimizer(weights: Array, batches: Array) -> None:
    opt = dgjax.optimizer()
    update = jax.jit(lambda state, x, batch: opt.update(None, state, x, value_fn=loss, batch=batch))
    state = opt.init(weights)
    for batch in batches:
        step, state = update(state, weights, batch)
        weights = jax.block_until_ready(weights + step)


def value_and_discrete_grad(weights: Array, batches: Array) -> None:
    gradient = jax.jit(dgjax.value_and_discrete_grad(loss))
    for batch in batches:
        weights = jax.block_until_ready(weights - 1e-3 * gradient(weights, batch)[1])


def minimize(weights: Array, batches: Array) -> None:
    dgjax.minimize(loss, weights, (batches[0],), max_evals=32 * STEPS)


def peak_megabytes(entry_point: Callable[[Array, Array], None]) -> float:
    """The whole process's peak resident size: Python, JAX and compilation included."""
    batches = jax.random.normal(jax.random.key(0), (STEPS, ROWS, INPUTS), jnp.float32)
    entry_point(jnp.zeros((INPUTS, OUTPUTS), jnp.float32), batches)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    print("| Entry point | Peak MB |\n|---|---|")
    for entry_point in (optimizer, value_and_discrete_grad, minimize):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(
                f"| `{entry_point.__name__}` | {pool.apply(peak_megabytes, (entry_point,)):.0f} |"
            )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
