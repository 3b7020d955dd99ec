"""Finds the examples in a page of the manual, and as a program runs them, in order."""

import ast
import asyncio
import re
import subprocess
import sys
import tempfile
import types
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

_NOT_RUN = re.compile(r"<!-- not run: \S.* -->")
_DEV_ADDRESS = re.compile(r"127\.0\.0\.1:740([0-3])\b")


@dataclass(frozen=True)
class Example:
    language: str
    line: int  # of its opening fence, from 1
    code: str


def examples(page):
    """The python and sh blocks, but for those under a line that says why they are not run."""
    text = page.read_text(encoding="utf-8")
    lines = ["", *text.split("\n")]
    return [
        Example(token.info.strip(), token.map[0] + 1, token.content)
        for token in MarkdownIt().parse(text)
        if token.type == "fence"
        and token.info.strip() in ("python", "sh")
        and not _NOT_RUN.fullmatch(lines[token.map[0]].strip())
    ]


def on_cluster(code, addresses):
    """Put these four addresses in place of those that `tandemcache dev` has by default."""
    return _DEV_ADDRESS.sub(lambda match: addresses[int(match[1])], code)


def _run(page, addresses):
    module = sys.modules["example"] = types.ModuleType("example")
    with asyncio.Runner() as runner, tempfile.NamedTemporaryFile() as variables:
        for example in examples(page):
            print(f"--- {page.name}:{example.line}", flush=True)
            code = on_cluster(example.code, addresses)
            if example.language == "sh":
                script = f'. "$0"; set -a\n{code}\nexport -p > "$0"'
                subprocess.run(["sh", "-ec", script, variables.name], check=True)
                continue
            padded = "\n" * example.line + code  # so that a traceback names the page's own line
            compiled = compile(padded, page, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            if awaited := eval(compiled, vars(module)):
                runner.run(awaited)
            sys.stdout.flush()


if __name__ == "__main__":
    _run(Path(sys.argv[1]), sys.argv[2:])
