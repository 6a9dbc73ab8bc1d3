"""The scoring protocol, and the record that one run leaves."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.suites.outside import OutsideProblem

TOLERANCES = (1e-2, 1e-4, 1e-6)
EVALS_PER_VARIABLE = 5000
MAX_EVALS = 200_000
LARGE_MAX_EVALS = 2_000_000
LARGE_MAX_TIME = 600.0
OUTSIDE_SWEEPS = 2000
RESULTS = Path("results")


class Task(NamedTuple):
    """All that a solver is told. `target` may stop a run and must not steer it."""

    fun: Callable[..., jax.Array]
    pieces: Callable[..., jax.Array] | None
    x0: np.ndarray
    args: tuple[jax.Array, ...]
    target: float | None
    max_evals: int
    max_time: float | None
    seed: int
    outside: OutsideProblem | None = None  # then `fun` is NumPy


class Outcome(NamedTuple):
    """What a solver reports: the best value was `values[i]` after `counts[i]` evaluations."""

    x: np.ndarray
    counts: np.ndarray
    values: np.ndarray
    nfev: int
    status: str
    success: bool
    gap: float = np.inf  # as the solver states it


@dataclass(frozen=True)
class Case:
    """What identifies a run. `stop_at` is the q that ends it, or None for no target.

    `sweeps` is a budget other than its set's.
    """

    solver: str
    set: str
    problem: str
    seed: int = 0
    dtype: str = "float64"
    f_scale: float = 1.0
    stop_at: float | None = TOLERANCES[-1]
    sweeps: int | None = None


@dataclass(frozen=True)
class Record:
    """One finished run. `reached` has the evaluations to each of `TOLERANCES`, or None."""

    case: Case
    n: int
    convex: bool
    reached: list[int | None]
    q: float
    nfev: int
    status: str
    success: bool
    seconds: float
    max_time: float | None
    held_out: bool | None = None  # None except in the outside suites
    gap: float = np.inf  # as stated, in the units of q
    polish: float = 0.0  # what SLSQP gains from a success under constraints, in the same units

    def cost(self, tolerance: float) -> float:
        """Return the evaluations to `tolerance`; inf unless the float64 `q` confirms it."""
        evaluations = self.reached[TOLERANCES.index(tolerance)]
        return evaluations if evaluations is not None and self.q <= tolerance else np.inf


def budget(set_name: str, n: int) -> int:
    """Return the number of evaluations that a run may use."""
    return LARGE_MAX_EVALS if set_name == "large" else min(EVALS_PER_VARIABLE * n, MAX_EVALS)


def append(folder: Path, record: Record) -> None:
    """Add a record to its solver's file."""
    folder.mkdir(parents=True, exist_ok=True)
    fields = asdict(record)
    line = json.dumps(fields.pop("case") | fields)
    path = folder / f"{record.case.solver}.jsonl"
    torn = path.exists() and not path.read_bytes().endswith(b"\n")
    with path.open("a", encoding="utf-8") as file:
        file.write("\n" * torn + line + "\n")


def load(folders: Iterable[Path]) -> dict[Case, Record]:
    """Return the latest record of each case."""
    records = {}
    for path in (path for folder in folders for path in sorted(folder.glob("*.jsonl"))):
        for line in path.read_text(encoding="utf-8").splitlines():
            try:
                fields = json.loads(line)
            except json.JSONDecodeError:  # a write that was cut short; that run is repeated
                continue
            case = Case(**{name: fields.pop(name, None) for name in Case.__dataclass_fields__})
            records[case] = Record(case, **fields)
    return records
