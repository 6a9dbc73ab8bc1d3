"""The gate through which a peer solver calls the objective."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
from numpy.typing import ArrayLike

from benchmarks.protocol import Outcome, Task


class Finished(Exception):
    """Raised through the peer once the target, the budget or the time limit is reached."""


@cache
def _compiled(fun: Callable[..., jax.Array]) -> tuple[Callable, Callable]:
    def many(points: jax.Array, *args: jax.Array) -> jax.Array:
        return jax.vmap(lambda x: fun(x, *args))(points)

    return jax.jit(fun), jax.jit(many)


def _plain(fun: Callable[..., float]) -> tuple[Callable, Callable]:
    return fun, lambda points, *args: [fun(x, *args) for x in points]


class Meter:
    """Counts evaluations, keeps the best point and ends the run.

    The time limit is in process CPU time and leaves out compilation. NaN counts as +inf.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.nfev = 0
        self.best_x = task.x0
        self.best = math.inf
        self.status: str | None = None
        self._improvements: list[tuple[int, float]] = []
        self._one, self._many = (_plain if task.outside else _compiled)(task.fun)
        self._constrained: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}
        self._batch_sizes: set[int] = set()
        self._deadline = time.process_time() + (task.max_time or math.inf)
        with self.off_the_clock():
            self._one(task.x0, *task.args)

    def __call__(self, x: ArrayLike) -> float:
        """Evaluate one point."""
        x = np.asarray(x, dtype=self.task.x0.dtype)
        value = self._count(x, np.asarray(self._one(x, *self.task.args)).item())
        self._check_time()
        return value

    def batch(self, points: ArrayLike) -> list[float]:
        """Evaluate rows in one call. They are counted in order, as if evaluated one by one."""
        points = np.asarray(points, dtype=self.task.x0.dtype)
        if len(points) not in self._batch_sizes and not self.task.outside:
            self._batch_sizes.add(len(points))
            with self.off_the_clock():
                self._many(points, *self.task.args)
        values = np.asarray(self._many(points, *self.task.args)).tolist()
        values = [self._count(x, value) for x, value in zip(points, values, strict=True)]
        self._check_time()
        return values

    def residuals(self, x: ArrayLike) -> np.ndarray:
        """Evaluate one point of a fit."""
        x = np.asarray(x, dtype=self.task.x0.dtype).ravel()
        residuals = self.task.outside.residuals(x, *self.task.args)
        self._count(x, float(self.task.outside.loss(residuals)))
        self._check_time()
        return residuals

    def constrained(self, x: ArrayLike) -> tuple[float, np.ndarray, np.ndarray]:
        """f, the inequalities and the equalities, which count as one evaluation at each point."""
        x, problem = np.asarray(x, dtype=self.task.x0.dtype), self.task.outside
        if x.tobytes() not in self._constrained:
            value, constraints = float(self._one(x)), problem.constraints(x)
            self._constrained[x.tobytes()] = value, *constraints
            self._count(x, value if problem.is_feasible(x, constraints) else math.inf)
            self._check_time()
        return self._constrained[x.tobytes()]

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Leave the enclosed work out of the time limit."""
        start = time.process_time()
        yield
        self._deadline += time.process_time() - start

    def outcome(self) -> Outcome:
        """Return the result of a finished run."""
        counts, values = np.reshape(self._improvements, (-1, 2)).T
        success = self.status == "TARGET_REACHED"
        return Outcome(self.best_x, counts, values, self.nfev, self.status or "STOPPED", success)

    def _count(self, x: np.ndarray, value: float) -> float:
        if self.status:
            raise Finished
        self.nfev += 1
        if value < self.best:
            self.best, self.best_x = value, x.copy()
            self._improvements.append((self.nfev, value))
            if self.task.target is not None and value <= self.task.target:
                self.finish("TARGET_REACHED")
        if self.nfev >= self.task.max_evals:
            self.finish("MAX_EVALS")
        return math.inf if math.isnan(value) else value

    def _check_time(self) -> None:
        if time.process_time() > self._deadline:
            self.finish("MAX_TIME")

    def finish(self, status: str) -> None:
        self.status = status
        raise Finished
