"""Small things to do with a client, here or in a `RemoteClient`."""

import tandemcache
from tests.support.waiting import wait_until

REFUSED = "(refused)"


def hold(client, cache, key, near="strong"):
    """Read a key until the near cache answers for it, and return the value."""
    cache = client.cache(cache, near=near)

    def hit():
        before = cache.stats().hits
        value = cache.get(key)
        return cache.stats().hits > before and [value]

    return wait_until(hit, what=f"a near hit of {key!r}")[0]


def read(client, cache, key, near="strong"):
    """The value, or `REFUSED` if the client says that it cannot tell."""
    try:
        return client.cache(cache, near=near).get(key)
    except tandemcache.Unavailable:
        return REFUSED


def hits(client, cache):
    return client.cache(cache).stats().hits


def prepare(client, xid, cache, writes, timeout=60):
    transaction = client.transaction(xid, timeout=timeout)
    for key, value in writes.items():
        transaction.cache(cache).set(key, value)
    transaction.prepare()
