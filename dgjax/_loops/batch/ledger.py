"""What is known of every problem of a batch, in host memory."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from dgjax._engine.states import NAMES
from dgjax._loops import memory
from dgjax._loops.batch.job import Held, as_slice, joined, take
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.state import State
from dgjax._result import History, Info, blank_history
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

# Problems stopped by a limit keep their states up to this size. On resuming, the others start
# again, which takes longer and ends in the same place.
_PARKED_BYTES = 256 * 2**20


def _index_name(kind: type) -> str:
    return "stored" if kind is State else f"stored {NAMES[kind]}"


def unevaluated(like: Info, floats: list[Any]) -> Info:
    """The info of problems that have not started."""
    size = len(floats[0])
    blank = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), like)
    return blank._replace(
        floats=floats,
        fun=blank.fun + np.nan,
        violation=blank.fun + np.nan,
        gap=blank.fun + np.inf,
        stationarity=blank.fun + np.inf,
        radius=blank.fun + np.inf,
        multipliers=jax.tree.map(lambda zeros: zeros + np.nan, blank.multipliers),
    )


def widen(history: History, columns: int) -> History:
    size, held = history.fun.shape
    padding = blank_history((size, max(columns - held, 0)), history.fun.dtype)
    return History(*(np.concatenate(pair, axis=1) for pair in zip(history, padding, strict=True)))


def _stacked(like: Any, count: int) -> Any:
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct((count, *v.shape), v.dtype), like)


def _awaits_budget(info: Info, problems: Any = np.s_[:]) -> np.ndarray:
    """A rough f, which would go on if the user gave one."""
    assert info.roughness is not None
    return (info.status[problems] == Status.STALLED) & (info.roughness.noise[problems] > 0)


class Ledger:
    def __init__(self, spec: ProblemSpec, info: Info, history: bool) -> None:
        self.spec, self.info, self.size = spec, info, len(info.fun)
        self.history = blank_history((self.size, 0), info.fun.dtype) if history else None
        self._parks_all = False

    def unparked(self, parked: list[Held]) -> tuple[list[Held], list[Held]]:
        """Every problem that is to run, from its state if it has one; and the states left."""
        running = self.info.status == Status.RUNNING
        parts = [(held, running[held.problems]) for held in parked]
        left = [take(held, ~goes_on) for held, goes_on in parts if not goes_on.all()]
        waiting = [take(held, goes_on) for held, goes_on in parts if goes_on.any()]
        for held in waiting:
            running[held.problems] = False
        return waiting + [Held(np.flatnonzero(running), None)] * bool(running.any()), left

    def record(self, problems: np.ndarray, info: Info, rows: History | None) -> None:
        """Writing the same round twice changes nothing, so an interrupted call can be repeated."""
        if self.history is not None and rows is not None and len(problems):
            if info.nit.max() > self.history.fun.shape[1]:
                self.history = widen(self.history, 2 * info.nit.max())
            slot, row = np.nonzero(rows.nfev >= 0)
            column = (info.nit - (rows.nfev >= 0).sum(axis=1))[slot] + row
            for problem in problems[info.nit < self.info.nit[problems]]:  # it has started again
                for whole, blank in zip(self.history, blank_history(1, float), strict=True):
                    whole[problem] = blank
            for whole, part in zip(self.history, rows, strict=True):
                whole[problems[slot], column] = part[slot, row]
        places = as_slice(problems)
        for whole, part in zip(jax.tree.leaves(self.info), jax.tree.leaves(info), strict=True):
            whole[places] = part

    def park_all(self, like: State) -> None:
        """Every problem that stops at a limit: starting again would exceed a shared budget."""
        needed = self.size * memory.size_in_bytes(like)
        memory.require_bytes(2 * needed, f"The states of {self.size:,} runs", "Pass fewer starts.")
        self._parks_all = True

    def worth_parking(
        self, problems: np.ndarray, state_bytes: int, parked_bytes: int
    ) -> np.ndarray:
        """By what has been recorded of them."""
        status = self.info.status[problems]
        resumable = (status == Status.MAX_EVALS) | _awaits_budget(self.info, problems)
        if self._parks_all:
            return resumable | (status == Status.TARGET_REACHED)
        room = _PARKED_BYTES - parked_bytes
        return resumable & (np.cumsum(resumable) * state_bytes <= room)

    def snapshot(self, held: list[Held]) -> Snapshot:
        """It shares the ledger's arrays, which later rounds write into."""
        trees = {
            "summary": self.info,
            "history": self.history and take(self.history, np.s_[:, : self.info.nit.max()]),
        }
        for kind, name in NAMES.items():
            if alike := [part for part in held if type(part.states) is kind]:
                trees[_index_name(kind)], trees[name] = joined(alike)
        return self.spec.snapshot(trees, problems=self.size)

    def restore(self, snapshot: Snapshot, blanks: Mapping[type, Any]) -> list[Held]:
        """Take over what has ended for good, and queue the rest. Returns the stored states."""
        self.spec.require_match(snapshot, problems=self.size)
        parked = []
        for kind, blank in blanks.items():
            problems = snapshot.restore(_index_name(kind), np.zeros(0, np.int64))
            parked.append(
                Held(problems, self.spec.checked(snapshot, _stacked(blank, len(problems))))
            )
        limits = self.spec.limits
        self.info = info = jax.tree.map(np.array, snapshot.restore("summary", self.info))
        if self.history is not None and snapshot.has("history"):
            self.history = jax.tree.map(np.array, snapshot.restore("history", self.history))
        again = (info.status == Status.MAX_EVALS) | (_awaits_budget(info) & limits.patient)
        machine = self.spec.machine
        least = 1 if machine.method._starts_with_rows else machine.least_cost
        again &= info.nfev <= limits.max_evals - least
        again |= (info.status == Status.TARGET_REACHED) & (info.fun > limits.target)
        again |= (info.status == Status.CONVERGED) & self.spec.reopens(snapshot)
        info.status[again] = Status.RUNNING
        return parked
