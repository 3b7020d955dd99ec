"""Runs flows for the threaded client."""

from __future__ import annotations

import os
import time
from math import inf
from typing import TYPE_CHECKING, Any, TypeVar

from tandemcache.core.ports import Link
from tandemcache.core.steps import Flow, Sleep, Step
from tandemcache.settings import Settings
from tandemcache.transport.driver import Driver

if TYPE_CHECKING:
    from tandemcache.transport.pump import Pump

_T = TypeVar("_T")


class ThreadedDriver(Driver):
    def __init__(self, settings: Settings) -> None:
        # By process id, which also catches a fork that ran none of Python's hooks.
        self._pumps: dict[int, Pump] = {}
        super().__init__(settings)

    def run(self, flow: Flow[_T]) -> _T:
        result: Any = None
        error: BaseException | None = None
        while True:
            try:
                step = flow.send(result) if error is None else flow.throw(error)
            except StopIteration as stop:
                value: _T = stop.value
                return value
            finally:
                result = error = None
            try:
                if isinstance(step, Step):
                    result = self.wait(step)
                elif isinstance(step, Sleep):
                    time.sleep(step.seconds)
                else:
                    result = step.function()
            except BaseException as caught:
                error = caught

    def wait(self, step: Step, timeout: float = inf) -> Any:
        (self._pumps.get(os.getpid()) or self._start()).wait(step, timeout)
        if step.error is not None:
            raise step.error
        return step.result

    def close(self, *, wait: bool = True) -> None:
        if pump := self._pumps.get(os.getpid()):
            pump.close(wait=wait)
        else:
            self._after_fork()
            self.engine.close()

    def abandon(self) -> None:
        self.close(wait=False)

    def _start(self) -> Pump:
        """Make the pump on first use: a gevent worker patches threads only after its fork."""
        from tandemcache.transport.pump import Pump

        pid = os.getpid()
        if any(other != pid for other in list(self._pumps)):
            self._after_fork()
        return self._pumps.setdefault(pid, Pump(self.engine, self.settings))

    def _dial(self, url: str) -> Link:
        return self._pumps[os.getpid()].dial(url)

    def _after_fork(self) -> None:
        while self._pumps:
            self._pumps.popitem()[1].orphan()
        super()._after_fork()
