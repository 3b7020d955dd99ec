"""Django under gunicorn and the asyncio client under uvicorn, each with several workers."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from tandemcache import PickleCodec
from tests.support.waiting import wait_until


class Browser:
    def __init__(self, port):
        self.port = port
        self._opener = build_opener(ProxyHandler({}), HTTPCookieProcessor())

    def get(self, path):
        with self._opener.open(f"http://127.0.0.1:{self.port}/{path}", timeout=60) as response:
            return json.load(response)

    def from_both_workers(self, path, check):
        """Ask until each worker has had hits, checking every answer."""
        answers = []

        def both():
            with ThreadPoolExecutor(4) as pool:
                answers.extend(pool.map(self.get, [path] * 8))
            assert all(map(check, answers)), answers
            return len({answer["pid"] for answer in answers if answer["hits"]}) == 2

        wait_until(both, 60)
        return answers


@pytest.fixture
def serve(cluster, cache_name, processes, tmp_path):
    @contextmanager
    def serve(*command):
        log = tmp_path / "log"
        with socket.create_server(("127.0.0.1", 0)) as listener, log.open("wb") as output:
            server = processes.spawn(
                [sys.executable, *(part.format(fd=listener.fileno()) for part in command)],
                cwd=Path(__file__).parent / "apps",
                env={**os.environ, "TANDEMCACHE_URL": cluster.url, "SHOP_CACHE": cache_name},
                pass_fds=[listener.fileno()],
                stdout=output,
                stderr=subprocess.STDOUT,
            )
            try:
                yield Browser(listener.getsockname()[1])
                server.terminate()
                server.wait(25)  # gunicorn would kill a worker that hangs only after 30 s
            finally:
                print(log.read_text())
        assert "Traceback" not in log.read_text()

    return serve


PATCH_FIRST = (
    "from gevent import monkey; monkey.patch_all(); import gunicorn.app.wsgiapp as g; g.run()"
)


@pytest.mark.parametrize(
    "start",
    [
        pytest.param(["-m", "gunicorn"], id="sync"),
        pytest.param(["-m", "gunicorn", "--threads=4"], id="threads"),
        pytest.param(["-m", "gunicorn", "-k", "gevent"], id="gevent"),
        pytest.param(["-c", PATCH_FIRST, "-k", "gevent"], id="gevent-patched-before-the-fork"),
    ],
)
def test_sessions_and_pages_are_shared_by_preloaded_gunicorn_workers(
    serve, start, cluster, connect, cache_name
):
    outside = connect(cluster.urls("west")).cache(cache_name, codec=PickleCodec())
    flags = ["--preload", "--workers=2", "--bind=fd://{fd}", "--no-control-socket"]
    with serve(*start, *flags, "shop:application") as browser:
        clients = set()
        for price in 10, 11, 12:
            outside.set(":1:price", price)
            answers = browser.from_both_workers("price", lambda a, p=price: a["price"] == p)
            clients |= {(answer["pid"], answer["client"]) for answer in answers}
        assert len(clients) == len({client for _, client in clients}) == 2

        def visitor(_):
            own = Browser(browser.port)
            visits = [own.get("visit") for _ in range(20)]
            assert [visit["visits"] for visit in visits] == list(range(1, 21))
            return len({visit["pid"] for visit in visits})

        with ThreadPoolExecutor(4) as pool:
            wait_until(lambda: 2 in list(pool.map(visitor, range(4))), 60)
            first = browser.get("page")
            assert list(pool.map(browser.get, ["page"] * 20)) == [first] * 20
        outside.clear()
        assert browser.get("page") != first


def test_the_asyncio_client_serves_uvicorn_workers(serve):
    with serve("-m", "uvicorn", "--workers=2", "--fd={fd}", "counter:application") as browser:
        for total in 40, 80:
            with ThreadPoolExecutor(8) as pool:
                sums = sorted(answer["n"] for answer in pool.map(browser.get, ["incr"] * 40))
            assert sums == list(range(total - 39, total + 1))
            browser.from_both_workers("get", lambda answer, total=total: answer["n"] == total)
