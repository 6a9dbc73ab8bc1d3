"""The host loop: problems are advanced in groups, one stage at a time. One is a batch of one.

It keeps a table with the summary of every run, and the states of those that can go on. It handles
whole arrays, and does nothing for each problem.
"""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from dgjax._numerics.arrays import indexed
from dgjax._phase.protocol import Role
from dgjax._problem.limits import Limits
from dgjax._result import blank_history
from dgjax._run import memory, sharding
from dgjax._run.compiling import x64_enabled
from dgjax._run.devices import chosen_device
from dgjax._run.loop import BEST, LANDSCAPE
from dgjax._run.monitor import Monitor
from dgjax._run.packing import pack, unpack
from dgjax._run.runner import Group, Runner
from dgjax._status import Status

# Problems that are stopped by a limit keep their states up to this size. On resuming, the others go
# on from their best points.
_KEPT_BYTES = 256 * 2**20
# A `Best` in NumPy, with a row for each problem.
Table = Any


class Session:
    def __init__(self, runner: Runner, monitor: Monitor, limits: Limits, history: bool) -> None:
        """Each of the `limits` is shared, or has an entry for each problem."""
        self.runner, self.monitor, self.limits = runner, monitor, limits
        self._row = indexed(pack(runner.blank, np), None)
        self._table = indexed(self._row, np.s_[:0])
        self.history = blank_history((0, 0), runner.setup.dtype) if history else None
        self._stage_of = np.zeros(len(Role), int)
        for index, stage in enumerate(runner.stages):
            self._stage_of[[phase.role for phase in stage]] = index
        self._waiting: list[Group] = []
        self._active: list[Group] = []
        self.stopped: list[Group] = []  # by a limit

    def add(self, x0: np.ndarray, seeds: ArrayLike) -> None:
        """More problems, which `queue` will start."""
        first = len(self._table["int32"])
        count = len(x0)
        self._table = {
            name: np.concatenate([self._table[name], np.broadcast_to(row, (count, row.size))])
            for name, row in self._row.items()
        }
        # These are views of the table, through which it may be written.
        self.best: Table = unpack(self.runner.blank, self._table)
        self.best.point.x[first:], self.best.x0[first:], self.best.seed[first:] = x0, x0, seeds
        self.history = self.history and self.history.padded(first + count, 0)

    @property
    def is_busy(self) -> bool:
        """Whether some problem is in the middle of a stage."""
        return bool(self._active)

    @property
    def held(self) -> list[Group]:
        """The states of the runs that can go on."""
        groups = self.stopped + self._waiting + [self._without_slots(g) for g in self._active]
        return [group for group in groups if group.parts]

    def queue(self, held: list[Group], due: np.ndarray | bool = True) -> None:
        """Line up the problems that are `due` and whose status is RUNNING, with these states."""
        best, self._waiting, self._active, self.stopped = self.best, [], [], []
        stateless = np.ones(len(best.nfev), bool)
        due = np.asarray(due & (best.status == Status.RUNNING))
        for group in held:
            is_live = (best.phase[group.problems] != Role.START) & _may_go_on(best, group.problems)
            stateless[group.problems[is_live]] = False
            self._waiting += self._by_stage(group, is_live & due[group.problems])
            self.stopped += self._by_stage(group, is_live & ~due[group.problems])
        best.phase[due & stateless & best.entered] = Role.START
        self._waiting += self._by_stage(Group(np.arange(len(due)), {}), due & stateless)

    def _by_stage(self, group: Group, chosen: np.ndarray) -> list[Group]:
        """The chosen problems on the host, each with the states that its stage has."""
        stages, groups = self._stage_of[self.best.phase[group.problems]], []
        for index in np.bincount(stages[chosen]).nonzero()[0]:
            stage = self.runner.stages[index]
            rows = chosen & (stages == index)
            names = {LANDSCAPE, *(phase.role.name for phase in stage)} - {Role.START.name}
            parts = {name: part for name, part in group.parts.items() if name in names}
            groups.append(Group(group.problems[rows], indexed(sharding.fetch(parts), rows), stage))
        return groups

    def _without_slots(self, group: Group) -> Group:
        parts = {name: part for name, part in group.parts.items() if name != BEST}
        return Group(*indexed((group.problems, sharding.fetch(parts)), group.problems >= 0))

    def _next_group(self) -> Group:
        """Problems of the most urgent kind, dealt evenly over the devices."""
        capacity = self.runner.capacity
        first = min(self._waiting, key=self._kind)
        alike = [group for group in self._waiting if self._kind(group) == self._kind(first)]
        tiling = self.runner.tiling(first.stage, bool(first.parts))
        devices = capacity.devices or 1
        count = sum(len(group.problems) for group in alike)
        # In ever smaller shares if the runs are long, so that the threads end together.
        whole = count if tiling.tile == 1 and tiling.pauses else len(self.best.nfev)
        count = min(count, -(-whole // capacity.threads), tiling.widths[0] * devices)
        needed = np.searchsorted(np.cumsum([len(group.problems) for group in alike]), count) + 1
        problems, parts = jax.tree.map(
            lambda *v: np.concatenate(v), *(g[:2] for g in alike[:needed])
        )
        width = min(width for width in tiling.widths if width * devices >= count)
        slots = np.arange(width * devices).reshape(width, devices).T.ravel()
        used = slots < count
        slots = np.where(slots < count, slots, 0)
        rows = problems[slots]
        summaries = indexed(self._table, rows)
        if not used.all():
            unpack(self.runner.blank, summaries).status[~used] = Status.INTERRUPTED
        limits = Limits._make(v[rows] if v.ndim else np.full(len(rows), v) for v in self.limits)
        in_slots = indexed(parts, slots) | {BEST: summaries}
        group = Group(np.where(used, rows, -1), in_slots, first.stage, tiling, limits)
        group = self.runner.loaded(group, rows)
        left = [Group(*indexed((problems, parts), np.s_[count:]), first.stage)] * (
            len(problems) > count
        )
        taken = set(map(id, alike[:needed]))
        # In one step, so that Ctrl-C finds each problem in one place.
        self._waiting, self._active = (
            left + [own for own in self._waiting if id(own) not in taken],
            [*self._active, group],
        )
        return group

    def _kind(self, group: Group) -> tuple[Any, ...]:
        """Those with states come first, to free their memory. Later stages wait for company."""
        order = group.problems[0] if self.runner.capacity.schedule == "in turn" else 0
        return order, group.stage[0].role, not group.parts, sorted(group.parts)

    def _round(self, group: Group, x64: bool, device: Any) -> tuple[Group, float]:
        tiling, width = group.tiling, len(group.problems)
        runner = self.runner
        ticks = tiling.ticks
        started = time.perf_counter()
        if tiling.pauses and ticks * width > 1:
            most = ticks * -(-width // (tiling.tile or width))
            ticks = self.monitor.ticks_to_fuse(
                runner.timings.get((group.stage, width)), most, memory.size_in_bytes(group.parts)
            )
        with jax.enable_x64(x64), jax.default_device(device):  # A thread inherits neither.
            return runner.advanced(group, ticks), time.perf_counter() - started

    def _record(self, group: Group) -> np.ndarray:
        """Its latest round, which may be written twice. Returns the ticks that were new."""
        used = group.problems >= 0
        problems = group.problems[used]
        before = self.best.nit[problems]
        for name, rows in group.parts[BEST].items():
            self._table[name][problems] = rows if len(problems) == len(rows) else rows[used]
        nit = self.best.nit[problems]
        if self.history is not None and group.history is not None:
            ring = indexed(sharding.fetch(group.history), used)
            last = nit - 1
            if nit.max() > self.history.fun.shape[1]:
                self.history = self.history.padded(0, 2 * nit.max())
            slot, row = np.nonzero(ring.nfev >= 0)
            column = last[slot] - (last[slot] - row) % ring.nfev.shape[1]
            for whole, part in zip(self.history, ring, strict=True):
                whole[problems[slot], column] = part[slot, row]
        return nit - before

    def _take_in(self, before: Group, group: Group, seconds: float) -> bool:
        """Record a round, and dissolve the group once few are busy. Says whether it ticked."""
        others = [own for own in self._active if own is not before]
        self._active = [*others, group]
        ticks = self._record(group)
        problems, _, stage, tiling, *_ = group
        best = self.best
        devices = self.runner.capacity.devices or 1
        used = problems >= 0
        has_ticked = bool(ticks.any())
        if has_ticked and tiling.ticks * len(problems) > 1:
            in_turn = max(ticks.max(), ticks.sum() / (tiling.tile or len(problems)) / devices)
            self.runner.timings[stage, len(problems)] = seconds / in_turn
        running = used & (best.status[problems] == Status.RUNNING)
        phases = best.phase[problems]
        busy = np.count_nonzero(running & (phases >= stage[0].role) & (phases <= stage[-1].role))
        if busy > max(
            (w * devices for w in tiling.widths if w * devices < len(problems)), default=0
        ):
            return has_ticked
        stopped = used & ~running & _may_go_on(best, problems)
        if stopped.any():
            room = _KEPT_BYTES - memory.size_in_bytes([own.parts for own in self.stopped])
            each = memory.size_in_bytes(group.parts) / len(problems)
            stopped &= (np.cumsum(stopped) - 1) * each <= room
        self._active, self._waiting, self.stopped = (
            others,
            self._waiting + self._by_stage(group, running),
            self.stopped + self._by_stage(group, stopped),
        )
        return has_ticked

    def run(self, attend: Callable[[bool], None]) -> None:
        """Until no problem is left, or the monitor has a reason to stop.

        `attend` is called after each round, and told whether there was a tick in it.
        """
        threads = self.runner.capacity.threads
        context = (x64_enabled(), chosen_device())
        flying: dict[concurrent.futures.Future[tuple[Group, float]], Group] = {}

        def next_group() -> Group | None:
            idle = (own for own in self._active if not any(own is g for g in flying.values()))
            return next(idle, None) or (self._next_group() if self._waiting else None)

        with contextlib.ExitStack() as stack:
            stack.callback(lambda: list(map(self._record, self._active)))
            pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(threads))
            while True:
                has_room = len(flying) < threads and self.monitor.stop == Status.RUNNING
                if has_room and (group := next_group()) is not None:
                    # A call is compiled once, here, before several threads make it.
                    if threads > 1 and self.runner.is_compiled(group):
                        flying[pool.submit(self._round, group, *context)] = group
                    else:
                        attend(self._take_in(group, *self._round(group, *context)))
                elif flying:
                    done = next(concurrent.futures.as_completed(flying))
                    attend(self._take_in(flying.pop(done), *done.result()))
                else:
                    return


def _may_go_on(best: Table, problems: np.ndarray) -> np.ndarray:
    """No phase has ended them; or f is rough, and they would go on if the user gave a budget."""
    ending = best.ending[problems]
    is_rough = best.noise_report.noise[problems] > 0
    return (ending == Status.RUNNING) | ((ending == Status.STALLED) & is_rough)
