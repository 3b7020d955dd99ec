"""Keeps the real size of the process near its budget, where the allocators would not."""

import ctypes
import resource
import sys
import time
from pathlib import Path

from tandemcache.limits import KIB, MIB
from tandemcache_node.core.node import Node

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_TRIM_SHARE = 0.01  # of the time

_TOLERATED = 0.25  # of the budget
_MOST_RESERVED = 0.7
_SMALL_OBJECT = 512  # bytes; Python keeps objects up to this size in arenas of its own
_STATM = Path("/proc/self/statm")


class Memory:
    """It acts only with glibc on Linux. Make it while the node is empty."""

    def __init__(self, node: Node, budget: int) -> None:
        self._node = node
        self._budget = budget
        libc = ctypes.CDLL(None)
        self._malloc_trim = getattr(libc, "malloc_trim", None) if _STATM.exists() else None
        self._next_trim = 0.0
        self._most_objects = 0
        self._reserved = 0
        if self._malloc_trim is not None:
            # Left alone it raises its threshold to the largest block seen, and then carves frames
            # and values of megabytes out of one heap, whose holes it keeps.
            libc.mallopt(_M_MMAP_THRESHOLD, MIB // 2)
            libc.mallopt(_M_TRIM_THRESHOLD, 2 * MIB)
            libc.mallopt(_M_ARENA_MAX, 1)
            self._empty = _resident()

    def pulse(self) -> None:
        if self._malloc_trim is None:
            return
        if time.monotonic() >= self._next_trim:
            began = time.thread_time()
            self._malloc_trim(0)
            self._next_trim = time.monotonic() + (time.thread_time() - began) / _TRIM_SHARE
        excess = self._stranded() - _TOLERATED * self._budget
        self._reserved = int(min(max(excess, 0), _MOST_RESERVED * self._budget))
        self._node.reserve(self._reserved)

    def _stranded(self) -> int:
        """Memory that small entries have left behind, and that large ones cannot use.

        One live object keeps a whole arena, so few arenas are returned when small entries make
        way for large ones. Unless the node then holds less, it nears twice its budget.
        """
        objects = sys.getallocatedblocks()
        self._most_objects = max(self._most_objects, objects)
        freed = (self._most_objects - objects) * _SMALL_OBJECT
        if freed < _TOLERATED * self._budget:
            return 0
        status = self._node.status().node
        used = status.used_bytes - self._reserved
        if used < status.entries * KIB:
            return 0  # small entries use the arenas again, and evicting them would return nothing
        if used < self._budget / 8 or not status.entries:
            return 0  # nothing would be evicted, so do not make the node look full
        return min(freed, _resident() - self._empty - used)


def _resident() -> int:
    _, resident, shared, *_ = map(int, _STATM.read_bytes().split())
    return (resident - shared) * resource.getpagesize()
