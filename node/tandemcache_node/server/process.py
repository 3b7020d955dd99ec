"""Settings of the interpreter and the operating system that suit a node."""

import ctypes
import gc
import os
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tandemcache.limits import MIB

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_TRIM_SHARE = 0.01


@contextmanager
def quick_imports() -> Iterator[None]:
    """Spare the imports of a node two costs, which are a third of its start.

    One is collecting garbage among objects that all stay. The other is aiohttp's reading of the
    system's certificates, for default client contexts that a node never uses.
    """
    before = os.environ.get("SSL_CERT_FILE")
    os.environ["SSL_CERT_FILE"] = os.devnull
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        if before is None:
            del os.environ["SSL_CERT_FILE"]
        else:
            os.environ["SSL_CERT_FILE"] = before


def calm_collector() -> None:
    """Collect seldom: messages and entries form no cycles, so there is little to find."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def raise_file_limit(wanted: int) -> int:
    """Return how many files may be open, after asking for `wanted`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


class Allocator:
    """Makes glibc give freed memory back to the system. With another C library it does nothing."""

    def __init__(self) -> None:
        libc = ctypes.CDLL(None)
        self._trim = getattr(libc, "malloc_trim", None)
        self._next_trim = 0.0
        if self._trim is not None:
            # Left alone it raises its threshold to the largest block seen, and then carves frames
            # and values of megabytes out of one heap, whose holes it keeps.
            libc.mallopt(_M_MMAP_THRESHOLD, MIB // 2)
            libc.mallopt(_M_TRIM_THRESHOLD, 2 * MIB)
            libc.mallopt(_M_ARENA_MAX, 1)

    def trim(self) -> None:
        """Release the holes inside the heap, with at most a small share of the time."""
        began = time.monotonic()
        if self._trim is not None and began >= self._next_trim:
            self._trim(0)
            self._next_trim = began + max(1.0, (time.monotonic() - began) / _TRIM_SHARE)
