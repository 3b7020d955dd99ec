"""Settings of the interpreter and the operating system that suit a node."""

import gc
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress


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
