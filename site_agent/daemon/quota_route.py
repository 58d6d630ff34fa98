"""The HTTP route by which any program or proxy takes from a quota."""

import math
from collections import defaultdict
from typing import cast, get_args
from urllib.parse import parse_qsl

from aiohttp import web

from site_agent.core.decision import Decision, OnOutage, Terms
from site_agent.runtime.agent import Agent
from tallywire.errors import UsageError
from tallywire.labels import check_keys, label_value, split_pairs
from tallywire.messages import MAX_TOTAL
from tallywire.names import check_name
from tallywire.numerals import whole_number
from tallywire.series import series_key
from tallywire.windows import parse_window
from tallywire.wire.security import Right

_SINGLE = ("limit", "window", "timezone", "amount", "on_outage", "refuse_status")
_REPEATED = ("label", "header_label")
_FIELDS = ("allowed", "limit", "remaining", "retry_after", "reset_after", "guaranteed")


def add_quota_route(app: web.Application, agent: Agent) -> None:
    async def take(request: web.Request) -> web.Response:
        if agent.options.security.right_of(request.headers.get("Authorization")) < Right.WRITE:
            raise web.HTTPForbidden(text="taking from a quota needs the token for writing\n")
        try:
            query = _Query(request)
            terms = _terms(request, query)
            amount = query.number("amount", 1, 0, MAX_TOTAL)
            refuse_status = query.number("refuse_status", 429, 400, 599)
        except UsageError as error:
            return web.json_response({"error": str(error)}, status=400)
        decision = agent.gate.take_at_once(terms, amount) if amount else None
        if decision is None:
            decision = await agent.gate.take_async([terms], amount, agent.started)
        return web.json_response(
            {field: getattr(decision, field) for field in _FIELDS},
            status=200 if decision else refuse_status,
            headers=_headers(decision),
        )

    path = "/v1/quotas/{name:.+}/take"
    app.add_routes([web.get(path, take, allow_head=False), web.post(path, take)])


class _Query:
    """Strict, since a parameter that was misspelt or overridden would loosen a limit unnoticed."""

    def __init__(self, request: web.Request) -> None:
        if request.body_exists:
            raise UsageError("a body is not read; give the parameters in the query")
        self.values: dict[str, list[str]] = defaultdict(list)
        # Not aiohttp's parser, which makes one value of all that are not UTF-8.
        text = request.rel_url.raw_query_string
        for name, value in parse_qsl(text, keep_blank_values=True, errors="surrogateescape"):
            if name not in _SINGLE + _REPEATED:
                choices = ", ".join(_SINGLE + _REPEATED)
                raise UsageError(f"no parameter {name[:60]!r}; there are {choices}")
            if name in _SINGLE and name in self.values:
                raise UsageError(f"{name} is given twice; keep one")
            self.values[name].append(value)

    def text(self, name: str, default: str | None = None) -> str | None:
        return next(iter(self.values[name]), default)

    def number(self, name: str, default: int | None, least: int, most: int) -> int:
        text = self.text(name)
        try:
            number = default if text is None else whole_number(text)
        except UsageError as error:
            raise UsageError(f"{name}: {error}") from None
        if number is None or not least <= number <= most:
            fault = "is missing" if number is None else "is out of range"
            raise UsageError(f"{name} {fault}; give a whole number from {least} to {most}")
        return number


def _terms(request: web.Request, query: _Query) -> Terms:
    name = check_name(request.match_info["name"], "quota")
    window = parse_window(query.text("window"), query.text("timezone"))
    labels = split_pairs(query.values["label"], "label")
    for key, header in split_pairs(query.values["header_label"], "header_label").items():
        if key in labels:
            raise UsageError(f"both label and header_label give {key!r}; keep one")
        labels[key] = _header_value(request, header)
    check_keys(labels)
    values = {key: label_value(value) for key, value in labels.items()}
    on_outage = query.text("on_outage", "deny")
    if on_outage not in get_args(OnOutage):
        raise UsageError(f"on_outage is {str(on_outage)[:60]!r}; choose deny, local or allow")
    return Terms(
        series_key(name, window.id if window else "", values),
        query.number("limit", None, 0, MAX_TOTAL),
        cast(OnOutage, on_outage),
    )


def _header_value(request: web.Request, header: str) -> str:
    """Requests that lack the header share one quota, so leaving it out gains nothing."""
    if header.lower() in ("", "authorization"):
        raise UsageError("header_label needs a header, other than the one that carries the token")
    values = set(request.headers.getall(header, [""]))
    if len(values) > 1:
        # The application behind a proxy might believe another one than the one that was charged.
        raise UsageError(f"the header {header[:60]!r} has several values; send one")
    return values.pop()


def _headers(decision: Decision) -> dict[str, str]:
    headers = {
        "Cache-Control": "no-store",
        "X-RateLimit-Limit": str(decision.limit),
        "X-RateLimit-Remaining": str(decision.remaining),
    }
    if decision.reset_after is not None:
        headers["X-RateLimit-Reset"] = str(math.ceil(decision.reset_after))
    if not decision and decision.retry_after is not None:
        headers["Retry-After"] = str(max(math.ceil(decision.retry_after), 1))
    return headers
