"""A cache backend for Django: `"BACKEND": "tandemcache.django.Cache"`."""

import hashlib
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from tandemcache import limits
from tandemcache.codec import PickleCodec
from tandemcache.core import operations
from tandemcache.core.near import MISS, Reader
from tandemcache.errors import LimitExceeded
from tandemcache.sync import Client

_T = TypeVar("_T")
_R = TypeVar("_R")

_CLIENT_OPTIONS = ("token", "ca", "timeout")
_CACHE_OPTIONS = ("near", "max_entries", "max_bytes", "codec")

# Django makes a backend for each thread, greenlet or task. They share a client, and a near cache.
_clients: dict[tuple[object, ...], Client] = {}


def _in_thread(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    """The async form of a method. Django's own would queue all calls on one thread."""

    async def method(self: "Cache", /, *args: Any, **kwargs: Any) -> Any:
        return await sync_to_async(getattr(self, name), thread_sensitive=False)(*args, **kwargs)

    method.__name__ = method.__qualname__ = f"a{name}"
    return method


class Cache(BaseCache):
    def __init__(self, location: str | list[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        known = ("cache", *_CLIENT_OPTIONS, *_CACHE_OPTIONS)
        if unknown := sorted(options.keys() - {*known, "cull_frequency"}):
            raise ImproperlyConfigured(
                f"tandemcache has no option {unknown[0]!r}; it has {', '.join(known)}"
            )
        connection = {name: options[name] for name in _CLIENT_OPTIONS if name in options}
        near = {name: options[name] for name in _CACHE_OPTIONS if name in options}
        near.setdefault("codec", PickleCodec())
        if "max_entries" in near:
            near["max_entries"] = self._max_entries  # as Django has read it, from text too
        identity = (str(location), *(connection.get(name) for name in _CLIENT_OPTIONS))
        try:
            self.client = _clients.get(identity) or _clients.setdefault(
                identity, Client(location or None, **connection)
            )
            self._cache = self.client.cache(options.get("cache", "django"), **near)
        except (TypeError, ValueError, LimitExceeded) as error:
            raise ImproperlyConfigured(f"tandemcache: {error}") from None

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._cache.get(self._key(key, version), default)

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        name = self._key(key, version)
        value = Reader(self._cache._near).get(name, default)  # a hit needs no thread
        if value is MISS:
            return await sync_to_async(self._cache.get, thread_sensitive=False)(name, default)
        return value

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {self._key(key, version): key for key in keys}
        found = {}
        for part in _in_batches(self._cache.get_many, list(names)):
            found.update(part)
        return {key: found[name] for name, key in names.items() if name in found}

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        name, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        if ttl == 0:
            self._cache.delete(name)
        else:
            self._cache.set(name, value, ttl)

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        ttl = self.get_backend_timeout(timeout)
        if ttl == 0:
            self.delete_many(data, version)
            return []
        items = [(self._key(key, version), value) for key, value in data.items()]
        _in_batches(lambda batch: self._cache.set_many(dict(batch), ttl), items)
        return []

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        ttl = self.get_backend_timeout(timeout)
        if ttl == 0:
            return not self.has_key(key, version)
        return self._cache.add(self._key(key, version), value, ttl)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        return self._cache.delete(name) if ttl == 0 else self._cache.touch(name, ttl)

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        name = self._key(key, version)
        while entry := self._cache.get_entry(name):
            total = entry.value + delta
            ttl = None if entry.ttl is None else max(entry.ttl, 0.001)
            if all(_is_counter(number) for number in (entry.value, delta, total)):
                total = self._cache._run(operations.incr_existing(self._cache._near, name, delta))
                if total is not None:
                    return total
            elif self._cache.replace(name, total, entry.version, ttl):
                return total
        raise ValueError(f"Key '{key}' not found")

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._cache.delete(self._key(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        _in_batches(self._cache.delete_many, [self._key(key, version) for key in keys])

    def clear(self) -> None:
        self._cache.clear()

    def close(self, **kwargs: Any) -> None:
        """Django calls this after each request. The client stays, or no read would be a hit."""

    def get_backend_timeout(self, timeout: Any = DEFAULT_TIMEOUT) -> float | None:
        """Return the TTL: `None` for ever, and 0 for a key that is to expire at once."""
        if timeout is DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        if timeout is None:
            return None
        seconds = timeout.total_seconds() if hasattr(timeout, "total_seconds") else float(timeout)
        return min(max(seconds, 0.0), limits.MAX_TTL)

    aadd = _in_thread("add")
    aclear = _in_thread("clear")
    adelete = _in_thread("delete")
    adelete_many = _in_thread("delete_many")
    aget_many = _in_thread("get_many")
    aincr = _in_thread("incr")
    aset = _in_thread("set")
    aset_many = _in_thread("set_many")
    atouch = _in_thread("touch")

    def _key(self, key: Any, version: int | None) -> str:
        name: str = self.make_and_validate_key(key, version)
        if len(name) <= limits.MAX_KEY_BYTES and name.isascii():
            return name
        # Django only warns of a long key, so it has to work.
        data = name.encode(errors="backslashreplace")
        if len(data) <= limits.MAX_KEY_BYTES and data.decode() == name:
            return name
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
        return f"{data[:200].decode(errors='ignore')}:sha256:{digest}"


def _in_batches(call: Callable[[list[_T]], _R], items: list[_T]) -> list[_R]:
    """Django sets no limit to a bulk call, so halve one until its parts fit."""
    if len(items) <= limits.MAX_BULK_KEYS:
        try:
            return [call(items)]
        except LimitExceeded:
            if len(items) <= 1:
                raise
    half = len(items) // 2
    return _in_batches(call, items[:half]) + _in_batches(call, items[half:])


def _is_counter(number: object) -> bool:
    return type(number) is int and limits.MIN_INTEGER <= number <= limits.MAX_INTEGER
