"""A batch under the host loop: its results so far, its checkpoints and its progress bar."""

import jax
import numpy as np

from dgjax._loops import memory
from dgjax._loops.batch.host_loop import HostLoop
from dgjax._loops.batch.job import Held, Job
from dgjax._loops.batch.ledger import Ledger, unevaluated
from dgjax._loops.batch.wave import Wave
from dgjax._loops.compiled.phase_program import blank_states, phases_of
from dgjax._loops.monitor import Monitor
from dgjax._result import Info, Result
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot


class Batch:
    def __init__(self, job: Job, monitor: Monitor) -> None:
        self._job, self._monitor, program = job, monitor, job.program
        like = phases[0].blank_info if (phases := phases_of(program)) else program.blank[1]
        floats = program.key.layout.floats(job.spec.space.expand(job.x0))
        self._ledger, parked = (
            Ledger(job.spec, unevaluated(like, floats), job.history),
            list[Held](),
        )
        if (resumed := monitor.resumed) is not None:
            parked = self._ledger.restore(resumed, blank_states(program, resumed.holds))
        if job.continued is not None:
            self._ledger.park_all(program.blank[0])
            parked = job.continued.held
        self._loop = HostLoop(job, monitor, *self._ledger.unparked(parked))

    def run(self) -> Result:
        try:
            self._loop.run(self)
        finally:
            self._monitor.close()
            self._monitor.save(self._snapshot, force=True)
        return self._result()

    def take_in(self, wave: Wave, leaving: bool) -> list[Held]:
        if leaving or wave.group.history:
            self._ledger.record(*wave.results)
        return wave.held(self._worth_parking(wave)) if leaving else []

    def check(self, stop: Status) -> Status:
        if stop == Status.RUNNING:
            stop = self._monitor.reason_to_stop(lambda: self._result(copy=True))
        self._monitor.save(self._snapshot)
        if self._monitor.wants_bar():
            left = sum(len(held.problems) for held in self._loop.waiting)
            left += sum(int(wave.running.sum()) for wave in self._loop.waves)
            self._monitor.show(self._ledger.size - left, self._ledger.size, " problems")
        return stop

    def _worth_parking(self, wave: Wave) -> np.ndarray:
        chosen = wave.started & ~wave.running & (wave.standing.status != Status.CONVERGED)
        each = memory.size_in_bytes(wave.state) // len(wave.problems)
        held = memory.size_in_bytes(self._loop.parked)
        chosen[chosen] = self._ledger.worth_parking(wave.problems[chosen], each, held)
        return chosen

    def progress(self) -> tuple[Info, list[Held]]:
        """Of every problem, with the states of those that can go on."""
        held = [part for part in self._loop.parked + self._loop.waiting if part.states is not None]
        for wave in self._loop.waves:
            if wave.reached is not None:
                self._ledger.record(*wave.results)
            held += wave.held((wave.running & wave.started) | self._worth_parking(wave))
            held += wave.not_begun()
        return self._ledger.info, held

    def _snapshot(self) -> Snapshot:
        return self._ledger.snapshot(self.progress()[1])

    def _result(self, copy: bool = False) -> Result:
        snapshot = jax.tree.map(np.copy, self._snapshot()) if copy else self._snapshot()
        info = snapshot.trees["summary"]
        status = np.where(info.status == Status.RUNNING, np.int32(self._loop.stop), info.status)
        return self._job.spec.result(
            info._replace(status=status), snapshot.trees["history"], snapshot
        )
