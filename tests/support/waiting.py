"""Waiting for a state without guessing how long it takes."""

import time


def wait_until(condition, timeout=15.0, *, what=None, ignoring=(), interval=0.02):
    """Poll `condition` and return its first true result. Exceptions in `ignoring` mean not yet."""
    deadline = time.monotonic() + timeout
    while True:
        expired = time.monotonic() > deadline
        try:
            if last := condition():
                return last
        except ignoring as error:
            last = error
        if expired:
            code = getattr(condition, "__code__", None)
            what = what or (f"{code.co_filename}:{code.co_firstlineno}" if code else condition)
            raise AssertionError(f"waited {timeout:g} s for {what}; last result: {last!r}")
        time.sleep(interval)
