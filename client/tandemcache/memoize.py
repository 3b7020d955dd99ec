"""`memoize`, and the key of a call, which is the same in every process."""

import hashlib
import inspect
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar
from uuid import UUID

from tandemcache.core import arguments
from tandemcache.core.arguments import Duration

_P = ParamSpec("_P")
_R = TypeVar("_R", covariant=True)
_D = TypeVar("_D", covariant=True)

_BY_REPR = frozenset({type(None), bool, int, float, str, bytes, Decimal, UUID, timedelta})
_LONGEST_NAME = 200


class Memoized(Protocol[_P, _R, _D]):
    """A function whose results are cached."""

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R: ...

    def key(self, *args: _P.args, **kwargs: _P.kwargs) -> str:
        """Return the key under which the result for these arguments is kept."""

    def invalidate(self, *args: _P.args, **kwargs: _P.kwargs) -> _D:
        """Delete the result for these arguments, and void a load of it that is under way."""


def decorator(
    get_or_load: Callable[[str, Callable[[], Any], Duration | None], Any],
    delete: Callable[[str], Any],
    ttl: Duration | None,
    key: Callable[..., str] | None,
    *,
    awaits: bool,
) -> Callable[[Callable[..., Any]], Any]:
    if callable(ttl):
        raise TypeError("memoize needs its parentheses: @cache.memoize()")
    arguments.ttl(ttl)

    def decorate(function: Callable[..., Any]) -> Any:
        if inspect.iscoroutinefunction(function) and not awaits:
            raise TypeError("to memoize an async function, use a cache of tandemcache.aio")
        make_key = key or _key_function(function)

        def load(*args: Any, **kwargs: Any) -> Any:
            return get_or_load(make_key(*args, **kwargs), lambda: function(*args, **kwargs), ttl)

        async def load_async(*args: Any, **kwargs: Any) -> Any:
            return await load(*args, **kwargs)

        # A real function, so that it binds as a method and frameworks see whether it is async.
        wrapper: Any = wraps(function)(load_async if awaits else load)
        wrapper.key = make_key
        wrapper.invalidate = lambda *args, **kwargs: delete(make_key(*args, **kwargs))
        return wrapper

    return decorate


def _key_function(function: Callable[..., Any]) -> Callable[..., str]:
    name = f"{function.__module__}.{getattr(function, '__qualname__', '<lambda>')}"
    if name.endswith("<lambda>") or inspect.ismethod(function):
        raise TypeError("a lambda, a partial or a bound method has no name of its own; pass key=")
    signature = inspect.signature(function)

    def key(*args: Any, **kwargs: Any) -> str:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        text = name + _spell(dict(bound.arguments))
        digest = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
        return f"{name[-_LONGEST_NAME:]}:{digest}"

    return key


def _spell(value: Any) -> str:
    kind = type(value)
    if kind in _BY_REPR:
        return ascii(value)
    if kind in (date, datetime, time):
        return f"{kind.__name__}({value.isoformat()})"
    if isinstance(value, Enum):
        return f"{kind.__qualname__}({value.name})"
    if kind in (list, tuple):
        return f"{kind.__name__}({','.join(map(_spell, value))})"
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(_spell, value)))})"
    if kind is dict:
        return f"dict({','.join(sorted(map(_spell, value.items())))})"
    raise TypeError(
        f"no key can be made from a {kind.__name__}; give memoize a key= function of the arguments"
    )
