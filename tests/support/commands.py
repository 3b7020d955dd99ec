"""The `tandemcache` command, run as a user runs it."""

import queue
import re
import subprocess
import sys
import threading
import time

TANDEMCACHE = (sys.executable, "-m", "tandemcache_cli")


class Running:
    """A command that keeps running, and its output as it comes, stderr included."""

    def __init__(self, processes, *command, **options):
        self.process = processes.spawn(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
        )
        self.output = ""  # up to the last line that was expected
        self._lines = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with self.process.stdout as output:
            for line in output:
                self._lines.put(line.decode())
        self._lines.put(None)

    def expect(self, pattern, timeout=60.0):
        """Read on until a line matches, and return the match."""
        deadline = time.monotonic() + timeout
        while True:
            try:
                line = self._lines.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                line = None
            assert line is not None, f"no line matches {pattern!r} in:\n{self.output}"
            self.output += line
            if match := re.search(pattern, line):
                return match


def dev_nodes(dev):
    """Wait until a running `tandemcache dev` is ready. Gives each node's URL and pid, by name."""
    dev.expect("is ready")
    listed = re.findall(r"^(\S+) +(http\S+) +pid (\d+)$", dev.output, re.MULTILINE)
    return {name: (url, int(pid)) for name, url, pid in listed}
