"""The arguments that `minimize`, `minimize_batch` and `multistart` share, checked and read once.

A `Call` reads x0, the bounds and the options, chooses the method, and makes the `Job` that the host
loop runs. Each step is cached, since an entry point may need it before it knows whether the call is
under a trace.
"""

import contextlib
import dataclasses
import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dgjax._frontends import options
from dgjax._frontends.parameters import check_leaves
from dgjax._methods.registry import Choice
from dgjax._phase.protocol import Setup
from dgjax._problem.axes import BatchInputs
from dgjax._problem.geometry import read_space
from dgjax._problem.layout import Layout
from dgjax._problem.limits import Stopping, read_seed
from dgjax._problem.objective import Objective
from dgjax._problem.pytrees import is_traced, under_jit
from dgjax._problem.space import Space
from dgjax._result import Result
from dgjax._run import resuming, workers
from dgjax._run.compiled_runner import CompiledRunner
from dgjax._run.flags import DebugFlags
from dgjax._run.job import Job
from dgjax._run.monitor import Monitor
from dgjax._run.preparing import Preparation, Prepared
from dgjax._run.python_objective import PythonObjective
from dgjax._run.python_runner import PythonRunner, in_float64
from dgjax._run.sharding import fetch, fetch_from_elsewhere, read_mesh
from dgjax._run.spec import Spec
from dgjax._run.tiles import Capacity
from dgjax._types import PyTree


@dataclasses.dataclass
class Call:
    objective: Objective
    x0: PyTree
    args: tuple[PyTree, ...]
    stopping: Stopping
    monitor: Monitor
    given: types.SimpleNamespace  # every argument as the user gave it
    batch: BatchInputs | None = None

    @staticmethod
    def of(arguments: dict[str, Any]) -> "Call":
        given = types.SimpleNamespace(**{"schedule": None} | arguments)
        objective = Objective.of(
            given.fun, given.constraints, given.equalities, given.has_aux, given.jac
        )
        x0 = given.x0
        args = options.read_args(given.args, given.jit, "in_axes" in arguments)
        batch = None
        check_leaves("x0", x0, stacklevel=4)
        options.check_evaluation(objective, given)
        mesh = read_mesh(given.mesh)
        if "in_axes" in arguments:
            if not is_traced((x0, args)) and not (given.jit and under_jit()):
                x0 = fetch(x0)
                args = fetch_from_elsewhere(args, mesh) if given.jit else fetch(args)
            batch = BatchInputs.of(x0, args, given.in_axes, given.jit)
            x0, args = batch.problem(0)
        shape = () if batch is None else (batch.size,)
        stopping = Stopping.of(given.tol, given.target, given.max_evals, given.max_time).check(
            shape
        )
        given.seed = read_seed(given.seed, shape)
        watching = given.max_time, given.callback, given.progress, given.checkpoint, given.resume
        return Call(objective, x0, args, stopping, Monitor.of(*watching, mesh), given, batch)

    @functools.cached_property
    def in_trace(self) -> bool:
        """As far as the arguments show. `fun` may still close over the values of a `vmap`."""
        given = self.given
        own = self.batch and self.batch.leaves
        traced = is_traced(
            (self.x0, self.args, own, given.bounds, given.scale, self.stopping, given.seed)
        )
        if traced and not given.jit:
            raise ValueError(
                "jit=False runs Python code, so it cannot be used under jit, vmap or scan."
            )
        return traced or is_traced(self.monitor.resumed) or (given.jit and under_jit())

    @functools.cached_property
    def geometry(self) -> tuple[Layout, Space, Any]:
        """In a batch, the space and the start have a row for each problem where they differ."""
        given, batch = self.given, self.batch
        bounds, scale = fetch((given.bounds, given.scale))
        with contextlib.nullcontext() if given.jit else in_float64():
            layout, space, start = read_space(self.x0, bounds, scale, batch.size if batch else None)
        if batch is None:
            return layout, space, start
        space = space._replace(rest=layout.pick(batch.leaves, floats=False))
        return layout, space, space.enter(batch.starts(layout))

    @functools.cached_property
    def first(self) -> tuple[Layout, Space, Any]:
        """The same for the first problem."""
        layout, space, start = self.geometry
        if self.batch is None:
            return self.geometry
        return layout, space.of_problem(0)._replace(rest=self._inputs_of(0)[0]), start[0]

    def _inputs_of(self, problem: int) -> tuple[list[Any], tuple[Any, ...]]:
        """The arrays in x0 that are no floats, and the args."""
        if self.batch is None:
            return self.geometry[1].rest, self.args
        x0, args = self.batch.problem(problem)
        return self.geometry[0].pick(jax.tree.leaves(x0), floats=False), args

    @functools.cached_property
    def choice(self) -> Choice:
        return options.method_for(
            self.objective, self.given.method, self.first, self.args, self.given.jit
        )

    def prepared(self, shares_points: bool = False) -> Prepared:
        """A single run `shares_points` between chunks and devices, and any other its problems."""
        given, (layout, space, _) = self.given, self.first
        sharing: tuple[Any, ...] = (given.chunk_size, self.monitor.mesh) * shares_points
        return Preparation(
            self.objective, given.method, self.choice, layout, space, self.args, *sharing
        ).prepared()

    @functools.cached_property
    def in_python(self) -> bool:
        """A debugging flag can act only on a JAX objective that is called from Python."""
        given, (layout, space, start) = self.given, self.first
        needs_trace = given.method == "composite" and self.objective.outer is None
        if not given.jit or not DebugFlags.current().active or self.in_trace or needs_trace:
            return not given.jit
        x0 = layout.unflatten(space.expand(start), space.rest)
        return not is_traced(self.objective.on_arrays.fun(x0, *self.args))

    def spec(self, setup: Setup, name: str, data: PyTree, in_python: bool = False) -> Spec:
        (layout, space, _), stopping = self.geometry, self.stopping
        limits = stopping.limits(setup.n, setup.tick_size, setup.dtype)
        kind = {
            "jit": bool(self.given.jit),
            "problems": self.batch and self.batch.size,
            "in_python": in_python,
        }
        kind["multistart"] = hasattr(self.given, "starts")
        return Spec(
            setup, layout, space, limits, self.choice.name, name, kind, resuming.checksum(data)
        )

    def compiled_job(self, prepared: Prepared, size: int, history: bool) -> Job:
        """For up to `size` problems at a time."""
        inputs, batch, given, mesh = prepared.inputs, self.batch, self.given, self.monitor.mesh
        batched = tuple[bool, ...]()
        own = list[Any]()
        capacity = Capacity(1)
        if batch is not None or hasattr(given, "starts"):
            capacity = Capacity(
                size, given.schedule, given.chunk_size, None if mesh is None else mesh.size
            )
        if batch is not None:
            layout, spaces, _ = self.geometry

            def as_inputs(per_leaf: list[Any], space: Space, shared: PyTree) -> list[Any]:
                """From an entry for each leaf of (x0, *args) to one for each leaf of the inputs."""
                blank = jax.tree.map(lambda _: shared, inputs)
                of_args = per_leaf[len(layout.skeleton.kept) :]
                space = space._replace(
                    rest=layout.pick(per_leaf, floats=False),
                    sized=blank.space.sized,
                    outer=blank.space.outer,
                )
                return jax.tree.leaves(
                    blank._replace(space=space, args=prepared.functions.skeleton.pick(of_args))
                )

            batched = tuple(as_inputs(batch.batched, spaces.per_problem, False))
            own = list(itertools.compress(as_inputs(batch.leaves, spaces, 0), batched))
        runner = CompiledRunner(prepared, capacity, history, self.monitor, batched, own)
        spec = self.spec(runner.setup, prepared.name, (own, inputs[1:3]))
        return Job(spec, runner, self.monitor, history)

    @contextlib.contextmanager
    def python_job(self, history: bool) -> Iterator[Job]:
        """All its problems share one set of workers."""
        given, monitor, (layout, spaces, starts) = self.given, self.monitor, self.geometry
        objective = self.objective.seen_by(self.choice.name)
        objective = objective.on_arrays if given.jit else objective
        monitor.mesh = None
        starts = np.atleast_2d(starts)
        with workers.mapper(given.workers) as mapper:
            mapping = (
                None if given.vectorized else mapper,
                given.chunk_size if given.vectorized else None,
            )
            source = PythonObjective(objective, layout, self._inputs_of, *mapping, monitor)
            runner = PythonRunner(
                source,
                objective,
                self.choice.method,
                layout,
                spaces,
                len(starts),
                monitor.resumed,
                history,
            )
            valid = (
                i
                for i, x in enumerate(starts)
                if np.isfinite(x).all() and spaces.of_problem(i).is_valid()
            )
            if not runner.is_set_up and (first := next(valid, None)) is not None:
                runner.probe(first, spaces.of_problem(first).expand(starts[first][None]))
            data = self.batch.split_args() if self.batch else self.args
            yield Job(
                self.spec(runner.setup, self.choice.name, data, True), runner, monitor, history
            )

    def solved(self, prepared: Prepared | None) -> Result:
        """Under the host loop. Without a program, the objective is called from Python."""
        starts = np.atleast_2d(fetch(self.geometry[2]))
        history = bool(self.given.history)
        with self.job(prepared, len(starts), history) as job:
            job.begin(starts, self.given.seed)
            return self.blaming_nan(self.monitor.watch(job, job.work), prepared)

    def job(
        self, prepared: Prepared | None, size: int, history: bool
    ) -> contextlib.AbstractContextManager[Job]:
        if prepared is None:
            return self.python_job(history)
        return contextlib.nullcontext(self.compiled_job(prepared, size, history))

    def blaming_nan(self, result: Result, prepared: Prepared | None) -> Result:
        return options.blaming_nan(
            result, self.batch or self.args, prepared and prepared.inputs.captured.arrays
        )
