"""Counts the requests of all workers: uvicorn --workers 4 examples.asgi_app:app"""

import asyncio
import os

from tallywire import Site

site = Site.from_env()
requests = site.counter("requests")


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        # uvicorn ends by raising SIGTERM again, which skips Python's exit handlers.
        await asyncio.to_thread(site.close)
        await send({"type": "lifespan.shutdown.complete"})
    elif scope["type"] == "http":
        requests.inc()
        body = f"Hello from process {os.getpid()}\n".encode()
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": body})
