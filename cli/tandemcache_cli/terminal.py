"""Other people's text, made safe for a terminal."""

import json


def printable(text: str, keep: str = "") -> str:
    """Write control and invisible characters, other than those in `keep`, as JSON escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else _escape(c) for c in text)


def quoted(text: str) -> str:
    """The text itself where that is unambiguous, and otherwise its JSON string."""
    if text.isprintable() and text == text.strip() and text[:1] not in ("", '"', "("):
        return text
    return printable(json.dumps(text, ensure_ascii=False))


def _escape(character: str) -> str:
    return json.dumps(character)[1:-1]
