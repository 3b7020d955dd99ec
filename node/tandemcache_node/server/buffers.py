"""Bounds on what all sessions together keep in the node's memory, on its way in and out."""

from typing import Protocol

from tandemcache.limits import KIB, MAX_FRAME_BYTES, MIB

_SMALL = 4 * KIB
_LARGE = 256 * KIB


class Connection(Protocol):
    def throttle(self, on: bool) -> None: ...

    def backlog(self) -> int: ...

    def delivered(self) -> int: ...

    def shed(self, reason: str) -> None: ...


class Intake:
    """Bytes received and not yet handled. Past the limit, large frames arrive one at a time."""

    def __init__(self, max_memory: int) -> None:
        self.total = 0
        self._limit = max(16 * MIB, max_memory // 16)
        self._held: dict[Connection, int] = {}
        self._waiting: dict[Connection, None] = {}  # oldest first
        self._favoured: Connection | None = None  # may finish its frame, so that one always does

    def update(self, connection: Connection, size: int) -> None:
        before = self._held.pop(connection, 0)
        if size:
            self._held[connection] = size
        self.total += size - before
        if size < before:
            self._make_way(connection)
        elif self.total > self._limit and size > _SMALL and connection is not self._favoured:
            self._hold_back(connection, size)

    def _hold_back(self, connection: Connection, size: int) -> None:
        if size > _LARGE and self._favoured is None:
            self._favoured = connection
        elif self.total > 2 * self._limit + MAX_FRAME_BYTES:
            connection.shed("the node has no room for more unfinished frames")
        elif size > _LARGE:
            self._waiting[connection] = None
            connection.throttle(True)

    def _make_way(self, finished: Connection) -> None:
        if finished is self._favoured:
            self._favoured = None
        if finished in self._waiting:
            del self._waiting[finished]
            finished.throttle(False)
        while self._waiting and (self.total <= self._limit or self._favoured is None):
            connection = next(iter(self._waiting))
            del self._waiting[connection]
            self._favoured = self._favoured or connection
            connection.throttle(False)


class Outflow:
    """Bytes that clients have not read yet. The core bounds each session; this bounds the sum."""

    def __init__(self, max_memory: int) -> None:
        self._limit = max(32 * MIB, max_memory // 8)
        self._behind: dict[Connection, int] = {}  # with what each had read at the last sweep
        self._unchecked = 0

    def fell_behind(self, connection: Connection) -> None:
        self._behind.setdefault(connection, -1)

    def caught_up(self, connection: Connection) -> None:
        self._behind.pop(connection, None)

    def queued(self, size: int) -> None:
        """Far past the limit there is no time to see who reads, so the largest backlogs go."""
        self._unchecked += size
        if self._unchecked > self._limit // 4:
            self._unchecked = 0
            largest = sorted(self._behind, key=lambda connection: connection.backlog())
            self._shed(largest, 4 * self._limit)

    def sweep(self) -> None:
        """Past the limit, close those that have read nothing since the last sweep."""
        stalled = [each for each, read in self._behind.items() if each.delivered() == read]
        self._shed(stalled, self._limit)
        self._behind = {connection: connection.delivered() for connection in self._behind}

    def _shed(self, candidates: list[Connection], limit: int) -> None:
        total = sum(connection.backlog() for connection in self._behind)
        while candidates and total > limit:
            connection = candidates.pop()
            total -= connection.backlog()
            self.caught_up(connection)
            connection.shed("the client does not read its answers")
