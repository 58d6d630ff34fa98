"""Puts the coordinator's parts together, and runs them until it is told to stop."""

import contextlib
import functools
import gc
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import uvloop

from coordinator.core.limits import Limits
from coordinator.rpc.server import serve_grpc
from coordinator.runtime.loop import Runtime
from coordinator.runtime.queries import Queries
from coordinator.runtime.site_stream import SiteStream
from coordinator.storage.contract import Store
from coordinator.storage.memory import MemoryStore
from coordinator.storage.sqlite import SqliteStore
from coordinator.web.api import coordinator_app
from tallywire.process import stop_on_signals
from tallywire.protocols.registry import warning_for
from tallywire.protocols.settings import Settings
from tallywire.serving.http import serve_http
from tallywire.serving.rpc import require_certificate_for_ca
from tallywire.wire.address import Address
from tallywire.wire.security import Security

log = logging.getLogger("tallywire.coordinator")

GC_THRESHOLD = 20_000


@dataclass(frozen=True)
class Options:
    listen: Address
    http: Address
    settings: Settings
    security: Security = field(default_factory=Security)
    limits: Limits = field(default_factory=Limits)
    state_dir: str | None = None
    lab: bool = False


def run(options: Options, on_ready: Callable[[Address, str], None] | None = None) -> None:
    """Serves until SIGTERM or SIGINT. `on_ready` is given the gRPC address and the HTTP URL."""
    require_certificate_for_ca(options.security)
    options.security.check_listener(options.listen)
    options.security.check_listener(options.http)
    # A collection keeps a few objects alive for each site. With the default threshold, the garbage
    # collector would walk them again and again, and then every account.
    gc.set_threshold(GC_THRESHOLD)
    uvloop.run(_serve(options, on_ready))


async def _serve(options: Options, on_ready: Callable[[Address, str], None] | None) -> None:
    stop, security = stop_on_signals(), options.security
    async with contextlib.AsyncExitStack() as stack:
        store = _open_store(options)
        stack.push_async_callback(store.close)
        runtime = await Runtime.start(options.settings, options.limits, store)
        runtime.failed.add_done_callback(lambda _: stop.set())
        stack.push_async_callback(runtime.close)
        queries = Queries(runtime)
        open_stream = functools.partial(SiteStream, runtime)
        url = await stack.enter_async_context(
            serve_http(coordinator_app(queries, security), options.http, security)
        )
        address = await stack.enter_async_context(
            serve_grpc(queries, open_stream, options.listen, security, options.lab)
        )
        stack.callback(runtime.stop)
        _announce(options, address, url)
        if on_ready:
            on_ready(address, url)
        await stop.wait()
    log.info("stopped")


def _open_store(options: Options) -> Store:
    return MemoryStore() if options.state_dir is None else SqliteStore(options.state_dir)


def _announce(options: Options, address: Address, url: str) -> None:
    settings = options.settings
    if warning := warning_for(settings):
        log.warning("%s", warning)
    if not options.state_dir:
        log.warning(
            "no --state-dir: a restart rebuilds the totals from the sites that are still running, "
            "and forgets deletions and the events of sites that have left or are lost"
        )
    log.info("protocol %s, epsilon %g", settings.protocol, settings.epsilon)
    log.info("gRPC on %s, HTTP on %s", address, url)
