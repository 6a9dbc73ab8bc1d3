"""The host loop: problems go to the device in waves, one compiled loop at a time.

A wave's data crosses once, or not at all if it is there already. After each round the host reads a
few numbers for each slot, and the results only when the wave ends or someone wants to see them. It
handles whole arrays, and does nothing for each problem.
"""

import concurrent.futures
import dataclasses
import time
from typing import Protocol

import jax
import numpy as np

from dgjax._loops import sharding
from dgjax._loops.batch.group import Group
from dgjax._loops.batch.job import Held, Job
from dgjax._loops.batch.seating import Seating
from dgjax._loops.batch.wave import Wave
from dgjax._loops.batch.widths import Room
from dgjax._loops.compiling import x64_enabled
from dgjax._loops.devices import chosen_device, on_device
from dgjax._loops.monitor import Monitor
from dgjax._status import Status


class Observer(Protocol):
    """It keeps the results: of a batch, or of one problem."""

    def take_in(self, wave: Wave, leaving: bool) -> list[Held]:
        """After each of a wave's rounds. Returns the states to keep of those that have stopped."""

    def check(self, stop: Status) -> Status:
        """Run the callback, read the clock, and save. Returns any reason to stop."""


@dataclasses.dataclass
class _Thread:
    wave: Wave | None = None
    round: concurrent.futures.Future[tuple[Wave, float]] | None = None


class HostLoop:
    def __init__(self, job: Job, monitor: Monitor, waiting: list[Held], parked: list[Held]) -> None:
        self._job, self._monitor, self.waiting, self.parked = job, monitor, waiting, parked
        self._shared = sharding.place(on_device(job.inputs), job.mesh)
        self._x64, self._device = x64_enabled(), chosen_device()
        self.stop = Status.RUNNING
        self._seconds_per_tick: dict[tuple[Group, int], float] = {}  # by width, in the latest round
        size = len(job.seeds) if job.continued is None else job.continued.width
        self._room = Room(size, job.chunk_size, None if job.mesh is None else job.mesh.size)
        self._seating = Seating(job, self._room)
        self._threads = [_Thread() for _ in range(self._room.threads)]

    @property
    def waves(self) -> list[Wave]:
        return [thread.wave for thread in self._threads if thread.wave is not None]

    def run(self, observer: Observer) -> None:
        with concurrent.futures.ThreadPoolExecutor(len(self._threads)) as pool:
            try:
                self._loop(pool, observer)
            except KeyboardInterrupt:
                self.stop = Status.INTERRUPTED
                self._loop(pool, observer)

    def _loop(self, pool: concurrent.futures.Executor, observer: Observer) -> None:
        while True:
            for thread in self._threads:
                if thread.round is None and self.stop == Status.RUNNING:
                    if thread.wave is None:
                        thread.wave, self.waiting = self._seating.next_wave(self.waiting)
                    self._launch(thread, pool)
            rounds = [thread.round for thread in self._threads if thread.round is not None]
            if not rounds:
                return
            done, _ = concurrent.futures.wait(
                rounds, return_when=concurrent.futures.FIRST_COMPLETED
            )
            for thread in self._threads:
                if thread.round in done:
                    self._harvest(thread, observer)
            self.stop = observer.check(self.stop)

    def _launch(self, thread: _Thread, pool: concurrent.futures.Executor) -> None:
        if (wave := thread.wave) is None:
            return
        group, width = kind = wave.group, len(wave.problems)
        ticks, compiled = group.most_ticks, self._job.program.variants.setdefault(HostLoop, set())
        if group.resumes:
            most = 1 if self._job.tick_by_tick else ticks * -(-width // (group.tile or width))
            ticks = self._monitor.ticks_to_fuse(self._seconds_per_tick.get(kind), most)
        if kind not in compiled or len(self._threads) == 1:
            # Compile once, here. A mesh has one thread, so its collectives are issued in one order.
            done = self._compute(wave, ticks)
            thread.round = concurrent.futures.Future()
            thread.round.set_result(done)
            compiled.add(kind)
            self._note_time(*done)
        else:
            thread.round = pool.submit(self._compute, wave, ticks)

    def _compute(self, wave: Wave, ticks: int) -> tuple[Wave, float]:
        started = time.perf_counter()
        with jax.enable_x64(self._x64), jax.default_device(self._device):  # a thread inherits none
            wave = wave.advanced(self._job.program, self._shared, ticks)
        return wave, time.perf_counter() - started

    def _note_time(self, wave: Wave, seconds: float) -> None:
        if wave.group.resumes:
            ticks = wave.standing.ticks.reshape(self._room.devices or 1, -1)
            tile = min(wave.group.tile or ticks.shape[1], ticks.shape[1])
            in_turn = np.max(ticks.reshape(len(ticks), -1, tile).max(2).sum(1), initial=1)
            self._seconds_per_tick[wave.group, len(wave.problems)] = seconds / in_turn

    def _harvest(self, thread: _Thread, observer: Observer) -> None:
        assert thread.round is not None
        (wave, seconds), devices = thread.round.result(), self._room.devices or 1
        self._note_time(wave, seconds)
        rest, leaving = None, not wave.busy.any()
        if not leaving:
            rest = wave.narrowed(self._job.program, self._seating.widths(wave.group), devices)
            leaving = rest is not None
        parked = self.parked + observer.take_in(wave, leaving)
        waiting = self.waiting + (wave.held(wave.handed_over) if leaving else [])
        # In one step, so that Ctrl-C finds each problem in one place.
        thread.wave, thread.round, self.waiting, self.parked = (
            rest if leaving else wave,
            None,
            waiting,
            parked,
        )
