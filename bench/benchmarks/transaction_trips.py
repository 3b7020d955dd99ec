"""Prepare and commit with 80 ms between the regions, and the coordinator in the client's."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from time import perf_counter

from bench import data
from bench.benchmarks.wan import RTT
from bench.results import Table, at_most
from bench.stage import Stage
from bench.timing import Effort, Round, require, summarize
from tandemcache import Client
from tandemcache_node.arbiters import open_arbiter
from tandemcache_node.core.view import View, decode_view, partition_of

CACHE = "bench"
ONE, TWO = "one key", "keys headed in both regions"
TRIPS = {f"prepare, {ONE}": 1, f"prepare, {TWO}": 2, f"commit, {ONE}": 2, f"commit, {TWO}": 2}
MARGIN = 1.15


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        cluster = stage.two_regions(4, wan_rtt=RTT)
        view = decode_view(stage.wait(open_arbiter(cluster.arbiter).read()).content)
        assert view is not None
        local, remote = _headed_in(view, "east"), _headed_in(view, "west")
        client = stage.client(cluster["east-0"].url)
        rounds = defaultdict(list)
        for _ in range(effort.rounds):
            durations = defaultdict(list)
            for _ in range(effort.pick(2, 1)):
                # The head of the first key coordinates. New keys wait for no earlier locks.
                for shape, heads in (ONE, [local]), (TWO, [local, remote]):
                    for step, seconds in _steps(client, heads):
                        durations[f"{step}, {shape}"].append(seconds)
            for label, seen in durations.items():
                rounds[label].append(Round.of(seen))
        rows = [summarize(label, found) for label, found in rounds.items()]
        targets = [
            at_most(MARGIN * TRIPS[row.label], f"{row.label} / round trip", row, RTT)
            for row in rows
            if row.label in TRIPS
        ]
        yield Table("Transaction, regions 80 ms apart", "seconds", rows, targets)


def _steps(client: Client, heads: list[Iterator[str]]) -> Iterator[tuple[str, float]]:
    for steps in ["prepare", "commit"], ["commit without prepare"]:
        entries = data.entries(map(next, heads))
        transaction = client.transaction()
        transaction.cache(CACHE).set_many(entries)
        for step in steps:
            start = perf_counter()
            transaction.prepare() if step == "prepare" else transaction.commit()
            yield step, perf_counter() - start
        require(client.cache(CACHE, near="off").get_many(entries) == entries, "it was committed")


def _headed_in(view: View, region: str) -> Iterator[str]:
    members = {member.id for member in view.members if member.region == region}
    for key in map(data.key, count()):
        if view.chains[partition_of(CACHE, key)].synced[0] in members:
            yield key
