"""The coordinator's HTTP routes."""

import asyncio
import json
from collections.abc import Sequence
from typing import Any

from aiohttp import web

from coordinator.runtime.choice import Choice, choose
from coordinator.runtime.queries import Queries
from coordinator.web import metrics
from coordinator.web.page.routes import add_page
from tallywire.errors import TallywireError, UnknownCounterError, UsageError
from tallywire.labels import split_pairs
from tallywire.numerals import whole_number
from tallywire.reading import json_fields, narrowed
from tallywire.serving.http import make_app
from tallywire.wire.security import Security

PAGE_OBJECTS = 500


def _choice(request: web.Request, name: str) -> Choice:
    labels = split_pairs(request.query.getall("label", []), "label")
    return choose(name, labels, request.query.get("window"))


def _count(request: web.Request, parameter: str) -> int | None:
    try:
        return whole_number(request.query[parameter]) if parameter in request.query else None
    except UsageError as error:
        raise UsageError(f"{parameter}: {error}") from None


async def _list_of(values: Sequence[Any]) -> web.Response:
    pages = []
    for start in range(0, len(values), PAGE_OBJECTS):
        page = [json_fields(value) for value in values[start : start + PAGE_OBJECTS]]
        pages.append(json.dumps(page)[1:-1])
        await asyncio.sleep(0)
    return web.json_response(text=f"[{', '.join(pages)}]\n")


def _refusal(error: TallywireError) -> web.Response:
    status = {UnknownCounterError: 404, UsageError: 400}.get(type(error), 503)
    return web.json_response({"error": str(error)}, status=status)


def coordinator_app(queries: Queries, security: Security) -> web.Application:
    async def every_counter(request: web.Request) -> web.Response:
        try:
            if "history" in request.query:
                raise UsageError("a history is that of one counter; ask /v1/counters/NAME")
            _, labels, window = _choice(request, "any")
            readings = narrowed(
                await queries.readings.everything(), labels, window, _count(request, "top")
            )
        except TallywireError as error:
            return _refusal(error)
        return await _list_of(readings)

    async def one_counter(request: web.Request) -> web.Response:
        try:
            choice = _choice(request, request.match_info["name"])
            top, history = _count(request, "top"), _count(request, "history")
            if top is not None and history is not None:
                raise UsageError("top and history exclude each other; give one")
            if top is not None:
                return await _list_of(await queries.readings.top(choice, top))
            if history is not None:
                return await _list_of(await queries.readings.history(choice, history))
            reading = await queries.readings.get(choice)
        except TallywireError as error:
            return _refusal(error)
        return web.json_response(text=json.dumps(json_fields(reading)) + "\n")

    async def quotas(request: web.Request) -> web.Response:
        try:
            name = request.match_info.get("name", "")
            labels, top = _choice(request, name or "any").labels, _count(request, "top")
            if top is not None and top < 1:
                raise UsageError(f"cannot give the top {top}; ask for 1 or more")
            return await _list_of(await queries.readings.quotas(name, labels, top or 0))
        except TallywireError as error:
            return _refusal(error)

    app = make_app(security, lambda: metrics.scrape(queries), lambda: queries.fault)
    app.router.add_get("/v1/counters", every_counter)
    app.router.add_get("/v1/counters/", every_counter)
    app.router.add_get("/v1/counters/{name:.+}", one_counter)
    app.router.add_get("/v1/quotas", quotas)
    app.router.add_get("/v1/quotas/{name:.*}", quotas)
    add_page(app, queries)
    return app
