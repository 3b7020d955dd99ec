"""A read that the process answers from its own memory."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator

import msgspec

from bench import data
from bench.results import Table, at_most
from bench.stage import Stage
from bench.timing import Contender, Effort, in_batches, in_tasks, interleave, per_item, require

KEYS = data.keys(200)
TEXT = data.VALUE.hex()[:100]
DOCUMENT = {
    **{f"text_{number}": TEXT[:26] for number in range(20)},
    **{f"number_{number}": 1000 * number for number in range(16)},
    "tags": [f"tag-{number}" for number in range(20)],
}


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        url, valkey = stage.one_node().url, stage.valkey()
        client = stage.client(url)
        values = {"bytes": data.VALUE, "str": TEXT, "dict": DOCUMENT}
        caches = {kind: client.cache(kind) for kind in values}
        for kind, value in values.items():
            caches[kind].set_many(dict.fromkeys(KEYS, value))
            require(all(caches[kind].get(key) == value for key in KEYS), f"a {kind} comes back")
        plain, cached = stage.redis(valkey), stage.redis(valkey, cached=True)
        plain.mset(data.entries(KEYS))
        glide = stage.glide(valkey, cached=True)
        for key in KEYS:
            require(cached.get(key) == stage.wait(glide.get(key)) == data.VALUE, "peers find it")
        plain.config_resetstat()
        aio = stage.aio_client(url).cache("bytes")

        def awaited(get: Callable[[str], Awaitable[object]]) -> Contender:
            async def one_pass(keys: list[str]) -> None:
                for key in keys:
                    await get(key)
                await asyncio.sleep(0)  # the client's lease is renewed on this loop

            return per_item(in_tasks(stage.runner, one_pass, [KEYS], 1, latency=True), len(KEYS))

        rows = base, of_bytes, of_str, *_ = interleave(
            effort,
            {
                "dict.get": in_batches(data.entries(KEYS).get, KEYS),
                "Tandemcache, bytes": in_batches(caches["bytes"].get, KEYS),
                "Tandemcache, str": in_batches(caches["str"].get, KEYS),
                "Tandemcache, asyncio": awaited(aio.get),
                "redis-py with its cache": in_batches(cached.get, KEYS),
                "valkey-glide with its cache": awaited(glide.get),
            },
            scale=0.5,
        )
        require("cmdstat_get" not in plain.info("commandstats"), "the peers' reads were hits")
        targets = [
            at_most(6, "strong hit of bytes / `dict.get`", of_bytes, base),
            at_most(6, "strong hit of a str / `dict.get`", of_str, base),
        ]
        yield Table("Hit in the process's memory", "seconds", rows, targets, plotted=True)

        packed = msgspec.msgpack.encode(DOCUMENT)
        require(abs(len(packed) - 1024) < 32, f"the dict takes 1 KiB, not {len(packed)} bytes")
        rows = base, ours = interleave(
            effort,
            {
                "msgspec's decoder": in_batches(msgspec.msgpack.Decoder().decode, [packed] * 200),
                "Tandemcache": in_batches(caches["dict"].get, KEYS),
            },
            scale=0.5,
        )
        for stats in (cache.stats() for cache in (*caches.values(), aio)):
            require(stats.hits > 10 * stats.misses, f"the reads were hits: {stats}")
        target = at_most(1.3, "strong hit of a 1 KiB dict / decoding it with msgspec", ours, base)
        yield Table("Hit of a 1 KiB dict", "seconds", rows, [target])
