"""Puts the coordinator's parts together, and runs them until it is told to stop."""

import asyncio
import contextlib
import gc
import logging
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any

import grpc
import uvloop
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from coordinator.core.limits import Limits
from coordinator.core.records import Store
from coordinator.rpc.guard import Guard
from coordinator.rpc.lab_service import LabService
from coordinator.rpc.read_service import ReadService
from coordinator.rpc.site_service import SiteService
from coordinator.runtime.loop import HEALTH, Runtime
from coordinator.runtime.queries import Reads
from coordinator.storage.memory import MemoryStore
from coordinator.storage.sqlite import SqliteStore
from coordinator.web.api import coordinator_app
from tallywire.process import stop_on_signals
from tallywire.protocols.registry import warning_for
from tallywire.protocols.settings import Settings
from tallywire.serving.http import serve_http
from tallywire.serving.rpc import SERVER_OPTIONS, bind, require_certificate_for_ca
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
    store: Store = MemoryStore() if options.state_dir is None else SqliteStore(options.state_dir)
    # A collection keeps a few objects alive for each site. With the default threshold, the garbage
    # collector would walk them again and again, and then every account.
    gc.set_threshold(GC_THRESHOLD)
    with contextlib.closing(store):
        uvloop.run(_serve(options, store, on_ready))


async def _serve(
    options: Options, store: Store, on_ready: Callable[[Address, str], None] | None
) -> None:
    stop = stop_on_signals()
    runtime = Runtime(options.settings, options.limits, store)
    reads = Reads(runtime)
    app = coordinator_app(runtime, reads, options.security)
    async with (
        serve_http(app, options.http, options.security) as url,
        _running(runtime, stop),
        _serve_grpc(options, runtime, reads) as address,
    ):
        _announce(options, address, url)
        if on_ready:
            on_ready(address, url)
        await stop.wait()
    log.info("stopped")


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


@contextlib.asynccontextmanager
async def _running(runtime: Runtime, stop: asyncio.Event) -> AsyncIterator[None]:
    async def or_stop(chore: Callable[[], Any]) -> None:
        try:
            await chore()
        except Exception:
            # Serving on without saves or sweeps would hide the fault.
            stop.set()
            raise

    tasks = [asyncio.create_task(or_stop(c)) for c in (runtime.keep_sweeping, runtime.keep_saving)]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        await runtime.close()


@contextlib.asynccontextmanager
async def _serve_grpc(options: Options, runtime: Runtime, reads: Reads) -> AsyncIterator[Address]:
    guards = [Guard(options.security)] if options.security.token else []
    server = grpc.aio.server(interceptors=guards, options=SERVER_OPTIONS)
    meter = runtime.traffic.record_call
    handlers = [SiteService(runtime).handler(), *ReadService(reads).handlers(meter)]
    if options.lab:
        handlers.append(LabService(runtime).handler(meter))
    server.add_generic_rpc_handlers(handlers)

    names = [handler.service_name() for handler in handlers]
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    address = bind(server, options.listen, options.security)
    reporting = asyncio.create_task(_report_health(runtime, checks, ["", *names]))
    await server.start()
    try:
        yield address
    finally:
        runtime.stopping = True
        reporting.cancel()
        await server.stop(grace=None)


async def _report_health(runtime: Runtime, checks: Any, names: list[str]) -> None:
    """Keeps gRPC's health service in step with /healthz."""
    response = health_pb2.HealthCheckResponse
    with runtime.listening(HEALTH) as changed:
        while True:
            changed.clear()
            for name in names:
                await checks.set(name, response.NOT_SERVING if runtime.fault else response.SERVING)
            await changed.wait()
