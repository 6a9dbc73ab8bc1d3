"""How many problems run at once."""

import math
from typing import NamedTuple

from dgjax._loops import memory
from dgjax._loops.devices import on_cpu
from dgjax._loops.python.workers import cpu_count

# Slots on each core of a CPU, and the memory that they may take. A map needs only enough to hide
# the dispatch.
_MOST_SLOTS = {"map": 64, "vmap": 4096}
_MOST_BYTES = {"map": 256 * 2**20, "vmap": 1024 * 2**20}
# On an accelerator: this share of its memory, and no more slots than end a tick promptly.
_SHARE_OF_DEVICE, _MOST_ON_DEVICE = 0.3, 2**17
# Stragglers move to a program with this many times fewer slots, down to a width that idles anyway.
_NARROWING, _NARROWEST = 8, 64


class Room(NamedTuple):
    size: int  # the most problems that will ever wait
    schedule: str
    chunk_size: int | None
    devices: int | None  # of a mesh

    @property
    def threads(self) -> int:
        threaded = self.devices is None and on_cpu()
        return min(cpu_count(), self.size, self.chunk_size or self.size) if threaded else 1

    def widths(self, slot_bytes: int, rare: bool) -> list[int]:
        """The numbers of slots that a thread may hold on each device, widest first."""
        places = self.threads * (self.devices or 1)
        slots = min(_MOST_SLOTS[self.schedule], _MOST_BYTES[self.schedule] // slot_bytes)
        if self.schedule == "map" and rare:  # whose runs are long, and mostly come alone
            slots //= _NARROWING
        if self.schedule == "vmap" and not on_cpu():
            slots = int(
                min(_MOST_ON_DEVICE, _SHARE_OF_DEVICE * memory.available_bytes() / slot_bytes)
            )
        if self.chunk_size is not None:
            slots = self.chunk_size // places
        if self.schedule == "vmap" or self.chunk_size is not None:
            slots = min(slots, _rounded_up(-(-self.size // places)))
        widths = [max(slots, 1)]
        memory.require_bytes(
            self.threads * widths[0] * slot_bytes,
            f"{places * widths[0]:,} problems at once",
            "Pass a smaller chunk_size.",
        )
        while self.schedule == "vmap" and widths[-1] >= _NARROWING * _NARROWEST:
            widths.append(widths[-1] // _NARROWING)
        return widths


def _rounded_up(count: int) -> int:
    """So that batches of similar size share compiled code, and wide ones waste few slots."""
    power = 2 ** math.ceil(math.log2(count))
    step = min(power, max(power // 8, 512))
    return -(-count // step) * step
