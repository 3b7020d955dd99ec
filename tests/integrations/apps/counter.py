"""An ASGI application whose client is made on import, before there is an event loop."""

import json
import os

import tandemcache

client = tandemcache.aio.Client()
cache = client.cache(os.environ["SHOP_CACHE"])


async def application(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        await client
        await send({"type": "lifespan.startup.complete"})
        await receive()
        await client.close()
        await send({"type": "lifespan.shutdown.complete"})
        return
    number = await (cache.incr("n") if scope["path"] == "/incr" else cache.get("n"))
    body = json.dumps({"n": number, "pid": os.getpid(), "hits": cache.stats().hits})
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": body.encode()})
