"""The table of routes."""

import asyncio
from collections.abc import Callable
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from tandemcache_node.server.credentials import Credentials
from tandemcache_node.server.driver import Driver
from tandemcache_node.server.http.bodies import Bodies, expect_later
from tandemcache_node.server.http.connection import Connection
from tandemcache_node.server.http.entries import Entries
from tandemcache_node.server.http.events import EventStream
from tandemcache_node.server.http.gateway import Gateway
from tandemcache_node.server.http.guard import Guard, disarm, token_of
from tandemcache_node.server.http.inputs import cache_of
from tandemcache_node.server.http.problems import explain
from tandemcache_node.server.http.reports import Reports
from tandemcache_node.server.http.transactions import Transactions
from tandemcache_node.server.http.upgrade import open_session
from tandemcache_node.server.listener import Seat
from tandemcache_node.server.options import Options
from tandemcache_node.server.sessions import Sessions

_CACHE = "/v1/caches/{cache:[^/]+}"
_KEY = _CACHE + r"/keys/{key:[\s\S]*}"
_TRANSACTION = r"/v1/transactions/{xid:[\s\S]+}"

Routes = list[tuple[str, str, Handler]]


class Site:
    """The routes of one port."""

    _server: web.Server

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.streams: dict[EventStream, bytes] = {}  # each with its token
        self._busy = 0
        self._finishing = False

    async def start(self, routes: Routes, *middlewares: Middleware) -> None:
        app = web.Application(middlewares=[self._admit, explain, *middlewares])
        app.on_response_prepare.append(disarm)
        app.add_routes(
            web.route(method, path, handler, expect_handler=expect_later)
            for method, path, handler in routes
        )
        runner = web.AppRunner(app, handler_cancellation=True)
        await runner.setup()
        assert runner.server is not None
        self._server = runner.server

    def connection(self, seat: Seat) -> Connection:
        return Connection(self._server, seat)

    def revoke(self, valid: Callable[[bytes], bool]) -> None:
        for stream, token in self.streams.items():
            if not valid(token):
                stream.close()

    async def finish(self) -> None:
        """End the event streams, and wait for the requests that have begun."""
        self._finishing = True
        for stream in self.streams:
            stream.close()
        while self._busy:
            await asyncio.sleep(0.01)

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        Connection.of(request).request_began()
        self._busy += 1
        try:
            await self._driver.turn()
            response = await handler(request)
        finally:
            self._busy -= 1
        if self._finishing:
            response.force_close()
        return response


async def client_site(
    sessions: Sessions, options: Options, credentials: Credentials, url: str
) -> Site:
    driver = sessions.driver
    site = Site(driver)
    gateway, bodies = Gateway(driver), Bodies(options.max_memory)
    entries, transactions = Entries(gateway, bodies), Transactions(gateway, bodies)
    reports = Reports(driver.node)

    async def events(request: web.Request) -> web.StreamResponse:
        stream = EventStream(driver, cache_of(request), Connection.of(request).seat.peer)
        site.streams[stream] = token_of(request)
        try:
            return await stream.serve(request)
        finally:
            del site.streams[stream]

    routes: Routes = [
        ("GET", _KEY, entries.get),
        ("PUT", _KEY, entries.put),
        ("DELETE", _KEY, entries.delete),
        ("POST", f"{_CACHE}/clear", entries.clear),
        ("GET", f"{_CACHE}/events", events),
        ("DELETE", _CACHE, entries.destroy),
        ("GET", "/v1/transactions", reports.transactions),
        ("POST", f"{_TRANSACTION}/prepare", transactions.prepare),
        ("POST", f"{_TRANSACTION}/commit", transactions.commit),
        ("POST", f"{_TRANSACTION}/rollback", transactions.rollback),
        ("POST", f"{_TRANSACTION}/forget", transactions.forget),
        ("GET", "/v1/subscriptions", reports.subscriptions),
        ("GET", "/v1/status", reports.status),
        ("GET", "/v1/session", partial(open_session, sessions)),
        ("GET", "/openapi.json", reports.openapi),
        *_probes(reports),
    ]
    await site.start(routes, Guard(options, credentials, url).check)
    return site


async def metrics_site(driver: Driver) -> Site:
    site = Site(driver)
    await site.start(_probes(Reports(driver.node)))
    return site


def _probes(reports: Reports) -> Routes:
    return [
        ("GET", "/healthz", reports.health),
        ("GET", "/readyz", reports.readiness),
        ("GET", "/metrics", reports.metrics),
    ]
