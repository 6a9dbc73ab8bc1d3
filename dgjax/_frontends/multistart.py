"""`multistart`."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from dgjax._frontends.call import Call
from dgjax._phase.attempt import Method
from dgjax._problem.labels import is_labelled
from dgjax._problem.layout import Layout, as_array_if_numbers
from dgjax._problem.limits import require_count
from dgjax._problem.missing import refuse_masked
from dgjax._problem.pytrees import is_traced
from dgjax._result import Result
from dgjax._run import memory
from dgjax._run.python_runner import in_float64
from dgjax._run.sharding import fetch
from dgjax._search import race
from dgjax._search.region import Region
from dgjax._search.search import Search
from dgjax._types import PyTree

# The default budget, in those of a single run.
_RUNS_WORTH = 4
# In the plan of a search and in the results of its first runs.
_COPIES_OF_A_START = 20
_IN_A_TRACE = (
    "multistart plans its runs in Python, so it cannot be used under jit, vmap, scan or grad. "
    "minimize_batch can, with in_axes=(0, None, ...) over the starts."
)


def multistart(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    starts: PyTree = None,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: PyTree = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: PyTree = None,
    has_aux: bool = False,
    tol: float | None = None,
    target: float | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    seed: Any = 0,
    jit: bool = True,
    vectorized: bool = False,
    workers: int | Callable[..., Any] | None = None,
    chunk_size: int | None = None,
    schedule: str | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | Result | None = None,
) -> Result:
    """Search from many starts. Returns the best run's result, whose `minima` lists those found.

    Every start gets a short run, the promising ones go on, and then new ones hop from the best.
    That is no proof of a global minimum. The other arguments are those of `minimize_batch`.

    >>> wells = multistart(lambda x: abs(x**2 - 1) + x / 4, 2.0, jit=False)
    >>> [round(float(minimum.x), 3) for minimum in wells.minima]
    [-1.0, 1.0]

    Args:
        starts: How many to begin with, x0 included. They fill the `bounds`, or else lie around
            x0, within twice its size or twice the `scale`. Or your own, to try beside x0: a list
            of points, or one like x0 with a leading axis.
        max_evals: For the whole search, like `max_time`. If either is given, it goes on that long.
            If not, the search ends once new starts have stopped finding lower values.
        callback: Gets the result so far after each round of runs; `history` has a row for each.
        resume: With the same x0, `seed` and budget, the search continues exactly. Runs that have
            ended stay so under a tighter `tol`.
    """
    call = Call.of(locals())
    if call.in_trace or is_traced(starts):
        raise ValueError(_IN_A_TRACE)
    layout, space, start = fetch(call.geometry)
    with contextlib.nullcontext() if jit else in_float64():
        starts = _read_starts(starts, layout)
    starts = space.enter(starts) if isinstance(starts, np.ndarray) else starts
    prepared = None if call.in_python else call.prepared()
    if prepared is not None and is_traced(prepared.inputs):
        raise ValueError(_IN_A_TRACE)
    width = len(starts) + 2 if isinstance(starts, np.ndarray) else (starts or 0) + 1
    with call.job(prepared, max(width, race.MOST_STARTS + 1), history=False) as job:
        budget = int(job.spec.limits.max_evals) * (_RUNS_WORTH if max_evals is None else 1)
        region = Region(start, layout, space, int(call.given.seed))
        search = Search(job, region, budget, starts, bool(history))
        return call.blaming_nan(call.monitor.watch(search, search.work), prepared)


def _read_starts(starts: PyTree, layout: Layout) -> int | np.ndarray | None:
    """A count, or rows in the user's flat variables."""
    if starts is None:
        return None
    if isinstance(starts, int | float | np.number):
        require_count("starts, if not points,", starts)
        needed = _COPIES_OF_A_START * int(starts) * (layout.size + 1) * np.dtype(float).itemsize
        memory.require_bytes(needed, f"starts={starts:,}", "Pass fewer starts.")
        return int(starts)
    refuse_masked("starts", starts)
    starts = as_array_if_numbers(starts)
    try:
        if (
            isinstance(starts, list | tuple)
            and jax.tree.structure(starts) != layout.skeleton.structure
        ):
            points = starts
        else:
            points = [_row(starts, row) for row in range(_count(starts, layout))]
        rows = [layout.flatten(layout.broadcast("each", point, np.nan)) for point in points]
        sizes = {Layout.of(point)[0].size for point in points}
    except (ValueError, TypeError, IndexError):
        sizes = set()
        rows = []
    if sizes != {layout.size} or not np.isfinite(rows).all():
        raise ValueError(
            "starts must be a count, a list of finite points shaped like x0, or one such point "
            f"with a leading axis; x0's float leaves have shapes {list(layout.shapes)}."
        )
    return np.array(rows)


def _count(stacked: PyTree, layout: Layout) -> int:
    (count,) = {len(leaf) for leaf in layout.pick(jax.tree.leaves(stacked), floats=True)}
    return count


def _row(stacked: PyTree, row: int) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.iloc[row] if is_labelled(leaf) else leaf[row] if np.ndim(leaf) else leaf,
        stacked,
    )
