"""The backend does what Django documents, and what Django's own in-memory backend does."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import pytest
from django.core.cache.backends.base import CacheKeyWarning
from django.core.cache.backends.locmem import LocMemCache
from django.core.exceptions import ImproperlyConfigured

from tandemcache import django, limits
from tests.support.waiting import wait_until


@pytest.fixture
def make(cluster, cache_name):
    yield lambda **params: django.Cache(cluster.url, {"OPTIONS": {"cache": cache_name}, **params})
    while django._clients:
        django._clients.popitem()[1].close()


@pytest.fixture
def cache(make):
    return make()


def random_call(chance):
    key, other = chance.choices(["a", "b", "é", 7], k=2)
    value = chance.choice([0, 5, 2**70, 1.5, True, None, "é", "x", b"x", (1,), date(2030, 1, 2)])
    version = {"version": chance.choice([None, None, 2])}
    timed = {**version, **chance.choice([{}, {}, *({"timeout": t} for t in (None, 600, 0, -1))])}
    return chance.choice(
        [
            ("get", (key, "default"), version),
            ("get_many", ([key, other],), version),
            ("has_key", (key,), version),
            ("set", (key, value), timed),
            ("set", (key, value), version),
            ("set_many", ({key: value, other: 1},), timed),
            ("add", (key, value), timed),
            ("get_or_set", (key, chance.choice([value, lambda: value])), timed),
            ("touch", (key,), timed),
            ("incr", (key, chance.choice([1, -3, 2**63])), version),
            ("decr", (key,), version),
            ("incr_version", (key,), {}),
            ("decr_version", (key,), {"version": 2}),
            ("delete", (key,), version),
            ("delete_many", ([key, other],), version),
            ("clear", (), {}) if chance.random() < 0.1 else ("close", (), {}),
        ]
    )


@pytest.mark.parametrize("prefix", ["", "a"], ids=["sync", "async"])
async def test_random_calls_give_the_results_of_djangos_own_backend(make, cache_name, prefix):
    params = {"KEY_PREFIX": "shop", "VERSION": 1}
    ours, theirs, chance = make(**params), LocMemCache(cache_name, params), random.Random(prefix)

    async def outcome(method, args, options):
        try:
            result = method(*args, **options)
            return repr(await result if asyncio.iscoroutine(result) else result)
        except (ValueError, TypeError) as error:
            return type(error)

    for _ in range(800):
        name, args, options = random_call(chance)
        if name == "delete":
            theirs.has_key(*args, **options)  # or it would count a key that has expired
        expected = await outcome(getattr(theirs, name), args, options)
        assert await outcome(getattr(ours, prefix + name), args, options) == expected, (name, args)


def test_timeouts_come_from_the_call_or_the_settings_and_survive_incr(make):
    cache = make(TIMEOUT=100)
    cache.set("default", 1)
    cache.set("forever", 1, None)
    cache.set("century", 1, 100 * 365 * 86_400)
    cache.set("price", Decimal(1))
    cache.set("short", 1, 0.2)
    cache.incr("default"), cache.incr("price")
    ttls = [cache._cache.get_entry(f":1:{key}").ttl for key in ("default", "price", "forever")]
    assert ttls == [pytest.approx(95, abs=5.5), pytest.approx(95, abs=5.5), None]
    wait_until(lambda: "short" not in cache, 5)
    assert "century" in cache


def test_prefixes_and_key_functions_keep_keys_apart(make):
    plain, prefixed = make(), make(KEY_PREFIX="shop")
    custom = make(KEY_FUNCTION=lambda key, prefix, version: f"shop:1:{key}")
    prefixed.set("k", "v")
    assert (plain.get("k"), custom.get("k")) == (None, "v")


def test_a_long_key_is_warned_of_and_works(cache):
    keys = ["x" * 5000 + "a", "x" * 5000 + "b", "é" * 600, "a b\ud800"]
    with pytest.warns(CacheKeyWarning):
        cache.set_many({key: number for number, key in enumerate(keys)})
        assert [cache.get(key) for key in keys] == [0, 1, 2, 3]


def test_bulk_calls_are_split_to_fit_the_limits(cache):
    many = {str(number): number for number in range(limits.MAX_BULK_KEYS + 1)}
    large = {f"large{number}": bytes(7 * limits.MIB) for number in range(5)}
    for data in many, large:
        assert cache.set_many(data) == []
        assert cache.get_many(data) == data
        cache.delete_many(data)
        assert cache.get_many(data) == {}


def test_backends_in_many_threads_share_one_client_and_count_atomically(make, cache):
    cache.set("n", 0)

    def count(_):
        own = make()
        assert own.client is cache.client
        return [own.incr("n") for _ in range(10)]

    with ThreadPoolExecutor(6) as pool:
        assert sorted(n for sums in pool.map(count, range(6)) for n in sums) == list(range(1, 61))


def test_incr_does_not_revive_a_key_that_is_deleted_during_the_call(cache, monkeypatch):
    cache.set("n", 5)
    kind = type(cache._cache)
    get_entry = kind.get_entry

    def get_entry_and_delete(self, key):
        entry = get_entry(self, key)
        self.delete(key)
        return entry

    monkeypatch.setattr(kind, "get_entry", get_entry_and_delete)
    with pytest.raises(ValueError, match="not found"):
        cache.incr("n")
    assert cache.get("n") is None


def test_the_location_alone_is_enough_and_a_mistake_is_named(cluster, make):
    cache = django.Cache(", ".join(cluster.urls()), {})
    assert cache.get_or_set("test-of-the-location", 1) == 1
    for location, options, words in [
        ("redis://127.0.0.1", {}, "http://"),
        (cluster.url, {"PASSWORD": "x"}, "no option 'password'"),
        (cluster.url, {"NEAR": "yes"}, "near is"),
    ]:
        with pytest.raises(ImproperlyConfigured, match=words):
            django.Cache(location, {"OPTIONS": options})
