"""Compare `dgjax.optimizer` with its peers at equal evaluations: python -m benchmarks.training"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.solvers.training_contenders import CONTENDERS, Run, Setup
from benchmarks.suites.training_tasks import TASKS, Task

BUDGET = 32_000
STEPS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
RADII = (0.1, 1.0, 10.0)
GRID = list(itertools.product(STEPS, RADII))
# Contenders that lack a knob.
OWN_GRIDS = {"dgjax-untuned": [(1.0, 1.0)], "Adam": [(step, 1.0) for step in STEPS]}
SEEDS = range(5)
# The knobs are chosen on a seed that is not scored.
TUNING_SEED = 100

Trainer = Callable[[int, float, float], float]


class Score(NamedTuple):
    losses: list[float]  # one for each seed
    step: float
    radius: float


def trainer(task: Task, contender: Callable[[Setup], Run], budget: int) -> Trainer:
    """The final loss on all the data, for a seed, a step and a radius. It compiles once."""
    unravel = ravel_pytree(task.start(0))[1]

    def loss(x: Array, batch: Any) -> Array:
        return task.loss(unravel(x), batch)

    @jax.jit
    def train(start: Array, key: Array, step: Array, radius: Array) -> Array:
        first_key, batch_key, update_key = jax.random.split(key, 3)
        run = contender(Setup(loss, start, first_key, budget, step, radius))

        def update(carry: tuple[int, Any, Array]) -> tuple[int, Any, Array]:
            count, state, _ = carry
            batch = task.sample(jax.random.fold_in(batch_key, count))
            after = run.update(state, jax.random.fold_in(update_key, count), batch)
            return count + 1, after, run.params(state)

        # The update that oversteps the budget is thrown away.
        _, _, x = jax.lax.while_loop(
            lambda carry: run.evaluations(carry[1]) <= budget, update, (0, run.state, start)
        )
        value = loss(x, task.everything)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def final_loss(seed: int, step: float, radius: float) -> float:
        start = ravel_pytree(task.start(seed))[0]
        return float(train(start, jax.random.key(seed), np.float32(step), np.float32(radius)))

    return final_loss


def tune_and_score(train: Trainer, grid: list[tuple[float, float]]) -> Score:
    knobs = min(grid, key=lambda knobs: train(TUNING_SEED, *knobs))
    return Score([train(seed, *knobs) for seed in SEEDS], *knobs)


def _row(task: str, contender: str, score: Score) -> str:
    low, median, high = np.quantile(score.losses, [0, 0.5, 1], method="nearest")
    knobs = f"{score.step:g} | {score.radius:g}"
    return f"| {task} | {contender} | {median:.3g} | {low:.3g} to {high:.3g} | {knobs} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--budget", type=int, default=BUDGET, help="evaluations for each run")
    options = parser.parse_args()
    print("| Task | Optimizer | Median | Range | Step | Radius |\n|---|---|---|---|---|---|")
    for task_name in options.tasks:
        task = TASKS[task_name]()
        for name in options.contenders:
            if name == "Adam" and not task.differentiable:
                continue
            train = trainer(task, CONTENDERS[name], options.budget)
            score = tune_and_score(train, OWN_GRIDS.get(name, GRID))
            print(_row(task_name, name, score), flush=True)


if __name__ == "__main__":
    main()
