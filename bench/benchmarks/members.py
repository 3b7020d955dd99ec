"""How a call's time grows with the members, from 2 to 8."""

from collections.abc import Iterator
from functools import partial

from bench import data
from bench.results import Table
from bench.stage import Stage
from bench.timing import Effort, each_call, interleave
from tandemcache import Client

KEYS = data.keys(2000)


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        reads, writes, commits = {}, {}, {}
        for members in effort.pick((2, 4, 8), (2, 4)):
            client = stage.client(stage.two_regions(members).url)
            cache = client.cache("bench", near="off")
            cache.set_many(data.entries(KEYS))
            reads[str(members)] = each_call(cache.get, KEYS)
            writes[str(members)] = each_call(partial(cache.set, value=data.VALUE), KEYS)
            commits[str(members)] = each_call(partial(_commit, client), KEYS)
        for work, contenders in ("Uncached get", reads), ("Write", writes), ("Commit", commits):
            yield Table(f"{work}, by members", "seconds", interleave(effort, contenders, 0.5))


def _commit(client: Client, key: str) -> None:
    with client.transaction() as transaction:
        transaction.cache("bench").set(key, data.VALUE)
