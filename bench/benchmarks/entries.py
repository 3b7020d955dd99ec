"""How a call's time grows with the entries on the node."""

from collections.abc import Iterator
from functools import partial

from bench import data
from bench.results import Table
from bench.stage import Stage
from bench.timing import Effort, each_call, interleave, require


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        reads, writes = {}, {}
        for count in effort.pick((100_000, 1_000_000), (5000, 50_000)):
            cluster = stage.one_node()
            cache, keys = stage.uncached(cluster), data.scattered_keys(count)
            data.fill(cache.set_many, count)
            require(cluster.nodes[0].status().node.entries == count, "the node has all entries")
            reads[f"{count:,}"] = each_call(cache.get, keys)
            writes[f"{count:,}"] = each_call(partial(cache.set, value=data.VALUE), keys)
        yield Table("Uncached get, by entries", "seconds", interleave(effort, reads))
        yield Table("Write, by entries", "seconds", interleave(effort, writes))
