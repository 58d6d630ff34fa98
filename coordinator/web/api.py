"""The coordinator's HTTP routes."""

import asyncio
import difflib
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
from tallywire.names import check_name
from tallywire.numerals import whole_number
from tallywire.reading import json_fields, narrowed
from tallywire.serving.http import make_app
from tallywire.wire.security import Security

PAGE_OBJECTS = 500
_PARAMETERS = ("label", "window", "top", "history")


def _check_parameters(request: web.Request, taken: Sequence[str] = _PARAMETERS) -> None:
    """A misspelt one would give a wider sum unnoticed. Others pass, such as a cache's stamp."""
    for name in request.query:
        if name not in taken and difflib.get_close_matches(name[:20].lower(), _PARAMETERS, 1, 0.7):
            raise UsageError(f"no parameter {name[:60]!r}; there are {', '.join(taken)}")


def _choice(request: web.Request, name: str) -> Choice:
    labels = split_pairs(request.query.getall("label", []), "label")
    return choose(name, labels, request.query.get("window"))


def _count(request: web.Request, parameter: str) -> int | None:
    if parameter not in request.query:
        return None
    try:
        count = whole_number(request.query[parameter])
    except UsageError as error:
        raise UsageError(f"{parameter}: {error}") from None
    if count < 1:
        raise UsageError(f"{parameter} is {count}; ask for 1 or more")
    return count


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
            _check_parameters(request)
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
            _check_parameters(request)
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
            _check_parameters(request, ("label", "top"))
            name = request.match_info.get("name", "")
            name = name and check_name(name, "quota")
            labels, top = _choice(request, "any").labels, _count(request, "top")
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
