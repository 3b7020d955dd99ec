"""Counts stale reads from the times of the calls alone, in the same way for every system."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate
from math import inf
from typing import NamedTuple


class Write(NamedTuple):
    key: int
    value: int  # no two writes have the same
    start: float
    end: float


def count_stale(writes: Iterable[Write], reads: Iterable[tuple[int, int, float]]) -> int:
    """A read is a key, the value that it returned, and when it began.

    It is stale if another write began after that value's had returned, and returned before the
    read began. A value that is not among `writes` is older than all of them.
    """
    by_key = defaultdict(list)
    for write in sorted(writes, key=lambda write: write.start):
        by_key[write.key].append(write)
    first_overwritten = {}
    overwritten = {}
    for key, ordered in by_key.items():
        starts = [write.start for write in ordered]
        soonest_end = [*accumulate((w.end for w in reversed(ordered)), min, initial=inf)][::-1]
        first_overwritten[key] = soonest_end[0]
        for write in ordered:
            overwritten[write.value] = soonest_end[bisect_right(starts, write.end)]
    return sum(
        start > overwritten.get(value, first_overwritten.get(key, inf))
        for key, value, start in reads
    )
