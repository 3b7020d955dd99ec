"""The fixtures that users' tests get."""

import os
import subprocess
import sys
import time

import pytest

import tandemcache
from tandemcache.testing import running_node
from tests.support.waiting import wait_until

USERS_TESTS = """
import pytest, tandemcache

@pytest.mark.parametrize("attempt", [1, 2])
def test_each_test_starts_empty(tandemcache_client, attempt):
    assert tandemcache_client.cache("c").incr("n") == 1
    with tandemcache.connect() as application:
        assert application.cache("c").get("n") == 1

@pytest.mark.parametrize("attempt", [1, 2])
def test_the_shared_cache_lasts(tandemcache_session_url, attempt):
    with tandemcache.connect(tandemcache_session_url) as client:
        assert client.cache("c").incr("n") == attempt
"""


def test_a_users_tests_get_a_running_cache(tmp_path):
    (tmp_path / "test_theirs.py").write_text(USERS_TESTS)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--disable-plugin-autoload", "-p", "tandemcache"],
        cwd=tmp_path,
        env={**os.environ, "TANDEMCACHE_MAX_MEMORY": "not meant for this node"},
        capture_output=True,
        text=True,
    )
    assert "4 passed" in result.stdout, result.stdout + result.stderr


def test_a_node_starts_without_waiting_for_anything_but_the_processor(figure):
    before, started = os.times(), time.monotonic()
    with running_node() as url, tandemcache.connect(url) as client:
        client.cache("c").set("k", 1)
        figure("seconds", time.monotonic() - started)
    # The processor's time, since the clock's also counts whatever else the machine is doing.
    used = sum(os.times()[2:4]) - sum(before[2:4])
    figure("processor seconds", used)
    assert used < 1.5


def test_a_node_that_cannot_start_says_why():
    with pytest.raises(tandemcache.Unavailable, match="max-memory"), running_node("--max-memory=x"):
        pass


def test_the_node_ends_when_the_tests_are_killed(processes, tmp_path):
    program = "import tandemcache.testing as t; n = t.running_node(); print(n.__enter__()); input()"
    tests = processes.spawn(
        [sys.executable, "-u", "-c", program],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    )
    with tests, tandemcache.Client(tests.stdout.readline().decode()) as client:
        assert len(client.status()["members"]) == 1
        tests.kill()
        with pytest.raises(tandemcache.Unavailable):
            wait_until(lambda: not client.status())
