"""A batch under the host loop: its results so far, its checkpoints and its progress bar."""

from typing import Any

import jax
import numpy as np

from dgjax._loops import memory, resuming, sharding
from dgjax._loops.batch.host_loop import HostLoop
from dgjax._loops.batch.job import Held, Job, take, with_own
from dgjax._loops.batch.ledger import Ledger, unevaluated
from dgjax._loops.batch.wave import Wave
from dgjax._loops.compiled.phase_program import blank_states, phases_of
from dgjax._loops.monitor import Monitor
from dgjax._result import Info, Result
from dgjax._space.jax_objective import Inputs
from dgjax._space.objective import Outputs
from dgjax._status import Status, as_statuses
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
            resuming.require_unchanged(self._have_changed())
        if job.continued is not None:
            self._ledger.park_all(program.blank[0])
            parked = job.continued.held
        self._loop = HostLoop(job, monitor, *self._ledger.unparked(parked))

    def _have_changed(self) -> np.ndarray:
        """For each problem, whether f differs from what was stored. A wave's data at a time."""
        job, info, program = self._job, self._ledger.info, self._job.program

        def at(shared: Inputs, own: list[Any], flat: Any) -> Outputs:
            inputs = with_own(shared, job.batched, own)
            return program.at(inputs, inputs.space.enter(flat))._replace(aux=None, inner=None)

        name = Batch, job.batched
        if name not in program.variants:
            program.variants[name] = program.compile(
                lambda shared, *each: jax.lax.map(lambda one: at(shared, *one), each)
            )
        width = memory.default_chunk_size(memory.size_in_bytes(job.own) // self._ledger.size)

        def values_at(x: np.ndarray) -> np.ndarray:
            parts = (take((job.own, x), np.s_[i : i + width]) for i in range(0, len(x), width))
            found = (program.variants[name](job.inputs, *sharding.fetch(part)) for part in parts)
            return np.concatenate(list(map(resuming.summarised, found)))

        stored, x = np.c_[info.fun, info.violation], program.key.layout.flatten(info.floats)
        noise = info.roughness.noise if info.roughness else 0.0
        return resuming.has_changed(stored, x, values_at, noise) & (info.nfev > 0)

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
            info._replace(status=as_statuses(status)), snapshot.trees["history"], snapshot
        )
