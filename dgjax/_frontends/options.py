"""Checks shared by the entry points."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from dgjax._loops.python import workers as worker_pools
from dgjax._loops.python.python_loop import Evaluator
from dgjax._methods.protocol import require_count
from dgjax._space.objective import Objective


def read_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def check_evaluation(jit: bool, vectorized: bool, workers: Any, chunk_size: Any, mesh: Any) -> None:
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    if jit and (vectorized or workers is not None):
        raise ValueError(
            "vectorized and workers are for objectives outside JAX: also pass jit=False."
        )
    if vectorized and workers is not None:
        raise ValueError("Pass vectorized=True or workers, not both.")
    if not jit and mesh is not None:
        raise ValueError("mesh shards a JAX objective; with jit=False, use workers.")


@contextlib.contextmanager
def python_evaluators(
    objective: Objective, vectorized: bool, workers: Any, chunk_size: int | None
) -> Iterator[Callable[[tuple[Any, ...]], Evaluator]]:
    """Gives the evaluator for any `args`; all of them share one set of workers."""
    with worker_pools.mapper(workers) as mapper:

        def evaluator_for(args: tuple[Any, ...]) -> Evaluator:
            call = worker_pools.Call(objective.fun, objective.constraints, args)
            return Evaluator(objective, call, None if vectorized else mapper(call), chunk_size)

        yield evaluator_for
