"""The coordinator's gRPC listener."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from coordinator.rpc.guard import Guard
from coordinator.rpc.lab_service import LabService
from coordinator.rpc.read_service import ReadService
from coordinator.rpc.site_service import SiteService
from coordinator.runtime.queries import Queries
from coordinator.runtime.site_stream import SiteStream
from tallywire.serving.rpc import SERVER_OPTIONS, bind
from tallywire.wire.address import Address
from tallywire.wire.security import Security


@contextlib.asynccontextmanager
async def serve_grpc(
    queries: Queries,
    open_stream: Callable[[str], SiteStream],
    listen: Address,
    security: Security,
    lab: bool,
) -> AsyncIterator[Address]:
    """Listens until the block ends, and gives the address with its port."""
    guards = [Guard(security)] if security.token else []
    server = grpc.aio.server(interceptors=guards, options=SERVER_OPTIONS)
    meter = queries.traffic.record_call
    handlers = [SiteService(open_stream).handler(), *ReadService(queries).handlers(meter)]
    if lab:
        handlers.append(LabService(queries).handler(meter))
    server.add_generic_rpc_handlers(handlers)

    names = [handler.service_name() for handler in handlers]
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    address = bind(server, listen, security)
    reporting = asyncio.create_task(_report_health(queries, checks, ["", *names]))
    await server.start()
    try:
        yield address
    finally:
        reporting.cancel()
        await server.stop(grace=None)


async def _report_health(queries: Queries, checks: Any, names: list[str]) -> None:
    """Keeps gRPC's health service in step with /healthz."""
    response = health_pb2.HealthCheckResponse
    async for fault in queries.faults():
        for name in names:
            await checks.set(name, response.NOT_SERVING if fault else response.SERVING)
