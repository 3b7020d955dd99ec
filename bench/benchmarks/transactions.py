"""16 asyncio tasks move money between accounts, on four nodes with no delay."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from bench import data
from bench.results import Table
from bench.stage import Stage
from bench.timing import Effort, in_tasks, interleave, require
from tandemcache.aio import Transaction

TASKS = 16
Pair = tuple[str, str]


def run(effort: Effort) -> Iterator[Table]:
    accounts = data.keys(4000)
    workloads: dict[str, list[Pair]] = {
        "no contention": list(zip(accounts[::2], accounts[1::2], strict=True)),
        "all on two keys, in both orders": [("a", "b"), ("b", "a")],
    }
    attempts: Counter[str] = Counter()
    commits: Counter[str] = Counter()
    balances: Counter[str] = Counter()
    with Stage() as stage:
        client = stage.aio_client(stage.two_regions(4).url)

        async def transfer(label: str, pair: Pair) -> None:
            changes = dict(zip(pair, (-1, 1), strict=True))

            async def body(transaction: Transaction) -> None:
                attempts[label] += 1
                cache = transaction.cache("bench")
                found = await cache.get_many(pair)
                cache.set_many({key: found.get(key, 0) + changes[key] for key in pair})

            await client.transact(body)
            commits[label] += 1
            balances.update(changes)

        contenders = {
            label: in_tasks(stage.runner, partial(transfer, label), pairs, TASKS)
            for label, pairs in workloads.items()
        }
        rows = interleave(effort, contenders, scale=2)
        stored = stage.wait(client.cache("bench", near="off").get_many(balances))
        require(stored == dict(balances), "the balances match the commits")
        for row in rows:
            row.note = f"{attempts[row.label] / commits[row.label]:.2f} attempts for each"
        yield Table("Transfers, 16 tasks", "per second", rows)
