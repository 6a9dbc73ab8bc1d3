"""`Solver`: the ask/tell interface."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from jax.typing import ArrayLike

from dgjax._frontends.parameters import check_leaves
from dgjax._methods.registry import choose
from dgjax._phase.attempt import Method
from dgjax._phase.protocol import Role
from dgjax._problem.geometry import read_space
from dgjax._problem.limits import Stopping, read_seed
from dgjax._problem.objective import Objective
from dgjax._problem.outputs import Constraints, Description, Outline, Outputs, as_real, concatenate
from dgjax._result import Result
from dgjax._run.job import Job
from dgjax._run.monitor import Monitor
from dgjax._run.python_runner import PythonRunner, in_float64
from dgjax._run.spec import Spec
from dgjax._types import PyTree


def _inner_rows(each: list[Any]) -> list[np.ndarray]:
    rows = [concatenate("inner", values, np, float) for values in each]
    if len(set(map(len, rows))) > 1:
        raise ValueError("tell() needs as many inner values at every point; NaN marks a failure.")
    return rows


class _Pending(Exception):
    """The run needs the values at these points, which only the user can give."""


@dataclasses.dataclass
class _Told:
    """What the user has told, as the source of a run's values."""

    description: Description
    points: np.ndarray  # that have been handed out
    told: Outputs | None = None

    def outputs(self, problem: int, points: np.ndarray) -> Outputs:
        if (told := self.told) is None or not np.array_equal(points, self.points):
            raise _Pending(points)
        self.told = None
        return told

    def jacobian(self, problem: int, x: np.ndarray, nudged: np.ndarray, rows: int) -> np.ndarray:
        raise NotImplementedError


class Solver:
    """Minimise a function that is evaluated elsewhere: ask for points, then tell their values.

    The arguments mean what they do in `minimize`. The solver works in float64 unless x0 is
    float32. `constraints(x)` and `equalities(x)` are called here, at each point; those that come
    out of the simulation go to `tell` instead. With `method="finite_max"`, tell each point's
    pieces. With the `outer` of a `Composite`, tell what its inner function returns at each point.

    >>> solver = Solver([0.0, 0.0])
    >>> while not solver.done:
    ...     points = solver.ask()
    ...     solver.tell([abs(x - 3).sum() for x in points])
    >>> solver.result().x.round(3)
    array([3., 3.])
    """

    def __init__(
        self,
        x0: PyTree,
        *,
        method: str | Method = "auto",
        bounds: PyTree = None,
        constraints: Callable[[Any], Any] | None = None,
        equalities: Callable[[Any], Any] | None = None,
        outer: Callable[[Any], Any] | None = None,
        scale: PyTree = None,
        tol: float | None = None,
        target: float | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        seed: ArrayLike = 0,
        callback: Callable[[Result], Any] | None = None,
        progress: bool | None = None,
        history: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: str | os.PathLike[str] | Result | None = None,
    ) -> None:
        self._constraints = Constraints.of(constraints, equalities)
        if outer is not None and not callable(outer):
            raise TypeError(f"outer must be a function, got {type(outer).__name__}.")
        check_leaves("x0", x0)
        self._stopping = Stopping.of(tol, target, max_evals, max_time).check()
        self._seed = read_seed(seed)
        self._monitor = monitor = Monitor.of(max_time, callback, progress, checkpoint, resume)
        with in_float64():
            self._layout, self._space, self._x0 = layout, space, start = read_space(
                x0, bounds, scale
            )
        self._name, chosen = choose(method, len(start), "bundle" if outer is None else "composite")
        self._objective = Objective(print, None, False, True, outer).seen_by(self._name)
        stored = {} if monitor.resumed is None else monitor.resumed.arrays
        self._source = _Told(
            Description(None, int(stored.get("equalities", 0))), space.expand(start)[None]
        )
        self._runner = PythonRunner(
            self._source, self._objective, chosen, layout, space, 1, monitor.resumed, bool(history)
        )
        self._history = bool(history)
        self._job = cast(Job | None, None)
        # A resumed solver may be told of the points that were out when it was saved.
        self._asked = monitor.resumed is not None
        if monitor.resumed is not None:
            self._resume(self._begin(), stored.get("outstanding"))
        elif not (np.isfinite(start).all() and space.is_valid()):
            self._advance(self._begin())

    def _begin(self) -> Job:
        setup = self._runner.setup
        kind = {"jit": False, "problems": None, "in_python": True, "multistart": False}
        limits = self._stopping.limits(setup.n, setup.tick_size, setup.dtype)
        spec = Spec(setup, self._layout, self._space, limits, self._name, self._name, kind)
        self._job = Job(spec, self._runner, self._monitor, self._history)
        # A solver never calls f, so it cannot check that f has kept its values.
        self._job.begin(self._x0[None], self._seed, checked=np.s_[:0])
        return self._job

    def _resume(self, job: Job, outstanding: np.ndarray | None) -> None:
        best = job.session.best
        if outstanding is not None and best.nfev[0] + len(outstanding) <= job.spec.limits.max_evals:
            self._source.points = job.outstanding = outstanding
        elif self._objective.outer is None:
            self._advance(job)
        else:  # No step can be compiled before the inner values have shown their form.
            self._source.points = job.outstanding = self._space.expand(best.point.x)
            best.phase[:] = Role.START
            job.session.queue([])

    def _advance(self, job: Job) -> None:
        """Until the run needs values that it has not been told, or ends."""
        source = self._source
        try:
            job.outstanding = None
            job.work()
        except _Pending as pending:
            if source.told is not None:  # No phase has asked for them.
                self._runner.take_in(job.session.best, 0, source.points, source.told)
                job.session.queue([])
                source.told = None
                return self._advance(job)
            source.points = job.outstanding = pending.args[0]
        finally:
            # The next values may be hours away, so nothing waits for the usual interval.
            self._monitor.save(job.snapshot, force=True)
        if self.done:
            self._monitor.close()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._job is not None and bool(
            self._job.session.best.status[0] or self._monitor.stop
        )

    def ask(self) -> Any:
        """The points to evaluate: shaped like x0, with a leading axis on each float leaf.

        The first batch is x0 alone. Later ones differ in size. Asking again gives the same points.
        """
        self._require_running()
        if self._job is not None and self._job.outstanding is None:  # A callback has raised.
            self._advance(self._job)
        self._asked = True
        return self._layout.unflatten(self._source.points, self._space.rest)

    def tell(
        self,
        values: Any,
        constraints: Any = None,
        aux: Sequence[Any] | None = None,
        *,
        equalities: Any = None,
    ) -> None:
        """Give one value for each point of the last `ask`, in order; NaN for one that failed.

        `constraints` and `equalities` have a row for each point, and `aux` an object. After an
        error the solver is unchanged, so the call can be repeated.
        """
        self._require_running()
        if not self._asked:
            raise RuntimeError(
                "tell() has no points to match: call ask() first, and tell() once for each ask()."
            )
        source, outer = self._source, self._objective.outer
        each = list(values) if outer and np.iterable(values) else [values]
        pieces = self._rows("values", values if outer is None else _inner_rows(each))
        sees_all = self._objective.sees_pieces or outer is not None
        if pieces.shape[1] != 1 and not (sees_all and pieces.size):
            raise ValueError(
                f"tell() needs one value per point, got shape {np.shape(values)}. To minimise the "
                'largest of several, pass method="finite_max".'
            )
        if aux is not None and len(aux) != len(pieces):
            raise ValueError(f"tell() needs aux for {len(pieces)} points, got {len(aux)}.")
        constraints, equalities = self._constraint_rows(constraints, equalities)
        if self._job is None or source.description.pieces is None or self._runner.lacks_outer:
            first = each[0] if outer else np.atleast_1d(values)[0]
            source.description = Description(Outline.of(first), equalities.shape[1])
        told = Outputs(pieces, Constraints.rows(constraints, equalities, np), aux)
        if self._job is None:
            self._runner.set_up_from(told)
        self._runner.check(told)
        source.told, self._asked = told, False
        self._advance(self._job or self._begin())

    def result(self) -> Result:
        """The best point so far; its status is `RUNNING` until the solver is done."""
        if self._job is None:
            raise RuntimeError("There is no result before the first tell().")
        return self._job.result(final=self.done)

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"The solver is done; see result(). {self.result().message}")

    def _rows(self, name: str, values: Any) -> np.ndarray:
        count = len(self._source.points)
        array = np.atleast_1d(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"tell() needs real {name}, with NaN for a failure; got {values!r:.80}."
            )
        if len(array) != count:
            raise ValueError(
                f"tell() needs {name} for the {count} points of ask(), got {len(array)}."
            )
        kind = "pieces" if name == "values" and array.ndim > 1 else name
        array = as_real(kind, array, np)
        return array.reshape(count, -1 if array.size else 0).astype(self._layout.dtype)

    def _constraint_rows(self, *told: Any) -> list[np.ndarray]:
        """The inequalities and the equalities, each with the solver's own before those told."""
        points, rest = self._source.points, self._space.rest
        none = np.zeros((len(points), 0))
        pairs = zip(Constraints._fields, told, strict=True)
        rows = [self._rows(name, none if given is None else given) for name, given in pairs]
        if self._constraints is None:
            return rows
        returned = [self._constraints.at(x) for x in self._layout.each(points, rest)]
        own = zip(*(Constraints.flattened(r, np, rows[0].dtype) for r in returned), strict=True)
        return [np.hstack([np.array(a), b]) for a, b in zip(own, rows, strict=True)]
