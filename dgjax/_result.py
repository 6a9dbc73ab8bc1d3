"""What a run returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._status import Status

_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: fun is within about `gap` of a local minimum.",
    Status.TARGET_REACHED: "Reached the target value.",
    Status.MAX_EVALS: (
        "The evaluation budget ran out. Raise max_evals, and pass resume=result to carry on."
    ),
    Status.MAX_TIME: "The time limit ran out. Pass resume=result to carry on.",
    Status.STALLED: (
        "Stalled: restarts made no progress, but x could not be certified. f may be noisy, "
        "discontinuous or not finite near x. Describe its domain with bounds= or constraints=."
    ),
    Status.IMPRECISE: (
        "Rounding errors in f ended the run, and fun may still be far above the minimum; see "
        "`gap`. Centre and rescale the data, so that no large terms cancel in f."
    ),
    Status.FLAT: (
        "f is flat around x: even wide probes found no lower value. Check that f depends on x and "
        "is not rounded, or try another x0 or a larger scale=."
    ),
    Status.UNBOUNDED: "f seems unbounded below. Check its sign, or add bounds or constraints.",
    Status.INFEASIBLE: (
        "The constraints could not be met; see `violation`. Check that they are consistent, or "
        "start from a feasible x0."
    ),
    Status.NONFINITE_VALUE: (
        "f, or a constraint, is NaN or +inf at x0. Start from a point where it is finite."
    ),
    Status.NONFINITE_START: "x0 holds NaN or an infinity. Start from a finite point.",
    Status.INVALID_INPUT: "A lower bound exceeds its upper bound, or a scale is not positive.",
    Status.CALLBACK_STOP: "Stopped by the callback. Pass resume=result to carry on.",
    Status.INTERRUPTED: "Interrupted; x is the best point so far. Pass resume=result to carry on.",
}
JAC_FAILED = (
    "The gradients from jac were NaN or disagreed with the values, so the run went on from values "
    "alone. Look for stop_gradient, rounding, argmax, a NaN in a where, or a slip in a formula."
)
_ENDS_OF_PRECISION = (Status.CONVERGED, Status.IMPRECISE, Status.STALLED)
_MORE_DIGITS = (
    " This run used float32; for more digits use a float64 x0, after "
    "jax.config.update('jax_enable_x64', True)."
)


class History(NamedTuple):
    """One entry per tick. In a batch or under `jit`, NaN and -1 pad the entries past `nit`."""

    fun: Any  # the best value so far
    nfev: Any
    step: Any  # a `Step`
    radius: Any
    stationarity: Any


def blank_history(shape: int | tuple[int, ...], dtype: Any) -> History:
    reals, integers = np.full(shape, np.nan, dtype), np.full(shape, -1, np.int32)
    return History(reals, integers, integers.copy(), reals.copy(), reals.copy())


class Info(NamedTuple):
    """What a state says of its run: the arrays behind a `Result`."""

    status: Any
    floats: list[Any]  # the float leaves of x
    fun: Any
    nfev: Any
    nit: Any
    gap: Any
    stationarity: Any
    radius: Any
    violation: Any
    weights: Any
    multipliers: Any
    aux: Any
    gradients: Any = None  # how many were taken, and whether they failed their checks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The best point of a run, and why the run ended. For a batch, each field has a leading axis.

    `gap` is how far `fun` may lie above the local minimum, by the cuts; it is infinite if they do
    not enclose one. `stationarity` is the norm of a convex combination of discrete gradients that
    were all taken within `radius` of `x`; both are infinite when there is none. `violation` is the
    most by which a constraint or an equality is missed. With the method "finite_max", `weights`
    holds each piece's share in that combination, shaped like the pieces.

    `multipliers` is one vector, with the constraints' entries and then the equalities'. Their
    gradients times these cancel that of f, apart from the bounds. It is None without any
    constraints, and for the paper's methods and "subspace".

    `njev` counts the gradients or Jacobians taken from `jac`, which are no part of `nfev`.
    """

    x: Any
    fun: Any
    status: Any
    nfev: Any
    nit: Any
    stationarity: Any
    radius: Any
    violation: Any
    weights: Any
    aux: Any
    history: History | None
    method: str = dataclasses.field(metadata={"static": True})
    _float32: bool = dataclasses.field(metadata={"static": True})
    _snapshot: Any = None  # what `resume=` needs
    gap: Any = dataclasses.field(default=np.inf, kw_only=True)
    multipliers: Any = dataclasses.field(default=None, kw_only=True)
    njev: Any = dataclasses.field(default=0, kw_only=True)
    _jac_failed: Any = dataclasses.field(default=False, kw_only=True)

    @property
    def success(self) -> Any:
        return (self.status == Status.CONVERGED.value) | (
            self.status == Status.TARGET_REACHED.value
        )

    @property
    def active(self) -> Any:
        """A mask, shaped like the pieces, of those that have weight."""
        return jax.tree.map(lambda weights: weights > 0, self.weights)

    @property
    def message(self) -> str:
        """Why the run ended and what to do next; for a batch, a line for each status."""
        if isinstance(self.status, jax.core.Tracer):
            return "Not known until the traced computation has run."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        lines = [
            _MESSAGES[Status(code)]
            + _MORE_DIGITS * bool(self._float32 and code in _ENDS_OF_PRECISION)
            for code in codes
        ]
        failed = int(np.sum(self._jac_failed))
        if np.ndim(self.status) == 0:
            return " ".join(lines + [JAC_FAILED] * failed)
        counted = [*zip(counts, lines, strict=True), (failed, JAC_FAILED)]
        return "\n".join(f"{count} of {counts.sum()}: {line}" for count, line in counted if count)

    def __repr__(self) -> str:
        if not isinstance(self.status, int | np.ndarray | np.generic | jax.Array):
            return f"Result(method={self.method!r}, status={self.status!r})"
        concrete = not isinstance(self.status, jax.core.Tracer) and np.ndim(self.status) == 0
        rows = {"message": self.message, "success": self.success}
        rows["status"] = Status(int(self.status)).name if concrete else self.status
        for name in ("method", "fun", "gap", "x", "nfev", "nit", "stationarity", "radius"):
            rows[name] = getattr(self, name)
        if isinstance(self.njev, jax.core.Tracer) or np.any(self.njev):
            rows["njev"] = self.njev
        if isinstance(self.violation, jax.core.Tracer) or np.any(self.violation):
            rows["violation"] = self.violation
        with np.printoptions(threshold=12, precision=6):
            texts = {k: f"{v:.10g}" if isinstance(v, float) else str(v) for k, v in rows.items()}
        indent = "\n" + " " * 14
        return "\n".join(
            f"{name:>12}: " + text.replace("\n", indent) for name, text in texts.items()
        )
