"""How many problems run at once, and how many of those side by side."""

import math
from typing import NamedTuple

from dgjax._loops import memory
from dgjax._loops.devices import on_cpu
from dgjax._loops.python.workers import cpu_count

# Slots on each core of a CPU, and the memory that they may take. A map needs only enough to hide
# the dispatch.
_MOST_SLOTS = {"map": 64, "vmap": 4096, "tiles": 8192}
_MOST_BYTES = {"map": 256 * 2**20, "vmap": 1024 * 2**20, "tiles": 256 * 2**20}
# What the steps of one tile read should fit in a core's cache. So many tiles hide a dispatch.
_TILE_BYTES, _WIDEST_TILE, _TILES_PER_CALL = 256 * 2**10, 128, 64
_LONG_ROWS = 600
# On an accelerator: this share of its memory, and no more slots than end a tick promptly.
_SHARE_OF_DEVICE, _MOST_ON_DEVICE = 0.3, {True: 2**18, False: 2**17}
# Stragglers move to a program with this many times fewer slots, down to a width that idles anyway.
_NARROWING, _NARROWEST = 8, 64


class Room(NamedTuple):
    size: int  # the most problems that will ever wait
    chunk_size: int | None
    devices: int | None  # of a mesh

    @property
    def threads(self) -> int:
        """An accelerator gets a second if there are several waves, so that it never waits."""
        if self.devices is not None:
            return 1
        most = cpu_count() if on_cpu() else 1 + (self.size > _MOST_ON_DEVICE[True])
        return min(most, self.size, self.chunk_size or self.size)

    @property
    def places(self) -> int:
        return self.threads * (self.devices or 1)

    def tile(self, rows: int, working_bytes: int, data_bytes: int) -> int:
        """For problems whose steps each read so much of their working arrays and of their own data.

        Long rows fill the vector registers alone, so lanes then pay only if they share their data.
        """
        if rows >= _LONG_ROWS and data_bytes > working_bytes:
            return 1
        fitting = _TILE_BYTES // (working_bytes + data_bytes)
        fitting = min(fitting, _WIDEST_TILE, (self.chunk_size or 2**31) // self.places)
        return 2 ** int(math.log2(max(fitting, 1)))

    def widths(
        self, schedule: str, tile: int, slot_bytes: int, rare: bool, narrows: bool
    ) -> list[int]:
        """The numbers of slots that a thread may hold on each device, widest first."""
        slots = min(_MOST_SLOTS[schedule], _MOST_BYTES[schedule] // slot_bytes)
        if schedule == "map" and rare:  # whose runs are long, and mostly come alone
            slots //= _NARROWING
        if schedule == "tiles":
            slots = min(slots, tile * _TILES_PER_CALL)
        if schedule == "vmap" and not on_cpu():
            fitting = _SHARE_OF_DEVICE * memory.available_bytes() / (slot_bytes * self.threads)
            most, each = min(_MOST_ON_DEVICE[not narrows], fitting), self.size / self.places
            # An empty slot costs as much as a full one, so the waves are of one size.
            slots = int(min(most, _rounded_up(math.ceil(each / math.ceil(each / most)))))
        if self.chunk_size is not None:
            slots = self.chunk_size // self.places
        if schedule != "map" or self.chunk_size is not None or self.size == 1:
            slots = min(slots, _rounded_up(-(-self.size // self.places)))
        widths = [max(slots // tile * tile or slots, 1)]
        memory.require_bytes(
            self.threads * widths[0] * slot_bytes,
            f"{self.places * widths[0]:,} problems at once",
            "Pass a smaller chunk_size.",
        )
        while schedule == "vmap" and (narrows or rare) and widths[-1] >= _NARROWING * _NARROWEST:
            widths.append(widths[-1] // _NARROWING)
        return widths


def _rounded_up(count: int) -> int:
    """So that batches of similar size share compiled code, and wide ones waste few slots."""
    power = 2 ** math.ceil(math.log2(count))
    step = min(power, max(power // 8, 512))
    return -(-count // step) * step
