"""A write while 1,000 sessions of the node hold another key of the cache."""

from collections.abc import Iterator
from functools import partial

from bench import data
from bench.crowd import Crowd
from bench.results import Table, at_most
from bench.stage import Stage
from bench.timing import Effort, each_call, interleave, require
from bench.workers import Worker

SESSIONS = 1000
KEYS = data.keys(1000)


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        empty, crowded = stage.one_node(), stage.one_node()
        crowd = Worker(stage, Crowd, crowded.url, SESSIONS)
        crowd.call("hold", "bench", "another key")
        contenders = {
            label: each_call(partial(stage.uncached(cluster).set, value=data.VALUE), KEYS)
            for label, cluster in (("no other session", empty), (f"{SESSIONS:,} idle", crowded))
        }
        rows = alone, among = interleave(effort, contenders, scale=1.5)
        node = crowded.nodes[0].status().node
        require(node.sessions > SESSIONS == node.holders, "the sessions stayed, and hold their key")
        target = at_most(1.2, f"write with {SESSIONS:,} idle sessions / with none", among, alone)
        yield Table("Write among idle sessions", "seconds", rows, [target])
