"""Serves the page. Only `/` is public: all under `/page/` may change in any release."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from importlib import resources
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from coordinator.runtime.queries import Queries
from coordinator.web.page.state import PageState, Question
from tallywire.errors import TallywireError

SAMPLE_SECONDS = 0.2

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # The browser itself then refuses other origins, and any text that is assigned as markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
}


def add_page(app: web.Application, queries: Queries) -> None:
    state = PageState(queries)

    async def describe(request: web.Request) -> web.Response:
        query = request.query
        try:
            since_ms = int(query.get("since_ms", 0))
        except ValueError:
            raise web.HTTPBadRequest(text="since_ms must be a whole number\n") from None
        question = Question(
            name=query.get("counter", ""),
            labels=query.getall("label", []),
            window=query.get("window", ""),
            is_wanted=bool(query.get("counter")) and "by_default" not in query,
            search=query.get("search", ""),
            trace_id=query.get("trace_id", ""),
            since_ms=since_ms,
        )
        try:
            described = await state.describe(question)
        except TallywireError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
        return web.json_response(described, headers=_HEADERS)

    async def keep_sampling() -> None:
        while True:
            await asyncio.sleep(SAMPLE_SECONDS)
            await state.sample()

    async def sampling(app: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(keep_sampling())
        yield
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    app.cleanup_ctx.append(sampling)
    app.router.add_get("/page/state", describe)
    for file in (resources.files("coordinator.web.page") / "static").iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            app.router.add_get(path, _constant(file.read_bytes(), content_type))


def _constant(body: bytes, content_type: str) -> Handler:
    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return serve
