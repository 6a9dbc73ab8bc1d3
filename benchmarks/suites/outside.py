"""What the outside suites share: other people's problems, in their own units and from their starts.

None of their code or data is shipped. A third of each suite is held out, by whole data sets or
families so that a second start gives nothing away: never tune on those.
"""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dgjax.problems import Problem

FEASIBLE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class OutsideProblem(Problem):
    """`fun` is NumPy, and a value f scores (f - optimum) / unit."""

    unit: float
    held_out: bool
    residuals: Callable[..., np.ndarray] | None = field(default=None, repr=False)
    loss: Callable[[np.ndarray], float] | None = field(default=None, repr=False)  # of those
    # Returns what must be at most zero, and what must be zero.
    constraints: Callable[..., tuple[np.ndarray, np.ndarray]] | None = field(
        default=None, repr=False
    )
    bounds: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    # Holds the minimiser. Only the peers that cannot do without one are told of it.
    search_box: np.ndarray | None = field(default=None, repr=False)

    def is_feasible(self, x: np.ndarray, constraints: tuple[np.ndarray, np.ndarray]) -> bool:
        lower, upper = self.bounds or (x, x)
        excess = np.r_[constraints[0], np.abs(constraints[1]), lower - x, x - upper]
        return bool(np.all(excess <= FEASIBLE))

    def score(self, x: np.ndarray) -> float:
        """In float64; infinite at a point that is not feasible."""
        x = np.asarray(x, np.float64)
        if self.constraints and not self.is_feasible(x, self.constraints(x)):
            return np.inf
        return float(self.fun(x, *self.args) - self.optimum) / self.unit


def squares(residuals: np.ndarray) -> float:
    return residuals @ residuals


def absolute_values(residuals: np.ndarray) -> float:
    return abs(residuals).sum()


def fit(
    residuals: Callable[..., np.ndarray], loss: Callable[[np.ndarray], float], **fields: Any
) -> OutsideProblem:
    def fun(x: np.ndarray, *args: np.ndarray) -> float:
        return loss(residuals(x, *args))

    return OutsideProblem(fun=fun, residuals=residuals, loss=loss, **fields)


def is_held_out(position: int) -> bool:
    """From the position of a data set or family in its suite."""
    return position % 3 == 1


def data_path(name: str) -> Path:
    folder = os.environ.get("DGJAX_DATA")
    if not folder or not Path(folder, name).expanduser().exists():
        raise FileNotFoundError(f"Set DGJAX_DATA to a folder with {name}; see docs/problems.md.")
    return Path(folder, name).expanduser()


def best_known(suite: str) -> dict[str, Any]:
    """For the suites that publish no optima."""
    return json.loads(data_path("outside.json").read_bytes())[suite]
