"""The options with which a command reaches a cluster."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeVar

import click
import msgspec

import tandemcache
from tandemcache import limits, rest
from tandemcache.settings import Settings
from tandemcache_cli.failures import Exit, Failure
from tandemcache_cli.options import DURATION, decode_text

T = TypeVar("T")

_MAX_TOKEN_FILE_BYTES = 1 << 16


@dataclasses.dataclass(frozen=True)
class Connection:
    settings: Settings

    def client(self) -> tandemcache.Client:
        given = self.settings
        return tandemcache.connect(
            given.urls, token=given.token, ca=given.ca, timeout=given.timeout
        )

    @contextmanager
    def cache(self, name: str) -> Iterator[tandemcache.Cache]:
        limits.check_cache_name(name)
        with self.client() as client:
            yield client.cache(name, near="off")

    def fetch(self, path: str) -> Any:
        """The JSON at `path`, from the first node that gives it."""
        return rest.fetch(self.settings, self.settings.urls, path)

    def fetch_from(self, url: str, path: str, timeout: float) -> Any:
        """The same from a URL that the cluster named."""
        if not url.startswith("https:") and any(u.startswith("https:") for u in self.settings.urls):
            raise tandemcache.Unavailable(f"{url} would get the token in plain text")
        return rest.fetch(dataclasses.replace(self.settings, timeout=timeout), [url], path)


def parse_answer(answer: Any, kind: type[T]) -> T:
    try:
        return msgspec.convert(answer, kind)
    except msgspec.ValidationError as error:
        raise tandemcache.Unavailable(
            f"that is no node's answer ({error}); check the URL"
        ) from None


def connected(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that make a `Connection`, and that as its first argument."""

    @click.option("--url", help="Nodes to try in order.  [default: $TANDEMCACHE_URL, or dev's]")
    @click.option("--token-file", type=click.File("rb"), help="[default: $TANDEMCACHE_TOKEN]")
    @click.option("--ca", metavar="FILE", help="The cluster's CA.  [default: $TANDEMCACHE_CA]")
    @click.option(
        "--timeout", type=DURATION, default="10s", show_default=True, help="Of each call."
    )
    @functools.wraps(command)
    def run(
        url: str | None, token_file: BinaryIO | None, ca: str | None, timeout: float, **given: Any
    ) -> None:
        try:
            token = None
            if token_file:
                token = decode_text(token_file.read(_MAX_TOKEN_FILE_BYTES), "the token file")
            command(Connection(Settings.resolve(url, token, ca, timeout)), **given)
        except ValueError as error:
            raise Failure(str(error), Exit.USAGE) from None

    return run
