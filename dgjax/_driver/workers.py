"""Evaluating a Python objective at many points: here, through the user's map, or in processes."""

import contextlib

import functools
import multiprocessing
import numbers
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import jax
import numpy as np


class Call(NamedTuple):
    """The objective and the constraints at one point, in a form that pickles."""

    fun: Callable[..., Any]
    constraints: Callable[..., Any] | None
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> tuple[Any, Any]:
        if self.constraints is None:
            return self.fun(x, *self.args), None
        untouched = jax.tree.map(
            lambda v: v.copy() if isinstance(v, np.ndarray) else v, x
        )  # fun may write into x
        return self.fun(x, *self.args), self.constraints(untouched, *self.args)


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_installed: list[Call] = []


def _install(call: Call) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    _installed.append(call)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _run_installed(x: Any) -> tuple[Any, Any]:
    return _installed[0](x)


@contextlib.contextmanager
def _process_pool(call: Call, count: int) -> Iterator[Callable[[list[Any]], Any]]:
    try:
        pickle.dumps(call)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"workers={count} sends fun, constraints and args to other processes, so they must pickle "
            f"({error}). Define them at module level, or pass workers=ThreadPoolExecutor().map."
        ) from None
    # A forked child would inherit locks held by JAX's threads, and could deadlock.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _install, (call,))
    try:
        for _ in range(count):  # starts every process now, while the solver compiles
            pool.submit(int)
        yield functools.partial(pool.map, _run_installed)
    except BrokenProcessPool as error:
        raise RuntimeError(
            "A worker process died. fun must be importable from a file, and the script must guard "
            "its call with `if __name__ == '__main__':`; in a notebook, pass an executor's map."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def mapper(
    call: Call, workers: Any
) -> contextlib.AbstractContextManager[Callable[[list[Any]], Any]]:
    """A function from a list of points to their results, in order."""
    if callable(workers):
        return contextlib.nullcontext(functools.partial(workers, call))
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, numbers.Integral)
    ):
        raise TypeError(f"workers must be a count or a map-like callable, got {workers!r:.80}.")
    if workers is None or workers == 1:
        # Not `map`, which would take a StopIteration from fun for the end of the points.
        return contextlib.nullcontext(lambda points: (call(x) for x in points))
    if workers < 1 and workers != -1:
        raise ValueError(f"workers must be at least 1, or -1 for every core; got {workers}.")
    return _process_pool(call, cpu_count() if workers == -1 else int(workers))
