"""What the HTTP listeners of the coordinator and the sites have in common."""

import asyncio
import logging
import re
import zlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from tallywire.names import printable
from tallywire.serving.exposition import CONTENT_TYPE, Family, pieces
from tallywire.serving.rpc import cannot_listen
from tallywire.wire.address import Address
from tallywire.wire.security import Right, Security

log = logging.getLogger("tallywire.http")

# Longer than the usual time between two scrapes. aiohttp would keep a connection for an hour.
IDLE_SECONDS = 75.0

# One entry of Accept-Encoding that names gzip, with no weight or one above zero.
_GZIP = re.compile(r"\s*gzip\s*(;\s*q=[0.]*[1-9][0-9.]*\s*)?", re.IGNORECASE)

Scrape = Callable[[], Iterable[Family]]


def _gzipped(parts: Iterable[bytes]) -> Iterator[bytes]:
    """Part by part, so that no step takes long."""
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=16 + zlib.MAX_WBITS)
    yield from map(compressor.compress, parts)
    yield compressor.flush()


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
        try:
            response = await handler(request)
        except web.HTTPException:
            raise
        except Exception:
            # aiohttp's own log is silenced, so a 500 would leave no trace.
            log.exception("a fault while answering %s", printable(request.path[:200]))
            raise
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    async def metrics(request: web.Request) -> web.Response:
        body, headers = [], {"Content-Type": CONTENT_TYPE, "Vary": "Accept-Encoding"}
        async with one_scrape:
            page = pieces(scrape())
            if any(map(_GZIP.fullmatch, request.headers.get("Accept-Encoding", "").split(","))):
                page, headers["Content-Encoding"] = _gzipped(page), "gzip"
            for piece in page:
                body.append(piece)
                # Lets the streams go on. A thread would stall them with the interpreter's lock.
                await asyncio.sleep(0)
        return web.Response(body=b"".join(body), headers=headers)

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
