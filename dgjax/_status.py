"""Why a run ended, and what a tick did."""

import enum
from typing import Any

import numpy as np

from dgjax._types import AnyArray


class Status(enum.IntEnum):
    """Why a run ended. Only `CONVERGED` and `TARGET_REACHED` count as success."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    STALLED = 5
    FLAT = 6
    UNBOUNDED = 7
    INFEASIBLE = 8
    NONFINITE_VALUE = 9
    NONFINITE_START = 10
    INVALID_INPUT = 11
    CALLBACK_STOP = 12
    INTERRUPTED = 13
    IMPRECISE = 14
    NO_DATA = 15


class Statuses(np.ndarray):
    """Those of a batch: integers that print as names and counts."""

    def __array_wrap__(
        self, array: AnyArray, context: Any = None, return_scalar: bool = False
    ) -> Any:
        """What is computed from them is no status."""
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        codes = self.view(np.ndarray)
        if codes.dtype != np.int32 or not np.isin(codes, list(Status)).all():
            return repr(codes)
        formatter: Any = {"int": lambda code: Status(code).name}
        names = np.array2string(codes, threshold=8, formatter=formatter)
        counts = zip(*np.unique(codes, return_counts=True), strict=True)
        return f"{names} ({', '.join(f'{n:,} {Status(code).name}' for code, n in counts)})"

    __str__ = __repr__


def as_statuses(codes: Any) -> Statuses:
    return np.asarray(codes, np.int32).view(Statuses)


class Step(enum.IntEnum):
    """What a tick did, as recorded in `Result.history.step`."""

    OPENING = 0  # a start or restart, which also measures the noise
    SERIOUS = 1  # the centre moved
    NULL = 2  # the centre stayed and the bundle was enriched
    SEARCH = 3  # the line search goes on
    SHRINK = 4  # the radius was reduced
