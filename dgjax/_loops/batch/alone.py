"""One problem under the host loop, as a batch of one."""

import functools
from typing import Any

import jax
import numpy as np

from dgjax._engine.protocol import Record
from dgjax._engine.states import Progress, StateAndInfo
from dgjax._loops import sharding
from dgjax._loops.batch.host_loop import HostLoop
from dgjax._loops.batch.job import Held, Job, take
from dgjax._loops.batch.wave import Wave
from dgjax._loops.compiled.program import Program
from dgjax._loops.loop import Loop
from dgjax._loops.run import Run
from dgjax._space.jax_objective import Inputs
from dgjax._status import Status


def _reached(wave: Wave) -> StateAndInfo:
    _, info, history = wave.results
    state, info, history = take((sharding.fetch(wave.state).tree, info, history), np.s_[0, ...])
    return StateAndInfo(state, info, history)


class _Alone:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._wave: Wave | None = None

    def take_in(self, wave: Wave, leaving: bool) -> list[Held]:
        self._wave = wave
        return []

    def check(self, stop: Status) -> Status:
        run, wave = self._run, self._wave
        if wave is not None:
            self._wave, reached = None, functools.cache(functools.partial(_reached, wave))
            run.advance_to(reached, int(wave.standing.status[0]), bool(wave.standing.ticks[0]))
        return stop or (Status.RUNNING if run.status == Status.RUNNING else run.status)


def solve(
    run: Run,
    program: Program,
    inputs: Inputs,
    x0: Any,
    seed: Any,
    state: Progress | None,
    history: bool,
) -> Record | None:
    """Through the engine's phases. Returns a record if the black-box method is to go on."""
    x0, seeds, states = take(jax.tree.map(np.asarray, (x0, seed, state)), None)
    shared, each_tick = (False,) * len(jax.tree.leaves(inputs)), run.monitor.callback is not None
    job = Job(
        program,
        run.spec,
        inputs,
        shared,
        [],
        x0,
        seeds,
        history,
        "map",
        tick_by_tick=each_tick,
        last=Loop.CAREFUL,
    )
    loop = HostLoop(job, run.monitor, [Held(np.zeros(1, int), states)], [])
    loop.run(_Alone(run))
    if loop.stop == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return take(loop.waiting[0].states, 0) if run.status == Status.RUNNING else None
