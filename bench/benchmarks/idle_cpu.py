"""The share of one core that a server takes while nobody calls it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from statistics import fmean

import psutil

from bench import data
from bench.results import Row, Table
from bench.stage import Stage
from bench.timing import Effort


def run(effort: Effort) -> Iterator[Table]:
    entries = effort.pick(100_000, 10_000)
    with Stage() as stage:
        clusters = {"a lone node": stage.one_node()}
        clusters[f"a lone node, {entries:,} entries with a TTL"] = filled = stage.one_node()
        with stage.client(filled.url) as client:
            data.fill(partial(client.cache("bench").set_many, ttl=3600), entries)
        for members in effort.pick((2, 4, 8), (2,)):
            clusters[f"each of {members} members"] = stage.two_regions(members)
        pids = {label: [node.pid for node in cluster.nodes] for label, cluster in clusters.items()}
        pids["Valkey"] = [stage.valkey().pid]
        groups = {label: [psutil.Process(pid) for pid in group] for label, group in pids.items()}
        shares = defaultdict(list)
        # The system counts in hundredths of a second, so a round is long. The first reading only
        # starts the count.
        for seconds in effort.pick((0, 4, 4, 4), (0, 2)):
            time.sleep(seconds)
            for label, group in groups.items():
                shares[label].append(fmean(process.cpu_percent() for process in group))
        rows = [Row(label, found[1:]) for label, found in shares.items()]
        yield Table("Idle CPU", "percent", rows)
