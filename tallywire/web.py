"""What the HTTP listeners of the coordinator and the sites have in common."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from tallywire.wire.address import Address
from tallywire.wire.security import Right, Security
from tallywire.wire.serving import cannot_listen
from tallywire.wire.traffic import Cost

# Longer than the usual time between two scrapes. aiohttp would keep a connection for an hour.
IDLE_SECONDS = 75.0
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Takes a copy of the state at once, and returns what turns that copy into metrics.
Scrape = Callable[[], Iterable[Metric]]


class _Families(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def traffic_metrics(prefix: str, costs: dict[tuple[str, str], Cost]) -> Iterator[Metric]:
    descriptions = {
        "messages": "Messages between sites and the coordinator.",
        "message_bits": "Their size as a type tag and Elias-gamma numbers.",
        "message_bytes": "Their size as protobuf.",
    }
    for index, (name, text) in enumerate(descriptions.items()):
        family = CounterMetricFamily(f"{prefix}_{name}", text, labels=["direction", "type"])
        for labels, cost in costs.items():
            family.add_metric(labels, cost[index])
        yield family


def make_app(
    security: Security, scrape: Scrape, fault: Callable[[], str | None]
) -> web.Application:
    """Serves /metrics and /healthz, and guards every other route that is added later."""
    one_scrape = asyncio.Lock()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.handler is not healthz:
            if security.checks_certificates and not request.get_extra_info("peercert"):
                raise web.HTTPForbidden(text="a client certificate is needed\n")
            if security.right_of(request.headers.get("Authorization")) < Right.READ:
                raise web.HTTPUnauthorized(
                    headers={"WWW-Authenticate": 'Basic realm="tallywire"'},
                    text="give a valid token, as a bearer or as the Basic password\n",
                )
        response = await handler(request)
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    async def metrics(request: web.Request) -> web.Response:
        # Rendering many counters is slow, so it stays off the loop that serves the streams.
        async with one_scrape:
            body = await asyncio.to_thread(generate_latest, _Families(scrape()))
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def healthz(request: web.Request) -> web.Response:
        # Open to all, so the details stay in the log.
        if problem := fault():
            return web.Response(status=503, text=problem + "\n")
        return web.Response(text="ok\n")

    app = web.Application(middlewares=[guard], client_max_size=4096)
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", healthz)])
    return app


@asynccontextmanager
async def serve_http(
    app: web.Application, address: Address, security: Security
) -> AsyncIterator[str]:
    """Listens until the block ends, and gives the base URL."""
    security.check_listener(address)
    # aiohttp logs a malformed request with its headers, and so with any token in them.
    silent = logging.Logger("tallywire.http", logging.CRITICAL)
    runner = web.AppRunner(
        app, access_log=None, logger=silent, shutdown_timeout=0.5, keepalive_timeout=IDLE_SECONDS
    )
    await runner.setup()
    try:
        context = security.ssl_context() if security.tls_cert else None
        try:
            await web.TCPSite(runner, address.host, address.port, ssl_context=context).start()
        except OSError as error:
            raise cannot_listen(address, error) from None
        bound = Address(address.host, runner.addresses[0][1])
        security.warn_if_overheard(bound)
        yield f"{'https' if context else 'http'}://{bound}"
    finally:
        await runner.cleanup()
