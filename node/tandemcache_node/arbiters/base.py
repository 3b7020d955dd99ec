"""What a store must offer to serve as the arbiter."""

from dataclasses import dataclass
from typing import Protocol


class ArbiterUnreachable(Exception):
    """The store did not answer, or refused. A swap may have landed all the same."""


@dataclass(frozen=True, slots=True)
class Document:
    content: bytes | None  # None if there is none yet
    revision: str | None  # opaque; only for `swap`


class Arbiter(Protocol):
    """Each call ends within a few seconds, and is not retried."""

    async def read(self) -> Document:
        """Return the newest document, never one from a cache."""

    async def swap(self, revision: str | None, content: bytes) -> bool:
        """Atomically store `content` if the revision is unchanged. False: it lost the race."""

    async def close(self) -> None: ...
