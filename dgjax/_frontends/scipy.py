"""`scipy_method`: dgjax as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgjax._frontends.minimize import minimize
from dgjax._result import Result
from dgjax._status import Status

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
    args: tuple[Any, ...]
    lower: Any
    upper: Any

    def excess(self, x: np.ndarray) -> np.ndarray:
        value = np.ravel(self.fun(x.copy(), *self.args))
        lower, upper = (np.broadcast_to(side, value.shape) for side in (self.lower, self.upper))
        below, above = np.isfinite(lower), np.isfinite(upper)
        return np.concatenate([lower[below] - value[below], value[above] - upper[above]])


@dataclasses.dataclass(frozen=True)
class _Constraints:
    """Every SciPy constraint as c(x) <= 0; a class, so that it can go to worker processes."""

    ranges: tuple[_Range, ...]

    def __call__(self, x: np.ndarray, *_: Any) -> np.ndarray:
        if x.ndim > 1:
            return np.array([self(row) for row in x])
        return np.concatenate([one.excess(x) for one in self.ranges])


def _read_constraint(constraint: Any) -> _Range:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            warnings.warn(
                "dgjax keeps only bounds feasible, not constraints.", OptimizeWarning, stacklevel=2
            )
        fun = constraint.A.dot if isinstance(constraint, LinearConstraint) else constraint.fun
        return _Range(fun, (), constraint.lb, constraint.ub)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            "Each constraint must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
            f"'type' of 'eq' or 'ineq' and a 'fun'; got {constraint!r:.80}."
        )
    return _Range(
        constraint["fun"], tuple(constraint.get("args", ())), 0.0, 0.0 if kind == "eq" else np.inf
    )


def _read_constraints(constraints: Any) -> _Constraints | None:
    if constraints is None:
        return None
    several = np.iterable(constraints) and not isinstance(constraints, dict)
    listed = list(constraints) if several else [constraints]
    return _Constraints(tuple(map(_read_constraint, listed))) if listed else None


def _read_bounds(bounds: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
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
    answer.message = _MESSAGES.get(result.status, result.message)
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
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, method=dgjax.scipy_method)`.

    The options are SciPy's `maxiter`, `maxfev`, `f_target` and `disp`, and these arguments of
    `dgjax.minimize`: `method`, `scale`, `target`, `max_evals`, `max_time`, `seed`, `vectorized`,
    `workers`, `progress`, `history`, `checkpoint` and `resume`. In the result, `status` is 0 for
    success, 99 for a callback's `StopIteration`, and otherwise a `dgjax.Status`.
    """
    from scipy.optimize import OptimizeWarning  # slow to import, and the caller already has

    if any(derivative is not None for derivative in (jac, hess, hessp)):
        warnings.warn("dgjax does not use jac, hess or hessp.", RuntimeWarning, stacklevel=3)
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
