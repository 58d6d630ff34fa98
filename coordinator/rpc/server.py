"""The coordinator's gRPC listener."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from coordinator.rpc.guard import Guard
from coordinator.rpc.lab_service import LabService
from coordinator.rpc.peer_service import PeerService
from coordinator.rpc.read_service import ReadService
from coordinator.runtime.queries import Queries
from tallywire.serving.rpc import SERVER_OPTIONS, bind
from tallywire.wire.address import Address
from tallywire.wire.security import Security


@contextlib.asynccontextmanager
async def serve_grpc(
    queries: Queries,
    sites: Any,
    listen: Address,
    security: Security,
    lab: bool,
    has_peers: bool,
) -> AsyncIterator[Address]:
    """Listens until the block ends, and gives the address with its port.

    `sites` is the handler of their streams.
    """
    guards = [Guard(security)] if security.token else []
    server = grpc.aio.server(interceptors=guards, options=SERVER_OPTIONS)
    meter = queries.traffic.record_call
    handlers = [sites, *ReadService(queries).handlers(meter)]
    if lab:
        handlers.append(LabService(queries).handler(meter))
    if has_peers:
        handlers.append(PeerService(queries).handler(meter))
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
