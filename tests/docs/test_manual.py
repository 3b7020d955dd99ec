import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.docs import examples
from tests.support.remote import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def run_page(processes, tmp_path):
    """Runs a page's examples in an empty directory. Gives the exit code and the output."""

    def run(page, cluster):
        env = os.environ | {
            "TANDEMCACHE_URL": cluster.url,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "127.0.0.1",
        }
        addresses = [f"{node.host}:{node.port}" for node in cluster.nodes]
        directory, log = tmp_path / "empty", tmp_path / "output"
        directory.mkdir(exist_ok=True)
        with log.open("wb") as output:
            command = [sys.executable, "-P", examples.__file__, page, *addresses]
            child = processes.spawn(command, cwd=directory, env=env, stdout=output, stderr=output)
        try:
            code = child.wait(90)
        except subprocess.TimeoutExpired:
            code = "still running after 90 s"
        return code, log.read_text(errors="replace")

    return run


@pytest.mark.parametrize("page", list(filter(examples.examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, make_cluster, run_page):
    code, output = run_page(page, make_cluster())
    assert code == 0, output


@pytest.mark.parametrize(
    ("ending", "passes"),
    [
        ("```python\nassert number == 1\n```", True),
        ("```python\nimport asyncio\nawait asyncio.sleep(0)\nassert number == 2\n```", False),
        ('```sh\ntest "$word" = one\n```', True),
        ("- in a list:\n\n  ```sh\n  false\n  true\n  ```", False),
        ("<!-- not run: it fails -->\n```sh\nfalse\n```", True),
        ("<!-- not run:  -->\n```sh\nfalse\n```", False),
    ],
)
def test_a_page_passes_only_if_each_example_does(cluster, run_page, tmp_path, ending, passes):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nnumber = 1\n```\n\n```sh\nword=one\n```\n\n{ending}\n")
    code, output = run_page(page, cluster)
    assert (code == 0) == passes, output


def anchors(page):
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    titles = (tokens[n + 1].content for n, t in enumerate(tokens) if t.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_repository_lead_somewhere(page):
    broken = []
    for token in MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8")):
        for link in (urlsplit(t.attrs["href"]) for t in token.children or () if "href" in t.attrs):
            target = page.parent / unquote(link.path) if link.path else page
            if not link.scheme and (
                not target.exists()
                or (
                    link.fragment
                    and target.suffix == ".md"
                    and link.fragment not in anchors(target)
                )
            ):
                broken.append(link.geturl())
    assert not broken
