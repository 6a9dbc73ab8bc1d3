"""What a run returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from dgjax._messages import BEST_OF_MANY, NAN_IN_DATA, NoiseReport, message
from dgjax._status import Status, as_statuses
from dgjax._types import PyTree


class History(NamedTuple):
    """One entry per tick. In a batch or under `jit`, NaN and -1 pad the entries past `nit`."""

    fun: Any  # the best value so far
    nfev: Any
    step: Any  # a `Step`
    radius: Any
    stationarity: Any

    def padded(self, rows: int, columns: int) -> "History":
        """That of a batch, with at least so many problems and ticks."""
        whole = blank_history(np.maximum(self.fun.shape, (rows, columns)), self.fun.dtype)
        for column, own in zip(whole, self, strict=True):
            column[: len(own), : own.shape[1]] = own
        return whole


def blank_history(shape: Any, dtype: DTypeLike) -> History:
    reals = np.full(shape, np.nan, dtype)
    integers = np.full(shape, -1, np.int32)
    return History(reals, integers, integers.copy(), reals.copy(), reals.copy())


class Minimum(NamedTuple):
    """One of those that `multistart` has found."""

    x: Any
    fun: float
    found: int  # by so many runs
    status: Status  # of the best of them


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

    `njev` counts the exact Jacobians of a loss that is read, and the gradients or Jacobians taken
    from `jac`. They are no part of `nfev`.
    `minima` lists the distinct ones that `multistart` has found, best first; else it is None.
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
    aux: PyTree
    history: History | None
    method: str = dataclasses.field(metadata={"static": True})
    _float32: bool = dataclasses.field(metadata={"static": True})
    _snapshot: Any = None  # what `resume=` needs
    gap: Any = dataclasses.field(default=np.inf, kw_only=True)
    multipliers: Any = dataclasses.field(default=None, kw_only=True)
    njev: Any = dataclasses.field(default=0, kw_only=True)
    minima: list[Minimum] | None = dataclasses.field(default=None, kw_only=True)
    _jac_failed: Any = dataclasses.field(default=False, kw_only=True)
    _roughness: NoiseReport = dataclasses.field(default=NoiseReport(), kw_only=True)
    _nan_in_data: str = dataclasses.field(default="", kw_only=True, metadata={"static": True})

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
        return self._message({})

    def _message(self, wording: Mapping[Status, str]) -> str:
        if self._nan_in_data:
            wording = {**wording, Status.NONFINITE_VALUE: NAN_IN_DATA.format(self._nan_in_data)}
        text = message(self.status, self._roughness, self._jac_failed, self._float32, wording)
        return text if self.minima is None else f"{text} {BEST_OF_MANY.format(len(self.minima))}"

    def __repr__(self) -> str:
        if not isinstance(self.status, int | np.ndarray | np.generic | jax.Array):
            return f"Result(method={self.method!r}, status={self.status!r})"
        rows = {"message": self.message, "success": self.success, "status": self.status}
        if not isinstance(self.status, jax.core.Tracer):
            codes = as_statuses(self.status)
            rows["status"] = codes if codes.ndim else Status(int(codes)).name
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
