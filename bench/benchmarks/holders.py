"""How a write's time grows with the sessions that hold its key."""

from collections.abc import Iterator
from time import perf_counter

from bench import data
from bench.crowd import Crowd
from bench.results import Table
from bench.stage import Stage
from bench.timing import Contender, Effort, Round, interleave, require
from bench.workers import Worker


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        sizes = effort.pick((1, 10, 100, 1000), (1, 100))
        rows = interleave(effort, {f"{size:,}": _writer(stage, size) for size in sizes})
        yield Table("Write, by holders of the key", "seconds", rows)


def _writer(stage: Stage, holders: int) -> Contender:
    cluster = stage.one_node()
    cache, crowd = stage.uncached(cluster), Worker(stage, Crowd, cluster.url, holders)

    def write(seconds: float) -> Round:
        before = crowd.call("invalidations")
        durations: list[float] = []
        deadline = perf_counter() + seconds
        while not durations or perf_counter() < deadline:
            crowd.call("hold", cache.name, "held")
            start = perf_counter()
            cache.set("held", data.VALUE)
            durations.append(perf_counter() - start)
        told = crowd.call("invalidations") - before
        require(told == holders * len(durations), "every write invalidated every holder")
        return Round.of(durations)

    return write
