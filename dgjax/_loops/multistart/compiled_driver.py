"""A search's runs on a JAX objective: each round of them is one batch."""

import dataclasses

import jax
import numpy as np

from dgjax._engine.states import AnyState, Progress, named
from dgjax._loops import sharding
from dgjax._loops.batch.job import Continued, Held, Job, take
from dgjax._loops.batch.whole_batch import Batch
from dgjax._loops.compiled.phase_program import blank_states, hand_over
from dgjax._loops.compiled.program import Program
from dgjax._loops.devices import on_device
from dgjax._loops.monitor import Monitor
from dgjax._loops.multistart.driver import Count, Driver, Task, standing_of
from dgjax._loops.multistart.runs import Standing
from dgjax._loops.run import with_python_scalars
from dgjax._loops.spec import ProblemSpec
from dgjax._machine.state import State
from dgjax._result import Info, Result
from dgjax._space.jax_objective import Inputs
from dgjax._space.objective import Outputs
from dgjax._status import Status
from dgjax._storage.snapshot import Snapshot

_CUT_SHORT = (Status.MAX_TIME, Status.INTERRUPTED)


class CompiledDriver(Driver):
    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        spec: ProblemSpec,
        schedule: str | None,
        chunk_size: int | None,
        width: int,
    ) -> None:
        """Every batch has room for `width` runs, so that all share their compiled code."""
        self.machine, self._program, self._spec = program.machine, program, spec
        self._inputs, self._width = on_device(inputs), width
        self._schedule, self._chunk_size = schedule, chunk_size
        self._infos: dict[int, Info] = {}
        self._states: dict[int, AnyState] = {}
        self._latest: tuple[list[int], Batch] | None = None

    def evaluate(self, points: np.ndarray, monitor: Monitor, count: Count) -> Outputs:
        count(len(points))
        return sharding.fetch(self._program.compiled_at_points(self._inputs, points))

    def advance(self, tasks: list[Task], monitor: Monitor) -> Status:
        runs, starts, seeds, budgets, _ = zip(*tasks, strict=True)
        held = [
            Held(np.array([row]), take(self._to_go_on(task), None))
            for row, task in enumerate(tasks)
            if task.run in self._states
        ]
        limits = self._spec.limits._replace(max_evals=np.array(budgets, np.int32))
        job = Job(
            self._program,
            dataclasses.replace(self._spec, limits=limits),
            self._inputs,
            (False,) * len(jax.tree.leaves(self._inputs)),
            [],
            np.array(starts),
            np.array(seeds),
            schedule=self._schedule,
            chunk_size=self._chunk_size,
            mesh=monitor.mesh,
            continued=Continued(held, self._width),
        )
        self._latest = list(runs), Batch(job, monitor)
        statuses = self._latest[1].run().status
        return next((status for status in _CUT_SHORT if status in statuses), Status.RUNNING)

    def _to_go_on(self, task: Task) -> AnyState:
        state = self._states[task.run]
        if task.lengths is None:
            return state
        if isinstance(state, Progress):
            state = sharding.fetch(hand_over(self._program, self._inputs.space, state.record))
        return self.machine.widened(state, task.lengths) if isinstance(state, State) else state

    def standings(self) -> dict[int, Standing]:
        if self._latest is None:
            return {}
        runs, batch = self._latest
        info, held = batch.progress()
        infos = {run: take(info, row) for row, run in enumerate(runs) if info.nfev[row]}
        self._infos |= jax.tree.map(np.array, infos)
        for rows, states in held:
            self._states |= {runs[row]: take(states, place) for place, row in enumerate(rows)}
        return {run: standing_of(self._spec, info) for run, info in infos.items()}

    def keep_only(self, runs: set[int]) -> None:
        self._infos = {run: info for run, info in self._infos.items() if run in runs}
        self._states = {run: state for run, state in self._states.items() if run in runs}
        self._latest = None

    def snapshots(self) -> dict[int, Snapshot]:
        return {
            run: self._spec.snapshot({"summary": info} | named(self._states.get(run)))
            for run, info in self._infos.items()
        }

    def restore(self, snapshots: dict[int, Snapshot]) -> None:
        info = self._program.blank[1]
        for run, snapshot in snapshots.items():
            self._spec.require_match(snapshot)
            self._infos[run] = snapshot.restore("summary", info)
            for like in blank_states(self._program, snapshot.holds).values():
                self._states[run] = self._spec.checked(snapshot, like)

    def result(self, run: int) -> Result:
        info = with_python_scalars(jax.tree.map(jax.numpy.asarray, self._infos[run]))
        return self._spec.result(info, None, None)
