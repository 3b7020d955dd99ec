"""64 asyncio tasks write, and each write returns once two servers have it."""

from collections.abc import Iterator

from glide import Batch

from bench import data
from bench.results import Table, at_least, fastest
from bench.stage import Stage
from bench.timing import Effort, in_tasks, interleave, require

KEYS = data.keys(10_000)
TASKS = 64


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        cache = stage.aio_client(stage.two_regions(2).url).cache("bench")
        primary, _ = stage.valkey_with_replica()
        redis, glide = stage.aio_redis(primary), stage.glide(primary)

        async def tandemcache_write(key: str) -> None:
            require(await cache.set(key, data.VALUE), "the write has a version")

        async def redis_write(key: str) -> None:
            # WAIT covers only its own connection's writes, so both go in one pipeline.
            pipeline = redis.pipeline(transaction=False).set(key, data.VALUE).wait(1, 0)
            require((await pipeline.execute())[1] == 1, "the replica has the write")

        async def glide_write(key: str) -> None:
            # All tasks share one connection, which a WAIT blocks. Sent apart from their SETs,
            # the WAITs come in a run, and one answer of the replica serves them all.
            await glide.set(key, data.VALUE)
            require(await glide.wait(1, 0) == 1, "the replica has the write")

        async def glide_batch(key: str) -> None:
            batch = Batch(is_atomic=False).set(key, data.VALUE).wait(1, 0)
            require((await glide.exec(batch, True))[1] == 1, "the replica has the write")

        calls = {
            "Tandemcache": tandemcache_write,
            "redis.asyncio, WAIT 1": redis_write,
            "valkey-glide, WAIT 1": glide_write,
            "valkey-glide, WAIT 1 in a batch": glide_batch,
            "valkey-glide, no WAIT": lambda key: glide.set(key, data.VALUE),
        }
        contenders = {
            label: in_tasks(stage.runner, write, KEYS, TASKS) for label, write in calls.items()
        }
        rows = ours, by_redis, *by_glide, unsafe = interleave(effort, contenders, scale=1.5)
        unsafe.note = "returns with one copy"
        work = "writes a second with two copies / Valkey with `WAIT 1`"
        targets = [
            at_least(1.5, f"{work}, redis.asyncio", ours, by_redis),
            at_least(1.5, f"{work}, valkey-glide", ours, fastest(by_glide)),
        ]
        yield Table("Writes to two copies, 64 tasks", "per second", rows, targets, plotted=True)
