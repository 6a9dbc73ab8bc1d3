"""The host loop of a batch: groups of problems advance in rounds, and finished ones make room."""

import collections
import concurrent.futures
import dataclasses
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._loops import memory, sharding
from dgjax._loops.batch.group import Group, Slots
from dgjax._loops.batch.ledger import Ledger, take, unevaluated
from dgjax._loops.compiled.compiled_loop import on_device
from dgjax._loops.compiled.debug_program import DebugProgram
from dgjax._loops.compiled.program import Program
from dgjax._loops.compiling import x64_enabled
from dgjax._loops.monitor import Monitor
from dgjax._loops.python.workers import cpu_count
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.state import State, StateAndInfo
from dgjax._result import Info, Result
from dgjax._space.jax_objective import Inputs
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

# Slots on each device or core, and the memory that they may take there. A map needs only enough
# to hide the dispatch; a vmap should fill an accelerator.
_MOST_SLOTS = {"map": 32, "vmap": 4096}
_MOST_BYTES = {"map": 256 * 2**20, "vmap": 1024 * 2**20}
# A vmap's finished lanes idle until the round ends, so its rounds are short.
_MOST_TICKS = {"map": 128, "vmap": 16}


class Continued(NamedTuple):
    """Of a batch that is one of a series on the same problem."""

    states: dict[int, State]  # to go on from; those that stop at a limit are all kept for the next
    width: int  # the most problems in any


@dataclasses.dataclass
class Job:
    """A batch's inputs; every array but those of `inputs` has the problem's index first."""

    program: Program
    spec: ProblemSpec
    inputs: Inputs  # the first problem's
    batched: tuple[bool, ...]  # which leaves of the inputs differ between problems
    own: list[Any]  # those leaves
    starts: np.ndarray  # in the user's variables
    seeds: np.ndarray
    continued: Continued | None = None


@dataclasses.dataclass
class _Lane:
    """The slots of one host thread."""

    problems: np.ndarray  # -1 in an empty slot
    fresh: np.ndarray
    state: State
    round: concurrent.futures.Future[tuple[StateAndInfo, float]] | None = None


class Scheduler:
    def __init__(
        self, job: Job, monitor: Monitor, schedule: str, chunk_size: int | None, history: bool
    ) -> None:
        self._job, self._monitor, self._mesh = job, monitor, monitor.mesh
        if isinstance(job.program, DebugProgram):
            schedule, chunk_size, self._mesh = "map", 1, None
        self._most_ticks, self._in_turn = _MOST_TICKS[schedule], schedule == "map"
        self._seconds_per_tick: float | None = None  # of one problem, in the latest round
        self._group = Group(
            job.batched, schedule, self._most_ticks * history, self._mesh, job.continued is not None
        )
        self._shared = sharding.place(on_device(job.inputs), self._mesh)
        self._x64 = x64_enabled()

        space, layout = job.inputs.space, job.program.key.layout
        self._x0 = space.enter(job.starts)
        state, info = job.program.blank
        floats = layout.floats(space.expand(self._x0))
        self._ledger = Ledger(job.spec, unevaluated(info, floats), state, history)
        if monitor.resumed is not None:
            self._ledger.restore(monitor.resumed)
        if job.continued is not None:
            self._ledger.park_all(job.continued.states)
        self._queue = collections.deque(self._ledger.unfinished.tolist())
        self._stop = Status.RUNNING

        lanes, slots = self._widths(schedule, chunk_size, state)
        self._devices = 1 if self._mesh is None else self._mesh.size
        blank = jax.tree.map(lambda leaf: np.zeros((slots, *leaf.shape), leaf.dtype), state)
        self._lanes = [
            _Lane(np.full(slots, -1), np.zeros(slots, bool), blank) for _ in range(lanes)
        ]

    def run(self) -> Result:
        with concurrent.futures.ThreadPoolExecutor(len(self._lanes)) as threads:
            try:
                self._loop(threads)
            except KeyboardInterrupt:
                self._stop = Status.INTERRUPTED
                self._loop(threads)
            finally:
                self._monitor.close()
                self._monitor.save(self._snapshot, force=True)
        return self._result()

    def _widths(self, schedule: str, chunk_size: int | None, state: State) -> tuple[int, int]:
        """How many lanes, and how many slots in each."""
        program, continued = self._job.program, self._job.continued
        size = self._ledger.size if continued is None else continued.width
        devices = 1 if self._mesh is None else self._mesh.size
        threaded = self._mesh is None and jax.default_backend() == "cpu"
        lanes = min(cpu_count(), size, chunk_size or size) if threaded else 1
        each = (
            memory.WORKING_COPIES * memory.size_in_bytes(state)
            + memory.size_in_bytes(self._job.own) // size
        )
        if schedule == "vmap":
            each += program.point_bytes * min(program.chunk_size, program.machine.tick_size)
        slots = min(_MOST_SLOTS[schedule], _MOST_BYTES[schedule] // each)
        if chunk_size is not None:
            slots = chunk_size // (lanes * devices)
        if schedule == "vmap" or chunk_size is not None:
            # Powers of two, so that batches of similar size share compiled code.
            slots = min(slots, 2 ** math.ceil(math.log2(-(-size // (lanes * devices)))))
        slots = max(slots, 1) * devices
        memory.require_bytes(
            lanes * slots * each // devices,
            f"{lanes * slots:,} problems at once",
            "Pass a smaller chunk_size.",
        )
        return lanes, slots

    def _loop(self, threads: concurrent.futures.Executor) -> None:
        while True:
            for lane in self._lanes:
                if lane.round is None and self._stop == Status.RUNNING:
                    self._fill(lane)
                    self._launch(lane, threads)
            rounds = [lane.round for lane in self._lanes if lane.round is not None]
            if not rounds:
                return
            done, _ = concurrent.futures.wait(
                rounds, return_when=concurrent.futures.FIRST_COMPLETED
            )
            for lane in self._lanes:
                if lane.round in done:
                    self._harvest(lane)
            if self._stop == Status.RUNNING:
                self._stop = self._monitor.reason_to_stop(lambda: self._result(copy=True))
            self._monitor.save(self._snapshot)
            size = self._ledger.size
            live = sum(int(np.sum(lane.problems >= 0)) for lane in self._lanes)
            self._monitor.show(size - len(self._queue) - live, size, " problems")

    def _fill(self, lane: _Lane) -> None:
        """Give free slots to waiting problems, evenly over lanes and devices."""
        dealt = np.arange(len(lane.problems)).reshape(self._devices, -1).T.ravel()
        share = -(-self._ledger.size // len(self._lanes))
        if self._in_turn:  # a round gives each problem a tick, and must still end promptly
            affordable = self._monitor.ticks_to_fuse(self._seconds_per_tick, len(dealt))
            share = min(share, max(affordable, self._devices) - int(np.sum(lane.problems >= 0)))
        free = dealt[lane.problems[dealt] < 0][: np.clip(share, 0, len(self._queue))]
        problems = [self._queue.popleft() for _ in free]
        parked = self._ledger.parked
        if any(problem in parked for problem in problems):
            lane.state = jax.tree.map(np.array, sharding.fetch(lane.state))
        for slot, problem in zip(free, problems, strict=True):
            lane.fresh[slot] = problem not in parked
            if problem in parked:
                for whole, part in zip(
                    *map(jax.tree.leaves, (lane.state, parked[problem])), strict=True
                ):
                    whole[slot] = part
            lane.problems[slot] = problem
            parked.pop(problem, None)

    def _launch(self, lane: _Lane, threads: concurrent.futures.Executor) -> None:
        job, live = self._job, lane.problems >= 0
        if not live.any():
            return
        per_tick = self._seconds_per_tick
        ticks = self._monitor.ticks_to_fuse(per_tick and per_tick * live.sum(), self._most_ticks)
        limits = jax.tree.map(lambda v: np.broadcast_to(v, self._ledger.size), job.spec.limits)
        chosen = np.maximum(lane.problems, 0)
        own, x0, seeds, limits = take((job.own, self._x0, job.seeds, limits), chosen)
        turns = np.where(live, ticks, 0).astype(np.int32)
        slots = Slots(own, x0, seeds, limits, lane.fresh.copy(), turns, lane.state)
        slots = sharding.place(slots, self._mesh, sharding.SPLIT)
        if per_tick is None or len(self._lanes) == 1:
            # Compile once, here. A mesh has one lane, so its collectives are issued in one order.
            lane.round = concurrent.futures.Future()
            try:
                lane.round.set_result(self._compute(slots))
            except BaseException:
                lane.round = None
                raise
        else:
            lane.round = threads.submit(self._compute, slots)

    def _compute(self, slots: Slots) -> tuple[StateAndInfo, float]:
        started = time.perf_counter()
        with jax.enable_x64(self._x64):  # a thread does not inherit it
            state, *seen = self._group.compiled_for(self._job.program)(self._shared, slots)
        return StateAndInfo(state, *sharding.fetch(seen)), time.perf_counter() - started

    def _harvest(self, lane: _Lane) -> None:
        assert lane.round is not None
        (state, info, rows), seconds = lane.round.result()
        live = lane.problems >= 0
        problems = lane.problems[live]
        ticks = info.nit[live].sum() - self._ledger.info.nit[problems][~lane.fresh[live]].sum()
        self._seconds_per_tick = seconds / max(ticks, 1)
        if not self._group.smooths and sharding.fetch(state.episode.smoothing)[live].any():
            self._group = dataclasses.replace(self._group, smooths=True)
            self._seconds_per_tick = None
        self._ledger.record(problems, take(info, live), take(rows, live))
        self._ledger.parked |= _states(
            state, lane.problems, live & self._ledger.worth_parking(info)
        )
        running = np.where(info.status == Status.RUNNING, lane.problems, -1)
        lane.problems, lane.fresh, lane.state, lane.round = (
            running,
            np.zeros_like(live),
            state,
            None,
        )

    def progress(self) -> tuple[Info, dict[int, State]]:
        """Of every problem, with the states of those that can go on."""
        states = dict(self._ledger.parked)
        for lane in self._lanes:
            states |= _states(lane.state, lane.problems, (lane.problems >= 0) & ~lane.fresh)
        return self._ledger.info, states

    def _snapshot(self) -> Snapshot:
        return self._ledger.snapshot(self.progress()[1])

    def _result(self, copy: bool = False) -> Result:
        snapshot = jax.tree.map(np.copy, self._snapshot()) if copy else self._snapshot()
        info = snapshot.trees["summary"]
        status = np.where(info.status == Status.RUNNING, np.int32(self._stop), info.status)
        return self._job.spec.result(
            info._replace(status=status), snapshot.trees["history"], snapshot
        )


def _states(stacked: State, problems: np.ndarray, wanted: np.ndarray) -> dict[int, State]:
    if not wanted.any():
        return {}
    chosen = take(sharding.fetch(stacked), wanted)
    return {int(problem): take(chosen, row) for row, problem in enumerate(problems[wanted])}
