"""`Solver`: the ask/tell interface."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgjax._frontends.parameters import check_leaves
from dgjax._loops.monitor import Monitor
from dgjax._loops.python.ask_tell import AskTell
from dgjax._loops.python.steps import in_float64
from dgjax._machine.limits import Stopping, read_seed
from dgjax._methods.protocol import Method
from dgjax._methods.registry import choose
from dgjax._result import Result
from dgjax._space.geometry import read_space
from dgjax._space.objective import Constraints, Description, Outline, Outputs, as_real, concatenate
from dgjax._status import Status


def _inner_rows(each: list[Any]) -> list[np.ndarray]:
    rows = [concatenate("inner", values, np, float) for values in each]
    if len(set(map(len, rows))) > 1:
        raise ValueError("tell() needs as many inner values at every point; NaN marks a failure.")
    return rows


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
        x0: Any,
        *,
        method: str | Method = "auto",
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        equalities: Callable[[Any], Any] | None = None,
        outer: Callable[[Any], Any] | None = None,
        scale: Any = None,
        tol: float | None = None,
        target: float | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        seed: Any = 0,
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
        stopping, seed = Stopping.of(tol, target, max_evals, max_time).check(), read_seed(seed)
        monitor = Monitor.of(max_time, callback, progress, checkpoint, resume)
        with in_float64():
            layout, space, start = read_space(x0, bounds, scale)
        chosen = choose(method, len(start), "bundle" if outer is None else "composite")
        self._ask_tell = AskTell(
            chosen, layout, space, start, seed, stopping, monitor, bool(history), outer
        )
        # A resumed solver may be told of the points that were out when it was saved.
        self._asked = monitor.resumed is not None

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._ask_tell.status != Status.RUNNING

    def ask(self) -> Any:
        """The points to evaluate: shaped like x0, with a leading axis on each float leaf.

        The first batch is x0 alone. Later ones differ in size. Asking again gives the same points.
        """
        self._require_running()
        self._asked = True
        ask_tell = self._ask_tell
        return ask_tell.layout.unflatten(ask_tell.points, ask_tell.space.rest)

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
        ask_tell = self._ask_tell
        each = list(values) if ask_tell.outer and np.iterable(values) else [values]
        pieces = self._rows("values", values if ask_tell.outer is None else _inner_rows(each))
        sees_all = ask_tell.method._sees_pieces or ask_tell.outer is not None
        if pieces.shape[1] != 1 and not (sees_all and pieces.size):
            raise ValueError(
                f"tell() needs one value per point, got shape {np.shape(values)}. To minimise the "
                'largest of several, pass method="finite_max".'
            )
        if aux is not None and len(aux) != len(pieces):
            raise ValueError(f"tell() needs aux for {len(pieces)} points, got {len(aux)}.")
        constraints, equalities = self._constraint_rows(constraints, equalities)
        if ask_tell.lacks_description:
            first = each[0] if ask_tell.outer else np.atleast_1d(values)[0]
            ask_tell.description = Description(Outline.of(first), equalities.shape[1])
        before = ask_tell.points, ask_tell.run
        try:
            ask_tell.tell(Outputs(pieces, Constraints.rows(constraints, equalities, np), aux))
        finally:
            self._asked = ask_tell.points is before[0] and ask_tell.run is before[1]
        assert ask_tell.run is not None
        # The next values may be hours away, so nothing waits for the usual interval.
        ask_tell.monitor.save(ask_tell.run.snapshot, force=True)
        if self.done:
            ask_tell.monitor.close()

    def result(self) -> Result:
        """The best point so far; its status is `RUNNING` until the solver is done."""
        return self._ask_tell.result()

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"The solver is done; see result(). {self.result().message}")

    def _rows(self, name: str, values: Any) -> np.ndarray:
        count, array = len(self._ask_tell.points), np.atleast_1d(values)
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
        return array.reshape(count, -1 if array.size else 0).astype(self._ask_tell.layout.dtype)

    def _constraint_rows(self, *told: Any) -> list[np.ndarray]:
        """The inequalities and the equalities, each with the solver's own before those told."""
        ask_tell, none = self._ask_tell, np.zeros((len(self._ask_tell.points), 0))
        pairs = zip(Constraints._fields, told, strict=True)
        rows = [self._rows(name, none if given is None else given) for name, given in pairs]
        if self._constraints is None:
            return rows
        returned = [self._constraints.at(x) for x in ask_tell.each_point()]
        own = zip(*(Constraints.flattened(r, np, rows[0].dtype) for r in returned), strict=True)
        return [np.hstack([np.array(a), b]) for a, b in zip(own, rows, strict=True)]
