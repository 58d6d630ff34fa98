"""The coordinator's HTTP routes."""

import json

from aiohttp import web

from coordinator.runtime.queries import Queries
from coordinator.web import metrics
from coordinator.web.page.routes import add_page
from tallywire.errors import UnknownCounterError, UsageError
from tallywire.reading import reading_fields
from tallywire.serving.http import make_app
from tallywire.wire.security import Security


def coordinator_app(queries: Queries, security: Security) -> web.Application:
    async def every_counter(request: web.Request) -> web.Response:
        objects = [
            json.dumps(reading_fields(reading))
            async for page in queries.pages()
            for reading in page
        ]
        return web.json_response(text=f"[{', '.join(objects)}]\n")

    async def one_counter(request: web.Request) -> web.Response:
        try:
            reading = await queries.get(request.match_info["name"])
        except (UnknownCounterError, UsageError) as error:
            status = 404 if isinstance(error, UnknownCounterError) else 400
            return web.json_response({"error": str(error)}, status=status)
        return web.json_response(text=json.dumps(reading_fields(reading)) + "\n")

    app = make_app(security, lambda: metrics.scrape(queries), lambda: queries.fault)
    app.router.add_get("/v1/counters", every_counter)
    app.router.add_get("/v1/counters/", every_counter)
    app.router.add_get("/v1/counters/{name:.+}", one_counter)
    add_page(app, queries)
    return app
