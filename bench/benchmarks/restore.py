"""The time from killing one of four nodes until every partition has two copies again."""

from collections.abc import Iterator
from time import perf_counter

from bench import data
from bench.results import Row, Table
from bench.stage import Stage
from bench.timing import Effort, require


def run(effort: Effort) -> Iterator[Table]:
    rows = [_restore(count) for count in effort.pick((0, 100_000, 1_000_000), (20_000,))]
    yield Table("Restoring a lost node's copies, by entries", "seconds", rows)


def _restore(count: int) -> Row:
    with Stage() as stage:
        cluster = stage.two_regions(4)
        data.fill(stage.uncached(cluster).set_many, count)
        *survivors, victim = cluster.nodes
        lost = victim.status().node.entries
        start = perf_counter()
        victim.kill()
        cluster.wait_healthy(300)
        seconds = perf_counter() - start
        copies = sum(node.status().node.entries for node in survivors)
        require(copies == 2 * count, f"{count:,} entries have two copies each, not {copies:,}")
        return Row(f"{count:,}", [seconds], note=f"{lost:,} copies lost")
