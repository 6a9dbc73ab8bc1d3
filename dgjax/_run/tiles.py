"""How many problems run at once, and how many of those side by side.

The problems of a tile run side by side under `vmap`, until the slowest has ended. On a CPU a tile
is small enough to stay in the cache, and one call runs tile after tile. An accelerator takes all
the slots of a call as one tile.
"""

import math
from typing import NamedTuple

from dgjax._methods.rows.phases import Direct, Rounds
from dgjax._methods.rows.planning import MOST_TICKS, USUAL_ROUNDS
from dgjax._numerics.lapack import ROUTINES
from dgjax._phase.protocol import Phase, Role
from dgjax._run import memory
from dgjax._run.devices import on_cpu
from dgjax._run.loop import Stage
from dgjax._run.program import Program
from dgjax._run.workers import cpu_count

SCHEDULES = ("map", "vmap")
# For each schedule: the slots on each core of a CPU, the memory that they may take, and the ticks
# of one problem in a round. A map needs only enough slots to hide the dispatch. The finished lanes
# of a vmap idle until the round ends, so its rounds are short.
_MOST = {"map": (64, 2**28, 128), "tiles": (8192, 2**28, 128), "vmap": (4096, 2**30, 16)}
# One problem has no others to wait for it.
_TICKS_ALONE = 512
# What the steps of one tile read should fit in a core's cache. So many tiles hide a dispatch.
_TILE_BYTES, _WIDEST_TILE, _TILES_PER_CALL = 256 * 2**10, 128, 64
_LONG_ROWS = 600
# A run whose ticks together pass over no more than this takes under a second at the worst.
_LIGHT_BYTES = 2**31
# On an accelerator: this share of its memory, and no more slots than end a tick promptly.
_SHARE_OF_DEVICE, _MOST_ON_DEVICE = 0.3, 2**17
# Stragglers move to a program with this many times fewer slots, down to a width that idles anyway.
_NARROWING, _NARROWEST = 8, 64


class Tiling(NamedTuple):
    widths: tuple[
        int, ...
    ]  # the numbers of slots that a call may have on each device, widest first
    tile: int | None = 1  # None for all of them
    ticks: int = 1  # the most of one problem in a round
    pauses: bool = True  # or else each problem runs through the whole stage in one round


class Capacity(NamedTuple):
    """How many problems a call may run at once, and where."""

    size: int  # the most problems that will ever wait
    schedule: str | None = None
    chunk_size: int | None = None
    devices: int | None = None  # of a mesh over which the problems are shared

    @property
    def threads(self) -> int:
        """An accelerator gets a second if there are several calls, so that it never waits."""
        if self.devices is not None or self.size == 1:
            return 1
        most = cpu_count() if on_cpu() else 1 + (self.size > 2 * _MOST_ON_DEVICE)
        return min(most, self.size, self.chunk_size or self.size)

    def tiling(
        self, program: Program, stage: Stage, own_bytes: int, must_pause: bool, history: bool
    ) -> Tiling:
        """Each problem has `own_bytes` of data. A short run pauses only if it `must_pause`."""
        setup = program.setup
        phase = stage[-1]
        is_rare = stage[0].role != Role.START
        rows = (
            program.reading.size if program.reading else setup.jacobian_rows
        ) + setup.constraints
        read_bytes, whole_run = _work(program, phase, rows)
        schedule = self.schedule or ("vmap" if not on_cpu() else "tiles" if whole_run else "map")
        most_slots, most_bytes, ticks = _MOST[schedule]
        # A history would need a row for every tick that the slowest could take.
        pauses = must_pause or not whole_run or (history and whole_run > _MOST["map"][2])
        ticks = (_TICKS_ALONE if self.size == 1 else ticks) if pauses else whole_run
        if self.size == 1:
            return Tiling((1,), 1, ticks, pauses)

        places = self.threads * (self.devices or 1)
        tile = 1
        # Long rows fill the vector registers alone, so lanes pay only if they share their data.
        if schedule == "tiles" and not is_rare and (rows < _LONG_ROWS or own_bytes <= read_bytes):
            fitting = min(_TILE_BYTES // (read_bytes + own_bytes), _WIDEST_TILE)
            tile = 2 ** int(math.log2(max(min(fitting, (self.chunk_size or 2**31) // places), 1)))
        states = program.blank_states(stage) if pauses else ()
        each = own_bytes + memory.WORKING_COPIES * memory.size_in_bytes((states, program.blank))
        if schedule == "vmap" and phase.role < Role.DESCENT:
            each += memory.row_method_bytes(rows, setup.n, setup.dtype.itemsize)
        if schedule == "vmap" and not (read_bytes):
            each += program.point_bytes * min(program.chunk_size, setup.tick_size)

        slots = min(most_slots, most_bytes // each)
        share = -(-self.size // places)
        if schedule == "map" and is_rare:  # Such runs are long, and mostly come alone.
            slots //= _NARROWING
        if schedule == "tiles":
            slots = min(slots, tile * _TILES_PER_CALL)
        if schedule == "vmap" and not on_cpu():
            fitting = int(_SHARE_OF_DEVICE * memory.available_bytes() / (each * self.threads))
            most = max(min(_MOST_ON_DEVICE * (1 if pauses else 2), fitting), 1)
            # An empty slot costs as much as a full one, so the calls are of one size.
            slots = min(most, _rounded_up(math.ceil(share / math.ceil(share / most))))
        if self.chunk_size is not None:
            slots = self.chunk_size // places
        if schedule != "map" or self.chunk_size is not None:
            slots = min(slots, _rounded_up(share))
        tile = max(min(tile, slots), 1)
        widths = [max(slots // tile, 1) * tile]
        what = f"{places * widths[0]:,} problems at once"
        memory.require_bytes(self.threads * widths[0] * each, what, "Pass a smaller chunk_size.")
        while schedule == "vmap" and (pauses or is_rare) and widths[-1] >= _NARROWING * _NARROWEST:
            widths.append(widths[-1] // _NARROWING)
        return Tiling(tuple(widths), None if schedule == "vmap" else tile, ticks, pauses)


def _work(program: Program, phase: Phase, rows: int) -> tuple[int, int]:
    """For exact rows: the bytes that a step reads, and the most ticks of a run if that is short."""
    reading, n = program.reading, program.setup.n
    if reading is None or not isinstance(phase, Direct | Rounds):
        return 0, 0
    each = rows * program.setup.dtype.itemsize
    read_bytes = 4 * each + (0 if reading.is_affine else n * max(each, program.point_bytes))
    if isinstance(phase, Direct):
        return read_bytes, 1
    ticks = MOST_TICKS if phase.careful else USUAL_ROUNDS
    work = n * (n * each + read_bytes + memory.size_in_bytes(program.types))
    is_plain = reading.graph.primitives.isdisjoint({"scan", "cond", *ROUTINES})
    return read_bytes, ticks * (is_plain and work * ticks <= _LIGHT_BYTES)


def _rounded_up(count: int) -> int:
    """So that batches of similar size share compiled code, and wide ones waste few slots."""
    power = 2 ** math.ceil(math.log2(count))
    step = min(power, max(power // 8, 512))
    return -(-count // step) * step
