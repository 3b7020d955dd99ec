"""64 asyncio tasks read from one server, with no near cache."""

from collections.abc import Iterator

from bench import data
from bench.results import Table, at_least
from bench.stage import Stage
from bench.timing import Effort, in_tasks, interleave, require

KEYS = data.keys(1000)
TASKS = 64


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        cluster, valkey = stage.one_node(), stage.valkey()
        stage.uncached(cluster).set_many(data.entries(KEYS))
        stage.redis(valkey).mset(data.entries(KEYS))
        calls = {
            "Tandemcache": stage.aio_client(cluster.url).cache("bench", near="off").get,
            "Valkey, redis.asyncio": stage.aio_redis(valkey).get,
            "Valkey, valkey-glide": stage.glide(valkey).get,
        }
        for label, get in calls.items():
            require(stage.wait(get(KEYS[0])) == data.VALUE, f"{label} finds the key")
        contenders = {
            label: in_tasks(stage.runner, get, KEYS, TASKS) for label, get in calls.items()
        }
        rows = ours, redis, glide = interleave(effort, contenders, scale=1.5)
        targets = [
            at_least(4, "uncached gets a second, 64 tasks / redis.asyncio", ours, redis),
            at_least(1, "uncached gets a second, 64 tasks / valkey-glide", ours, glide),
        ]
        yield Table("Uncached gets, 64 asyncio tasks", "per second", rows, targets, plotted=True)
