"""What the two drivers share: making the engine, and leaving a parent's behind after a fork."""

import os
import platform
import time
from random import SystemRandom
from weakref import WeakSet

from tandemcache import clock
from tandemcache.core.engine import Engine
from tandemcache.core.ports import Host, Link
from tandemcache.settings import Settings


class Driver:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # The system's randomness, since a generator's state would be the same in a forked child.
        host = Host(clock.now, time.time, SystemRandom(), self._dial)
        self.engine = Engine(settings.urls, host, timeout=settings.timeout, label=_label())
        _drivers.add(self)

    def abandon(self) -> None:
        """Say goodbye without waiting. It is safe from a finalizer, in any thread."""
        raise NotImplementedError

    def _dial(self, url: str) -> Link:
        raise NotImplementedError

    def _after_fork(self) -> None:
        self.engine.restart(_label())


def _label() -> str:
    return f"{platform.node()[:100]}:{os.getpid()}"


def _after_fork() -> None:
    for driver in list(_drivers):
        driver._after_fork()


_drivers: WeakSet[Driver] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
