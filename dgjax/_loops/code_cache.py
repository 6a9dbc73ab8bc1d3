"""Keeping compiled code between calls, as far as the process has room for it.

On the CPU each kernel takes a few memory mappings, and a solver some thousands. Linux allows a
process 65,530 by default, and beyond that a compilation fails or aborts.
"""

import dataclasses
import functools
import gc
import math
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Code = TypeVar("Code")

# Compiled code takes tens of megabytes, so only that of the latest few objectives is kept.
CACHED_PROGRAMS = 16
# The rest holds several of the largest solvers.
_SHARE_OF_MAPPINGS = 0.75
# One call may use so many entries: its start, its ticks and its derivative.
_IN_USE = 3


@dataclasses.dataclass(eq=False)
class _Entry:
    code: Any = None
    last_used: float = 0.0


_entries: weakref.WeakSet[_Entry] = weakref.WeakSet()
_lock = threading.Lock()


def _new_entry(*_key: Hashable) -> _Entry:
    with _lock:
        _entries.add(entry := _Entry())
    return entry


def cached(build: Callable[..., Code], most: int = CACHED_PROGRAMS) -> Callable[..., Code]:
    """Like `functools.lru_cache`, but `make_room` may drop entries sooner."""
    entry_for = functools.lru_cache(most)(_new_entry)

    def code_for(*key: Hashable) -> Code:
        entry = entry_for(*key)
        code, entry.last_used = entry.code, time.perf_counter()
        if code is None:
            code = entry.code = build(*key)
        return code

    return code_for


def mappings() -> int:
    """Those of this process, or zero if the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _most_mappings() -> float:
    try:
        return _SHARE_OF_MAPPINGS * int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return math.inf


def make_room() -> None:
    """Before a compilation: halve what is kept, oldest first, until mappings are to spare."""
    most = _most_mappings()
    if mappings() > most:
        gc.collect()  # code is freed with the cycles that hold it
    while mappings() > most:
        with _lock:
            filled = [entry for entry in _entries if entry.code is not None]
        if len(filled) <= _IN_USE:
            return
        filled.sort(key=lambda entry: entry.last_used)
        for entry in filled[: -max(len(filled) // 2, _IN_USE)]:
            entry.code = None
        gc.collect()
