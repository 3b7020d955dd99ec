"""`get`, `set`, `delete`, `clear` and `watch`."""

import itertools
import json
import math
import re
import sys
from typing import Any, BinaryIO

import click

from tandemcache import limits
from tandemcache_cli.connection import Connection, connected
from tandemcache_cli.failures import Exit, Failure
from tandemcache_cli.options import DURATION, decode_text
from tandemcache_cli.terminal import printable, quoted, to_json

# JSON in UTF-16 can be several times as long as the value that it stands for.
_MAX_INPUT_BYTES = 4 * limits.MAX_VALUE_BYTES


class _Command(click.Command):
    """Takes -5 for a key or value, and yet a mistyped option for a mistake."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = {name for parameter in self.get_params(ctx) for name in parameter.opts}
        ctx.ignore_unknown_options = all(
            arg.partition("=")[0] in known or re.fullmatch(r"-[\d.][\d.eE+-]*|-", arg)
            for arg in itertools.takewhile("--".__ne__, args)
            if arg.startswith("-")
        )
        return super().parse_args(ctx, args)


@click.command("get", cls=_Command)
@click.argument("cache")
@click.argument("key")
@click.option("--json", "as_json", is_flag=True, help="Print value, version and TTL as JSON.")
@connected
def get(connection: Connection, cache: str, key: str, as_json: bool) -> None:
    """Print the value of KEY: text and bytes as they are, anything else as JSON.

    Exits with 1 if the key is absent.
    """
    limits.check_key(key)
    with connection.cache(cache) as entries:
        entry = entries.get_entry(key)
    if entry is None:
        raise Failure(f"{cache} has no key {quoted(key)}")
    value = entry.value
    if as_json:
        field = "value_base64" if isinstance(value, bytes) else "value"
        click.echo(to_json({field: value, "version": entry.version, "ttl": entry.ttl}))
    elif not isinstance(value, str | bytes):
        click.echo(to_json(value))
    elif sys.stdout.isatty():
        text = value if isinstance(value, str) else value.decode(errors="backslashreplace")
        click.echo(printable(text, keep="\n\t"))
    else:
        click.echo(value if isinstance(value, bytes) else f"{value}\n".encode(), nl=False)


@click.command("set", cls=_Command)
@click.argument("cache")
@click.argument("key")
@click.argument("value", required=False)
@click.option("--file", type=click.File("rb"), help="Take the value from a file; - is stdin.")
@click.option("--json", "as_json", is_flag=True, help="Store the object that the JSON stands for.")
@click.option("--text", "as_text", is_flag=True, help="Store a file or stdin as text, not bytes.")
@click.option("--ttl", type=DURATION, help="Let the entry expire, such as 90s or 1.5m.")
@click.option("--if-absent", is_flag=True, help="Only if the key is absent.")
@click.option("--if-version", type=click.IntRange(min=1), help="Only if it has this version.")
@connected
def set_(
    connection: Connection,
    cache: str,
    key: str,
    value: str | None,
    file: BinaryIO | None,
    as_json: bool,
    as_text: bool,
    ttl: float | None,
    if_absent: bool,
    if_version: int | None,
) -> None:
    """Store VALUE as text, or else the bytes of --file or stdin.

    Returns once no strong near cache has the old value. Exits with 1 if a condition fails.
    """
    for both, names in (
        (value is not None and file, "VALUE and --file"),
        (as_json and as_text, "--json and --text"),
        (if_absent and if_version, "--if-absent and --if-version"),
    ):
        if both:
            raise click.UsageError(f"{names} exclude each other")
    limits.check_key(key)
    stored: Any = value
    if value is None:
        stored = _read(file)
        if as_json or as_text:
            stored = decode_text(stored, "the value")
    if as_json:
        stored = _from_json(stored)
    with connection.cache(cache) as entries:
        if if_absent:
            if not entries.add(key, stored, ttl=ttl):
                raise Failure(f"{cache} has the key {quoted(key)} already")
        elif if_version:
            if not entries.replace(key, stored, version=if_version, ttl=ttl):
                raise Failure(f"{cache} has no key {quoted(key)} with version {if_version}")
        else:
            entries.set(key, stored, ttl=ttl)


@click.command("delete", cls=_Command)
@click.argument("cache")
@click.argument("keys", metavar="KEY...", nargs=-1, required=True)
@connected
def delete(connection: Connection, cache: str, keys: tuple[str, ...]) -> None:
    """Delete each KEY, and print how many of them existed."""
    with connection.cache(cache) as entries:
        click.echo(entries.delete_many(keys))


@click.command("clear")
@click.argument("cache")
@click.option("--destroy", is_flag=True, help="Also end its subscriptions and drop its metrics.")
@connected
def clear(connection: Connection, cache: str, destroy: bool) -> None:
    """Delete every key of CACHE, in all regions."""
    with connection.cache(cache) as entries:
        if destroy:
            entries.destroy()
        else:
            entries.clear()


@click.command("watch", cls=_Command)
@click.argument("cache")
@click.argument("key", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--count", type=click.IntRange(min=1), help="Exit after this many events.")
@connected
def watch(
    connection: Connection, cache: str, key: str | None, as_json: bool, count: int | None
) -> None:
    """Print the sequence number and key of each change in CACHE, or of those to KEY.

    (all) in place of a key means a clear, or that events were missed.
    """
    with connection.cache(cache) as entries, entries.watch() as events:
        click.echo(f"Watching {cache}. Ctrl-C stops.", err=True)
        wanted = (event for event in events if key is None or event.key in (key, None))
        try:
            for event in itertools.islice(wanted, count):
                if as_json:
                    click.echo(to_json({"sequence": event.sequence, "key": event.key}))
                else:
                    name = "(all)" if event.key is None else quoted(event.key)
                    click.echo(f"{event.sequence} {name}")
        except KeyboardInterrupt:
            sys.exit(Exit.INTERRUPTED)


def _read(file: BinaryIO | None) -> bytes:
    if file is None and sys.stdin.isatty():
        raise click.UsageError("give a VALUE, --file, or a pipe to read from")
    data = (file or sys.stdin.buffer).read(_MAX_INPUT_BYTES + 1)
    if len(data) > _MAX_INPUT_BYTES:
        raise Failure("a value is at most 8 MiB", Exit.USAGE)
    return data


def _from_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(members := dict(pairs)) < len(pairs):
            raise ValueError("an object has the same name twice")
        return members

    def finite(number: str) -> float:
        if not math.isfinite(value := float(number)):
            raise ValueError(f"{number[:40]} is no finite number")
        return value

    try:
        return json.loads(text, object_pairs_hook=unique, parse_float=finite, parse_constant=finite)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the value is not valid JSON: {error}") from None
