"""Logs of one line an event, in text or JSON, on standard error."""

import json
import logging
import os
import sys
import time
import traceback
from datetime import UTC, datetime


def configure(style: str, level: str, node: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines(style == "json", node))
    # Libraries stay at warnings whatever the level: their debug lines quote requests.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("tandemcache_node").setLevel(level.upper())
    logging.captureWarnings(True)


class _Lines(logging.Formatter):
    def __init__(self, as_json: bool, node: str) -> None:
        super().__init__()
        self._as_json = as_json
        self._node = node

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "node": self._node,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and record.exc_info[1]:
            fields["exception"] = _describe(record.exc_info[1])
        if self._as_json:
            return json.dumps(fields)
        line = "{time} {level:<7} {node} {message}".format(**fields)
        if "exception" in fields:
            line += f": {fields['exception']}"
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def _describe(error: BaseException) -> str:
    """Give the type and the stack, but not the text, which may quote a key or a value."""
    stack = [
        f"{os.path.basename(frame.f_code.co_filename)}:{line} {frame.f_code.co_name}"
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    return f"{type(error).__name__} at {' < '.join(reversed(stack))}"


class Sparing:
    """Logs each kind of complaint at most once in a while, so that nobody can fill the log."""

    def __init__(self, log: logging.Logger, interval: float = 10.0) -> None:
        self._log = log
        self._interval = interval
        self._quiet_until: dict[str, float] = {}

    def warning(self, template: str, *arguments: object) -> None:
        now = time.monotonic()
        if now >= self._quiet_until.get(template, 0.0):
            self._quiet_until[template] = now + self._interval
            self._log.warning(template, *arguments)
