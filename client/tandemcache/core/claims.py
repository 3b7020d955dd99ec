"""Keeps the claims of running loaders alive, however long they take."""

from dataclasses import dataclass

from tandemcache import wire
from tandemcache.core.calls import Call, Calls

_EXTEND_PAUSE = wire.CLAIM_LEASE / 4


@dataclass(slots=True, eq=False)
class Claim:
    cache: str
    key: str
    token: int
    extended: float
    extension: Call | None = None
    released: bool = False  # set by the flow, without the engine's lock

    def call(self, op: wire.Op, value: bytes | None = None, ttl: float = 0.0) -> Call:
        message = wire.Write(0, 0, op, self.cache, self.key, value, ttl, self.token)
        return Call(message, len(value or b""))


class Claims:
    def __init__(self) -> None:
        self.held: list[Claim] = []

    def tick(self, now: float, calls: Calls) -> None:
        self.held = [claim for claim in self.held if not claim.released]
        for claim in self.held:
            last = claim.extension
            if last is not None and last.result is not None and not last.result.ok:
                claim.released = True  # a write has voided it
            elif now - claim.extended >= _EXTEND_PAUSE and (last is None or last.done):
                claim.extended = now
                claim.extension = claim.call(wire.Op.EXTEND)
                calls.add(claim.extension)
