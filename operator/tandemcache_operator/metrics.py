"""The operator's own metrics and probes."""

from collections.abc import Callable
from datetime import datetime

from aiohttp import web
from prometheus_client import Counter, Gauge, Histogram
from prometheus_client.aiohttp import make_aiohttp_handler

from tandemcache_operator.spec import Object

_PREFIX = "tandemcache_operator"
_CLUSTER = ("cluster_namespace", "cache_cluster")

PASSES = Counter(f"{_PREFIX}_reconciles", "Passes over a cluster, by how they ended", ["result"])
PASS_SECONDS = Histogram(f"{_PREFIX}_reconcile_seconds", "How long a pass took")
STEPS = Counter(f"{_PREFIX}_steps", "Steps taken to roll or scale a cluster", ["reason"])
_CONDITIONS = Gauge(
    f"{_PREFIX}_cluster_condition", "Whether a cluster's condition holds", [*_CLUSTER, "condition"]
)
_EXPIRY = Gauge(
    f"{_PREFIX}_certificate_expiry_timestamp_seconds",
    "When the pods' certificate expires",
    _CLUSTER,
)


def record(namespace: str, name: str, status: Object, expiry: datetime | None) -> None:
    for condition in status["conditions"]:
        _CONDITIONS.labels(namespace, name, condition["type"]).set(condition["status"] == "True")
    if expiry:
        _EXPIRY.labels(namespace, name).set(expiry.timestamp())


def forget(namespace: str, name: str) -> None:
    for gauge in (_CONDITIONS, _EXPIRY):
        gauge.remove_by_labels(dict(zip(_CLUSTER, (namespace, name), strict=True)))


async def serve(port: int, started: Callable[[], bool]) -> web.AppRunner:
    """Neither probe asks the API server, since no restart would bring it back."""

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        return await alive(request) if started() else web.Response(status=503, text="starting\n")

    app = web.Application()
    app.router.add_get("/healthz", alive)
    app.router.add_get("/readyz", ready)
    app.router.add_get("/metrics", make_aiohttp_handler())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    await web.TCPSite(runner, port=port).start()
    return runner
