"""The host loop of a batch: problems go to the device in waves, one loop at a time.

A wave's data crosses once, or not at all if it is there already. After each round the host reads a
few numbers for each slot, and the results only when the wave ends or someone wants to see them.
"""

import concurrent.futures
import dataclasses
import time
from typing import Any

import jax
import numpy as np

from dgjax._loops import memory, sharding
from dgjax._loops.batch.group import Group
from dgjax._loops.batch.job import Job
from dgjax._loops.batch.ledger import Held, Ledger, take, unevaluated
from dgjax._loops.batch.seating import Seating
from dgjax._loops.batch.wave import Wave
from dgjax._loops.batch.widths import Room
from dgjax._loops.compiled.compiled_loop import on_device
from dgjax._loops.compiled.row_program import RowProgram, blank_states
from dgjax._loops.compiling import x64_enabled
from dgjax._loops.devices import chosen_device
from dgjax._loops.loop import Loop
from dgjax._loops.monitor import Monitor
from dgjax._result import Info, Result
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

# Of one problem in a round. A vmap's finished lanes idle until that ends, so its rounds are short.
_MOST_TICKS = {"map": 128, "vmap": 16}


@dataclasses.dataclass
class _Thread:
    wave: Wave | None = None
    round: concurrent.futures.Future[tuple[Wave, float]] | None = None


class Scheduler:
    def __init__(
        self, job: Job, monitor: Monitor, schedule: str, chunk_size: int | None, history: bool
    ) -> None:
        self._job, self._monitor, self._mesh, program = job, monitor, monitor.mesh, job.program
        if program.runs_in_python:
            schedule, chunk_size, self._mesh = "map", 1, None
        rows = RowProgram.of(program)
        loop = Loop.first(program.machine) if rows is None else Loop.ROWS
        self._first = Group(job.batched, schedule, _MOST_TICKS[schedule], history, self._mesh, loop)
        self._shared = sharding.place(on_device(job.inputs), self._mesh)
        self._x64, self._device = x64_enabled(), chosen_device()
        self._stop = Status.RUNNING
        self._seconds_per_tick: dict[tuple[Group, int], float] = {}  # by width, in the latest round

        space = job.spec.space
        x0 = space.enter(job.starts)
        floats = program.key.layout.floats(space.expand(x0))
        self._ledger = Ledger(job.spec, unevaluated((rows or program).blank[1], floats), history)
        if monitor.resumed is not None:
            self._ledger.restore(monitor.resumed, blank_states(program))
        if job.continued is not None:
            self._ledger.park_all(job.continued.held, program.blank[0])
        self._waiting = self._ledger.unpark()

        size = self._ledger.size if job.continued is None else job.continued.width
        self._room = Room(
            size, schedule, chunk_size, None if self._mesh is None else self._mesh.size
        )
        self._seating = Seating(job, self._first, self._room, x0)
        self._threads = [_Thread() for _ in range(self._room.threads)]

    def run(self) -> Result:
        with concurrent.futures.ThreadPoolExecutor(len(self._threads)) as pool:
            try:
                self._loop(pool)
            except KeyboardInterrupt:
                self._stop = Status.INTERRUPTED
                self._loop(pool)
            finally:
                self._monitor.close()
                self._monitor.save(self._snapshot, force=True)
        return self._result()

    def _loop(self, pool: concurrent.futures.Executor) -> None:
        while True:
            for thread in self._threads:
                if thread.round is None and self._stop == Status.RUNNING:
                    if thread.wave is None:
                        thread.wave, self._waiting = self._seating.next_wave(self._waiting)
                    self._launch(thread, pool)
            rounds = [thread.round for thread in self._threads if thread.round is not None]
            if not rounds:
                return
            done, _ = concurrent.futures.wait(
                rounds, return_when=concurrent.futures.FIRST_COMPLETED
            )
            for thread in self._threads:
                if thread.round in done:
                    self._harvest(thread)
            if self._stop == Status.RUNNING:
                self._stop = self._monitor.reason_to_stop(lambda: self._result(copy=True))
            self._monitor.save(self._snapshot)
            if self._monitor.wants_bar():
                left = sum(len(held.problems) for held in self._waiting)
                left += sum(int(wave.running.sum()) for wave in self._waves)
                self._monitor.show(self._ledger.size - left, self._ledger.size, " problems")

    @property
    def _waves(self) -> list[Wave]:
        return [thread.wave for thread in self._threads if thread.wave is not None]

    def _launch(self, thread: _Thread, pool: concurrent.futures.Executor) -> None:
        if (wave := thread.wave) is None:
            return
        per_tick = self._seconds_per_tick.get((wave.group, len(wave.problems)))
        most = wave.group.most_ticks * (1 if wave.group.schedule == "vmap" else len(wave.problems))
        ticks = self._monitor.ticks_to_fuse(per_tick, most)
        if per_tick is None or len(self._threads) == 1:
            # Compile once, here. A mesh has one thread, so its collectives are issued in one order.
            done = self._compute(wave, ticks)
            future: Any = concurrent.futures.Future()
            future.set_result(done)
            thread.round = future
            self._note_time(wave, *done)
        else:
            thread.round = pool.submit(self._compute, wave, ticks)

    def _compute(self, wave: Wave, ticks: int) -> tuple[Wave, float]:
        started = time.perf_counter()
        with jax.enable_x64(self._x64), jax.default_device(self._device):  # a thread inherits none
            wave = wave.advanced(self._job.program, self._shared, ticks)
        return wave, time.perf_counter() - started

    def _note_time(self, before: Wave, after: Wave, seconds: float) -> None:
        ticks = after.standing.ticks.reshape(self._room.devices or 1, -1)
        in_turn = ticks.max() if before.group.schedule == "vmap" else ticks.sum(axis=1).max()
        self._seconds_per_tick[before.group, len(before.problems)] = seconds / max(in_turn, 1)

    def _harvest(self, thread: _Thread) -> None:
        assert thread.round is not None and thread.wave is not None
        wave, seconds = thread.round.result()
        self._note_time(thread.wave, wave, seconds)
        program, devices = self._job.program, self._room.devices or 1
        rest = (
            wave.narrowed(program, self._seating.widths(wave.group), devices)
            if wave.busy.any()
            else None
        )
        leaving = rest is not None or not wave.busy.any()
        if leaving or wave.group.history:
            self._ledger.record(*wave.results)
        waiting, parked = self._waiting, self._ledger.parked
        if leaving:
            waiting = waiting + wave.held(wave.handed_over)
            parked = parked + wave.held(self._worth_parking(wave))
        # In one step, so that Ctrl-C finds each problem in one place.
        thread.wave, thread.round, self._waiting, self._ledger.parked = (
            rest if leaving else wave,
            None,
            waiting,
            parked,
        )

    def _worth_parking(self, wave: Wave) -> np.ndarray:
        chosen, each = wave.started.copy(), memory.size_in_bytes(wave.state) // len(wave.problems)
        chosen[wave.started] = self._ledger.worth_parking(wave.problems[wave.started], each)
        return chosen

    def progress(self) -> tuple[Info, list[Held]]:
        """Of every problem, with the states of those that can go on."""
        held = [part for part in self._ledger.parked + self._waiting if part.states is not None]
        for wave in self._waves:
            if wave.reached is not None:
                self._ledger.record(*wave.results)
            chosen = (wave.running & wave.started) | self._worth_parking(wave)
            held += wave.held(chosen)
            if not wave.group.rows and self._first.rows and np.any(wave.standing.fresh):
                records = take(sharding.fetch(wave.given.origin), wave.standing.fresh)
                held.append(Held(wave.problems[wave.standing.fresh], records))
        return self._ledger.info, held

    def _snapshot(self) -> Snapshot:
        return self._ledger.snapshot(self.progress()[1])

    def _result(self, copy: bool = False) -> Result:
        snapshot = jax.tree.map(np.copy, self._snapshot()) if copy else self._snapshot()
        info = snapshot.trees["summary"]
        status = np.where(info.status == Status.RUNNING, np.int32(self._stop), info.status)
        return self._job.spec.result(
            info._replace(status=status), snapshot.trees["history"], snapshot
        )
