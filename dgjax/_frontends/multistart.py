"""`multistart`."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._loops import memory
from dgjax._loops.compiled.preparing import Preparation
from dgjax._loops.compiled_loop import spec_for
from dgjax._loops.monitor import Monitor
from dgjax._loops.multistart import race
from dgjax._loops.multistart.compiled_driver import CompiledDriver
from dgjax._loops.multistart.driver import Driver
from dgjax._loops.multistart.python_driver import PythonDriver
from dgjax._loops.multistart.region import Region
from dgjax._loops.multistart.search import Search
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.steps import in_float64
from dgjax._loops.sharding import fetch, read_mesh
from dgjax._machine.limits import Stopping, read_seed
from dgjax._methods.protocol import Method, require_count
from dgjax._result import Result
from dgjax._space.geometry import read_space
from dgjax._space.jax_objective import JaxObjective
from dgjax._space.labels import is_labelled
from dgjax._space.layout import Layout, as_array_if_numbers, is_traced, under_jit
from dgjax._space.missing import refuse_masked
from dgjax._space.objective import Objective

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
    x0: Any,
    args: Any = (),
    *,
    starts: Any = None,
    method: str | Method = "auto",
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    scale: Any = None,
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
    objective = Objective.of(fun, constraints, equalities, has_aux, jac)
    args = options.read_args(args, jit)
    check_leaves("x0", x0)
    options.check_evaluation(objective, jit, vectorized, workers, chunk_size, mesh)
    schedule, seed = options.read_schedule(schedule, jit), read_seed(seed)
    whole = Stopping.of(tol, target, max_evals, max_time).check()
    monitor = Monitor.of(max_time, callback, progress, checkpoint, resume, read_mesh(mesh))
    if is_traced((x0, args, starts, bounds, scale, whole, seed)) or under_jit():
        raise ValueError(_IN_A_TRACE)
    x0, args = fetch((x0, args)) if jit else (x0, args)
    with contextlib.nullcontext() if jit else in_float64():
        layout, space, start = read_space(x0, bounds, scale)
        starts = _read_starts(starts, layout)
    starts = space.enter(starts) if isinstance(starts, np.ndarray) else starts
    chosen = options.method_for(objective, method, (layout, space, start), args, jit)
    each = Stopping(tol, target)

    def search(driver: Driver, read: Any = ()) -> Result:
        budget = int(whole.limits(len(start), driver.machine.tick_size, layout.dtype).max_evals)
        budget *= _RUNS_WORTH if max_evals is None else 1
        region = Region(start, layout, space, int(seed))
        result = Search(driver, region, monitor, budget, whole.patient, starts, bool(history)).run()
        return options.blaming_nan(result, args, read)

    if jit:
        functions = JaxObjective.of(objective, layout, chosen, args)
        program, inputs, _ = Preparation(
            functions, method, space, start, monitor.resumed
        ).prepared()
        if is_traced(inputs):
            raise ValueError(_IN_A_TRACE)
        width = len(starts) + 2 if isinstance(starts, np.ndarray) else (starts or 0) + 1
        spec, width = spec_for(program, functions, space, each), max(width, race.MOST_STARTS + 1)
        driver = CompiledDriver(program, inputs, spec, schedule, chunk_size, width)
        return search(driver, inputs.captured.arrays)
    quiet, sloped = Monitor.quiet(), jac is not None
    unstarted = AskTell(
        chosen, layout, space, start, seed, each, quiet, False, objective.outer, sloped
    )
    with options.python_evaluators(objective, vectorized, workers, chunk_size) as evaluator_for:
        return search(PythonDriver(unstarted, evaluator_for(args)))


def _read_starts(starts: Any, layout: Layout) -> int | np.ndarray | None:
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
        sizes, rows = set(), []
    if sizes != {layout.size} or not np.isfinite(rows).all():
        raise ValueError(
            "starts must be a count, a list of finite points shaped like x0, or one such point "
            f"with a leading axis; x0's float leaves have shapes {list(layout.shapes)}."
        )
    return np.array(rows)


def _count(stacked: Any, layout: Layout) -> int:
    (count,) = {len(leaf) for leaf in layout.pick(jax.tree.leaves(stacked), floats=True)}
    return count


def _row(stacked: Any, row: int) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.iloc[row] if is_labelled(leaf) else leaf[row] if np.ndim(leaf) else leaf,
        stacked,
    )
