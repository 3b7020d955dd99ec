"""Other people's text, made safe for a terminal."""

import json
from collections.abc import Iterable, Sequence

import msgspec


def printable(text: str, keep: str = "") -> str:
    """Write control and invisible characters, other than those in `keep`, as JSON escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else _escape(c) for c in text)


def quoted(text: str) -> str:
    """The text itself where that is unambiguous, and otherwise its JSON string."""
    if text.isprintable() and text == text.strip() and text[:1] not in ("", '"', "("):
        return text
    return to_json(text)


def to_json(value: object, indent: int | None = None) -> str:
    """Bytes become base64."""
    text = json.dumps(msgspec.to_builtins(value, str_keys=True), ensure_ascii=False, indent=indent)
    return printable(text, keep="\n")


def _escape(character: str) -> str:
    return json.dumps(character)[1:-1]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, never cut or wrapped, so that a cell can be copied."""
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
