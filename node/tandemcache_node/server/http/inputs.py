"""The parts of a request's URL and headers, as people and their tools write them."""

import re
from urllib.parse import unquote_to_bytes

from aiohttp import web

from tandemcache import limits
from tandemcache_node.units import parse_duration

ANY = "*"
_VERSION = re.compile(r'(W/)?(")?([0-9]{1,19})(?(2)")')


def cache_of(request: web.Request) -> str:
    name = _decode(_segments(request)[3], "a cache name")
    limits.check_cache_name(name)
    return name


def key_of(request: web.Request) -> str:
    """Everything after `/keys/`, so a slash in a key may be encoded or not."""
    key = _decode("/".join(_segments(request)[5:]), "a key")
    limits.check_key(key)
    return key


def xid_of(request: web.Request) -> str:
    xid = _decode("/".join(_segments(request)[3:-1]), "an XID")
    limits.check_xid(xid)
    return xid


def ttl_of(request: web.Request) -> float:
    """Refuse other parameters: a misspelt `ttl` would store an entry that never expires."""
    query = request.query
    if set(query) - {"ttl"} or len(query) > 1:
        raise ValueError("the only parameter is ttl, once; in a key, write a question mark as %3F")
    return parse_ttl(query.get("ttl"))


def parse_ttl(ttl: str | float | None) -> float:
    if ttl is None:
        return 0.0
    seconds = parse_seconds(ttl, "ttl")
    limits.check_ttl(seconds)
    return seconds


def parse_seconds(duration: str | float, name: str) -> float:
    try:
        return parse_duration(duration) if isinstance(duration, str) else duration
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def parse_version(tag: str, *, weak: bool = False) -> int | None:
    """The version in an entity tag, with or without its quotes. `None`: it is none of ours."""
    parts = _VERSION.fullmatch(tag.strip())
    if parts is None or (parts[1] and not weak) or int(parts[3]) > limits.MAX_INTEGER:
        return None
    return int(parts[3])


def etag(version: int) -> str:
    return f'"{version}"'


class Conditions:
    """`If-Match` and `If-None-Match`. Each is `None`, `ANY` or a set of versions."""

    def __init__(self, request: web.Request) -> None:
        self.match = _versions(request, "If-Match", weak=False)
        self.none_match = _versions(request, "If-None-Match", weak=True)

    def matched(self, version: int) -> bool:
        return self.match is None or _among(version, self.match)

    def excluded(self, version: int) -> bool:
        return self.none_match is not None and _among(version, self.none_match)


def _among(version: int, versions: set[int] | str) -> bool:
    return version != 0 and (isinstance(versions, str) or version in versions)


def _versions(request: web.Request, header: str, weak: bool) -> set[int] | str | None:
    if header not in request.headers:
        return None
    tags = [tag.strip() for tag in ",".join(request.headers.getall(header)).split(",")]
    if ANY in tags:
        return ANY
    return {version for tag in tags if (version := parse_version(tag, weak=weak))}


def _segments(request: web.Request) -> list[str]:
    # The router's own decoding lets bytes that are not UTF-8 through as percent signs.
    return request.rel_url.raw_path.split("/")


def _decode(segment: str, what: str) -> str:
    try:
        return unquote_to_bytes(segment.encode(errors="surrogateescape")).decode()
    except UnicodeError:
        raise ValueError(f"{what} in a URL is percent-encoded UTF-8, and this one is not") from None
