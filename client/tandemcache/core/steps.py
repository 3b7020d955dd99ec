"""What a flow can yield to its host."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:
    from tandemcache.core.engine import Engine


class Step:
    """Something that the engine does for a flow, now or later."""

    __slots__ = ("done", "error", "result", "waiter")

    def __init__(self) -> None:
        self.done = False
        self.result: Any = None
        self.error: Exception | None = None
        self.waiter: Callable[[], object] | None = None

    def start(self, engine: Engine) -> None:
        """Begin. A failure goes to `error`, and is not raised."""
        raise NotImplementedError

    def cancel(self, engine: Engine) -> None:
        """Nobody waits for the result any more."""
        self.done = True

    def finish(self, result: Any = None, error: Exception | None = None) -> None:
        if not self.done:
            self.result = result
            self.error = error
            self.done = True  # last, since another thread may look without a lock
            if self.waiter is not None:
                self.waiter()


class Apply(Step):
    """Change the engine's state, which a flow may not do by itself."""

    __slots__ = ("_change",)

    def __init__(self, change: Callable[[Engine], object]) -> None:
        super().__init__()
        self._change = change

    def start(self, engine: Engine) -> None:
        self.finish(self._change(engine))


@dataclass(frozen=True, slots=True)
class Sleep:
    seconds: float


@dataclass(frozen=True, slots=True)
class Invoke:
    """Call a function of the user's. The asyncio front end awaits what it returns."""

    function: Callable[[], Any]


_T = TypeVar("_T")
Flow: TypeAlias = Generator[Step | Sleep | Invoke, Any, _T]
