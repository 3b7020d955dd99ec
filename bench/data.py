"""The keys and values that all contenders get."""

from collections.abc import Callable, Iterable
from random import Random

VALUE = Random(0).randbytes(100)
BATCH = 2000


def key(number: int) -> str:
    return f"key:{number:07}"


def keys(count: int) -> list[str]:
    return [key(number) for number in range(count)]


def scattered_keys(among: int, count: int = 50_000) -> list[str]:
    return [key(number) for number in Random(0).choices(range(among), k=count)]


def fill(set_many: Callable[[dict[str, bytes]], object], count: int) -> None:
    """Store `VALUE` under the first `count` keys."""
    for first in range(0, count, BATCH):
        set_many(entries(map(key, range(first, min(count, first + BATCH)))))


def entries(names: Iterable[str]) -> dict[str, bytes]:
    return dict.fromkeys(names, VALUE)
