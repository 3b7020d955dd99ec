"""One synchronous caller reads 100 keys at once from one server, with no near cache."""

from collections.abc import Iterator

from bench import data
from bench.results import Table, at_most
from bench.stage import Stage
from bench.timing import Effort, each_call, interleave, require

KEYS = data.keys(1000)
BATCHES = [KEYS[first : first + 100] for first in range(0, len(KEYS), 100)]


def run(effort: Effort) -> Iterator[Table]:
    with Stage() as stage:
        cache, redis = stage.uncached(stage.one_node()), stage.redis(stage.valkey())
        entries = data.entries(KEYS)
        cache.set_many(entries)
        redis.mset(entries)
        require(cache.get_many(KEYS) == entries, "Tandemcache finds the keys")
        require(redis.mget(KEYS) == [*entries.values()], "Valkey finds the keys")
        calls = {"Tandemcache": cache.get_many, "Valkey, redis-py": redis.mget}
        if server := stage.memcached():
            memcache = stage.pymemcache(server)
            memcache.set_many(entries)
            require(memcache.get_many(KEYS) == entries, "memcached finds the keys")
            calls["memcached, pymemcache"] = memcache.get_many
        contenders = {label: each_call(call, BATCHES) for label, call in calls.items()}
        rows = ours, base, *_ = interleave(effort, contenders)
        target = at_most(1, "`get_many` of 100 uncached keys / redis-py's MGET", ours, base)
        yield Table("100 uncached keys in one call", "seconds", rows, [target], plotted=True)
