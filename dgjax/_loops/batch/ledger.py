"""What is known of every problem of a batch, in host memory."""

from typing import Any

import jax
import numpy as np

from dgjax._loops import memory
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.state import State
from dgjax._result import History, Info, blank_history
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

# Problems stopped by a limit keep their states up to this size. On resuming, the others start
# again, which takes longer and ends in the same place.
_PARKED_BYTES = 256 * 2**20


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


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


def _awaits_budget(info: Info) -> np.ndarray:
    """A rough f, which would go on if the user gave one."""
    assert info.terrain is not None
    return (info.status == Status.STALLED) & (info.terrain.noise > 0)


class Ledger:
    def __init__(self, spec: ProblemSpec, info: Info, state: State, history: bool) -> None:
        """`state` gives the shapes of one problem's state."""
        self.spec, self.info, self._like = spec, info, state
        self.size = len(info.fun)
        self.history = blank_history((self.size, 0), info.fun.dtype) if history else None
        self.parked: dict[int, State] = {}
        self._parks_all = False
        self._most_parked = _PARKED_BYTES // memory.size_in_bytes(state)

    @property
    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(self.info.status == Status.RUNNING)

    def record(self, problems: np.ndarray, info: Info, rows: History | None) -> None:
        """Writing the same round twice changes nothing, so an interrupted call can be repeated."""
        if self.history is not None and rows is not None:
            if info.nit.max() > self.history.fun.shape[1]:
                self.history = widen(self.history, 2 * info.nit.max())
            slot, row = np.nonzero(rows.nfev >= 0)
            column = (info.nit - (rows.nfev >= 0).sum(axis=1))[slot] + row
            for whole, part in zip(self.history, rows, strict=True):
                whole[problems[slot], column] = part[slot, row]
        for whole, part in zip(jax.tree.leaves(self.info), jax.tree.leaves(info), strict=True):
            whole[problems] = part

    def park_all(self, states: dict[int, State]) -> None:
        """These, and any others from now on: starting again would exceed a shared budget."""
        needed = self.size * memory.size_in_bytes(self._like)
        memory.require_bytes(2 * needed, f"The states of {self.size:,} runs", "Pass fewer starts.")
        self.parked, self._parks_all = dict(states), True

    def worth_parking(self, info: Info) -> np.ndarray:
        resumable = (info.status == Status.MAX_EVALS) | _awaits_budget(info)
        if self._parks_all:
            return resumable | (info.status == Status.TARGET_REACHED)
        return resumable & (len(self.parked) < self._most_parked)

    def snapshot(self, states: dict[int, State]) -> Snapshot:
        """It shares the ledger's arrays, which later rounds write into."""
        stacked = jax.tree.map(
            lambda like, *leaves: np.array(leaves, like.dtype).reshape(len(leaves), *like.shape),
            self._like,
            *states.values(),
        )
        columns = np.s_[:, : self.info.nit.max()]
        trees = {
            "summary": self.info,
            "history": take(self.history, columns),
            "stored": np.array(list(states), np.int64),
            "state": stacked,
        }
        return self.spec.snapshot(trees, problems=self.size)

    def restore(self, snapshot: Snapshot) -> None:
        """Take over what has ended for good, and queue the rest under the new limits."""
        self.spec.require_match(snapshot, problems=self.size)
        stored = snapshot.restore("stored", np.zeros(0, np.int64))
        like = jax.tree.map(
            lambda v: jax.ShapeDtypeStruct((len(stored), *v.shape), v.dtype), self._like
        )
        states, limits = snapshot.restore("state", like), self.spec.limits
        self.parked = {int(problem): take(states, row) for row, problem in enumerate(stored)}
        self.info = info = jax.tree.map(np.array, snapshot.restore("summary", self.info))
        if self.history is not None and snapshot.has("history"):
            self.history = jax.tree.map(np.array, snapshot.restore("history", self.history))
        again = (info.status == Status.MAX_EVALS) | (_awaits_budget(info) & limits.patient)
        again &= info.nfev <= limits.max_evals - self.spec.machine.least_cost
        again |= (info.status == Status.TARGET_REACHED) & (info.fun > limits.target)
        again |= (info.status == Status.CONVERGED) & self.spec.is_tighter(snapshot)
        info.status[again] = Status.RUNNING
