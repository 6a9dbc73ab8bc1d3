"""Evaluating a Python objective at many points: here, through the user's map, or in processes."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

from dgjax._problem.limits import require_count
from dgjax._problem.outputs import Constraints, copied
from dgjax._types import AnyArray, PyTree


class Call(NamedTuple):
    """The objective and the constraints at one point, in a form that pickles."""

    fun: Callable[..., Any]
    constraints: Constraints | None
    args: tuple[PyTree, ...]

    def __call__(self, x: AnyArray) -> tuple[Any, Any]:
        if self.constraints is None:
            return self.fun(x, *self.args), None
        untouched = copied(x)  # fun may write into x
        return self.fun(x, *self.args), self.constraints.at(untouched, *self.args)


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


Mapper = Callable[[list[Any]], Iterable[tuple[Any, Any]]]


def _prepare_worker() -> None:
    # A fun that calls JAX would otherwise take most of a GPU's memory in each worker.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@functools.lru_cache(1)
def _load_call(path: str) -> Call:
    return pickle.loads(Path(path).read_bytes())


def _run_call(path: str, x: AnyArray) -> tuple[Any, Any]:
    return _load_call(path)(x)


@contextlib.contextmanager
def _process_pool(count: int) -> Iterator[Callable[[Call], Mapper]]:
    """Worker processes that live as long as the context, and serve every problem of a batch."""
    # A forked child would inherit locks held by JAX's threads, and could deadlock.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_worker)
    folder = tempfile.TemporaryDirectory(prefix="dgjax-")
    names = itertools.count()

    def bind(call: Call) -> Mapper:
        """Through a private file, so that large args reach each worker only once."""
        path = Path(folder.name, str(next(names)))
        try:
            path.write_bytes(pickle.dumps(call))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"workers={count} sends fun, constraints and args to other processes, so they must "
                f"pickle ({error}). Define them at module level, or pass an executor's map."
            ) from None
        for _ in range(count):  # starts every process now, while the solver compiles
            pool.submit(int)
        return functools.partial(pool.map, functools.partial(_run_call, str(path)))

    try:
        yield bind
    except BrokenProcessPool as error:
        raise RuntimeError(
            "A worker process died. fun must be importable from a file, and the script must guard "
            "its call with `if __name__ == '__main__':`; in a notebook, pass an executor's map."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)
        folder.cleanup()


def mapper(workers: Any) -> contextlib.AbstractContextManager[Callable[[Call], Mapper]]:
    """Gives, for a call, a function from a list of points to their results, in order."""
    if callable(workers):
        return contextlib.nullcontext(lambda call: functools.partial(workers, call))
    if workers is None:
        workers = 1
    require_count("workers, if not a map-like callable,", workers, least=-1)
    if workers == 0:
        raise ValueError("workers must be at least 1, or -1 for every core; got 0.")
    if workers == 1:
        return contextlib.nullcontext(lambda call: functools.partial(map, call))
    return _process_pool(cpu_count() if workers == -1 else int(workers))
