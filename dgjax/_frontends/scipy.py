"""`scipy_method`: dgjax as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgjax._frontends.minimize import minimize
from dgjax._problem.derivatives import Differentiable
from dgjax._problem.outputs import as_real
from dgjax._result import Result
from dgjax._status import Status
from dgjax._types import PyTree

_PASSED_ON = (
    *("method", "scale", "tol", "target", "max_evals", "max_time", "seed"),
    *("vectorized", "workers", "progress", "history", "checkpoint", "resume"),
)
_SCIPY_NAMES = {"maxfev": "max_evals", "f_target": "target"}
_STOPPED_BY_CALLBACK = 99
# SciPy's results hold no state to resume, and its options have other names.
_MESSAGES = {
    Status.MAX_EVALS: "The evaluation budget ran out. Raise maxfev.",
    Status.MAX_TIME: "The time limit ran out. Raise max_time.",
    Status.CALLBACK_STOP: "Stopped by the callback.",
}


class _Range(NamedTuple):
    """lower <= fun(x, *args) <= upper."""

    fun: Callable[..., Any]
    args: tuple[PyTree, ...]
    lower: Any
    upper: Any
    jac: Any  # a function, if it has one

    def excess(self, x: np.ndarray) -> np.ndarray:
        value = np.ravel(as_real("a constraint's fun", self.fun(x.copy(), *self.args), np))
        lower, upper = (np.broadcast_to(side, value.shape) for side in (self.lower, self.upper))
        below, above = np.isfinite(lower), np.isfinite(upper)
        return np.concatenate([lower[below] - value[below], value[above] - upper[above]])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Of `excess`."""
        rows = self.jac(x.copy(), *self.args)
        rows = np.reshape(rows.toarray() if hasattr(rows, "toarray") else rows, (-1, len(x)))
        below, above = (
            np.broadcast_to(np.isfinite(s), len(rows)) for s in (self.lower, self.upper)
        )
        return np.concatenate([-rows[below], rows[above]])


@dataclasses.dataclass(frozen=True)
class _Constraints:
    """Every SciPy constraint as c(x) <= 0; a class, so that it can go to worker processes."""

    ranges: tuple[_Range, ...]

    def __call__(self, x: np.ndarray, *_: object) -> np.ndarray:
        if x.ndim > 1:
            return np.array([self(row) for row in x])
        return np.concatenate([one.excess(x) for one in self.ranges])


class _DifferentiableConstraints(_Constraints, Differentiable):
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([one.jacobian(x) for one in self.ranges])


def _constant(value: object, _: np.ndarray) -> Any:
    return value


def _read_constraint(constraint: Any) -> _Range:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            warnings.warn(
                "dgjax keeps only bounds feasible, not constraints.", OptimizeWarning, stacklevel=2
            )
        if isinstance(constraint, LinearConstraint):
            matrix = functools.partial(_constant, constraint.A)
            return _Range(constraint.A.dot, (), constraint.lb, constraint.ub, matrix)
        return _Range(constraint.fun, (), constraint.lb, constraint.ub, constraint.jac)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            "Each constraint must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
            f"'type' of 'eq' or 'ineq' and a 'fun'; got {constraint!r:.80}."
        )
    args = tuple(constraint.get("args", ()))
    upper = 0.0 if kind == "eq" else np.inf
    return _Range(constraint["fun"], args, 0.0, upper, constraint.get("jac"))


def _read_constraints(constraints: Any) -> _Constraints | None:
    if constraints is None:
        return None
    several = np.iterable(constraints) and not isinstance(constraints, dict)
    listed = list(constraints) if several else [constraints]
    ranges = tuple(map(_read_constraint, listed))
    kind = _DifferentiableConstraints if all(callable(r.jac) for r in ranges) else _Constraints
    return kind(ranges) if ranges else None


def _read_bounds(bounds: PyTree) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            "bounds must be a Bounds object, or one (low, high) pair for each variable."
        )
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return (np.array(lower), np.array(upper)) if pairs else None


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    status = _STOPPED_BY_CALLBACK if result.status == Status.CALLBACK_STOP else int(result.status)
    shared = ("x", "fun", "success", "nfev", "nit", "gap", "stationarity", "radius")
    answer = OptimizeResult({name: getattr(result, name) for name in shared})
    answer.update(status=0 if result.success else status, maxcv=result.violation)
    answer.message = result._message(_MESSAGES)
    if result.njev:
        answer.njev = result.njev
    if result.history is not None:
        answer.history = result.history
    return answer


def _read_callback(callback: Callable[..., Any]) -> Callable[[Result], Any]:
    """Each of SciPy's three forms; `callback(x, state)` stops the run by returning True."""

    def with_state(result: Result) -> None:
        if callback(result.x, _as_scipy(result)):
            raise StopIteration

    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # a builtin without one
        return lambda result: callback(result.x)
    if set(signature.parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=_as_scipy(result))
    try:
        signature.bind("x")
    except TypeError:
        return with_state
    return lambda result: callback(result.x)


def scipy_method(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[PyTree, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: PyTree = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    use_jac: bool = False,
    **options: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, method=dgjax.scipy_method)`.

    The options are SciPy's `maxiter`, `maxfev`, `f_target` and `disp`, and these arguments of
    `dgjax.minimize`: `method`, `scale`, `target`, `max_evals`, `max_time`, `seed`, `vectorized`,
    `workers`, `progress`, `history`, `checkpoint` and `resume`. `jac`, and those of the
    constraints, are used only with the option `use_jac=True`. In the result, `status` is 0 for
    success, 99 for a callback's `StopIteration`, and otherwise a `dgjax.Status`.
    """
    from scipy.optimize import OptimizeWarning  # slow to import, and the caller already has

    if use_jac and not callable(jac):
        raise ValueError("The option use_jac needs jac= as a function, or jac=True.")
    if any(derivative is not None for derivative in (None if use_jac else jac, hess, hessp)):
        warnings.warn(
            "dgjax does not use jac, hess or hessp. The option use_jac=True turns on the first.",
            RuntimeWarning,
            stacklevel=3,
        )
    options = {
        _SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None
    }
    if unknown := [name for name in options if name not in _PASSED_ON]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    notify = None if callback is None else _read_callback(callback)
    # Nothing runs between the first evaluation and the first tick, so the budget must stop it.
    out_of_iterations = maxiter is not None and maxiter <= 0
    if out_of_iterations:
        options["max_evals"] = 1

    def after_tick(result: Result) -> None:
        nonlocal out_of_iterations
        if notify is not None:
            notify(result)
        if maxiter is not None and result.nit >= maxiter:
            out_of_iterations = True
            raise StopIteration

    result = minimize(
        fun,
        np.atleast_1d(x0),
        args,
        jac=jac if use_jac else None,
        bounds=_read_bounds(bounds),
        constraints=_read_constraints(constraints),
        callback=None if callback is None and maxiter is None else after_tick,
        jit=False,
        **{name: value for name, value in options.items() if name in _PASSED_ON},
    )
    if result.status == Status.INTERRUPTED:
        # An outer loop such as basinhopping would otherwise swallow Ctrl-C.
        raise KeyboardInterrupt(f"Best so far: fun={result.fun!r} at x={result.x!r}")
    answer = _as_scipy(result)
    if out_of_iterations and result.status in (Status.CALLBACK_STOP, Status.MAX_EVALS):
        answer.update(status=int(Status.MAX_EVALS), message="Reached maxiter. Raise it to go on.")
    if disp:
        print(answer)
    return answer
