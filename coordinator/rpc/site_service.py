"""The gRPC end of the sites' streams."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Any

import grpc

from coordinator.rpc.guard import peer_host
from coordinator.runtime.site_stream import Ending, Outlet
from tallywire.errors import PeerError
from tallywire.messages import Message
from tallywire.serving.rpc import accept_stream, service_handler
from tallywire.wire import codec
from tallywire.wire.v1 import site_pb2

log = logging.getLogger("tallywire.coordinator")

LAST_WORDS_SECONDS = 1.0

_STATUS = {
    "invalid": grpc.StatusCode.INVALID_ARGUMENT,
    "limit": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "replaced": grpc.StatusCode.ABORTED,
    "conflict": grpc.StatusCode.ALREADY_EXISTS,
    "silent": grpc.StatusCode.ABORTED,
    "moved": grpc.StatusCode.UNAVAILABLE,
    "stopping": grpc.StatusCode.UNAVAILABLE,
}


class SiteService:
    """For a coordinator that is on its own."""

    def __init__(self, open_stream: Callable[[str], Outlet]) -> None:
        self._open_stream = open_stream

    def handler(self) -> Any:
        return link_handler(self.link)

    async def link(self, requests: Any, context: Any) -> None:
        await accept_stream(context)
        await carry(self._open_stream(peer_host(context)), context)


def link_handler(link: Callable[..., Any]) -> Any:
    service = site_pb2.DESCRIPTOR.services_by_name["SiteService"]
    return service_handler(service, {"Link": link}, raw=True)


async def carry(stream: Outlet, context: Any, first: list[Message] | None = None) -> None:
    """Reads and writes on tasks of their own, so a site that does neither can be cut off."""
    tasks = [
        asyncio.create_task(work)
        for work in (_read(stream, context, first), _write(stream, context))
    ]
    try:
        await stream.ended.wait()
        await asyncio.wait(tasks[1:], timeout=LAST_WORDS_SECONDS)
    finally:
        for task in tasks:
            task.cancel()
        stream.close()
    if stream.ending and stream.ending.kind != "done":
        await context.abort(_STATUS[stream.ending.kind], stream.ending.reason)


async def _read(stream: Outlet, context: Any, first: list[Message] | None) -> None:
    try:
        if first is not None:
            await stream.receive(first)
        while not stream.ending and (frame := await context.read()) is not grpc.aio.EOF:
            await stream.receive(codec.decode("up", frame))
        stream.on_end_of_input()
    except PeerError as error:
        stream.reject(Ending("invalid", str(error)))
    except grpc.aio.BaseError:
        stream.reject(Ending("done"))
    except Exception:
        log.exception("a fault while serving the site at %s", peer_host(context))
        stream.reject(Ending("invalid", "the coordinator could not handle a message"))


async def _write(stream: Outlet, context: Any) -> None:
    # A write fails when the peer has gone, which the reader hears too.
    with contextlib.suppress(grpc.aio.BaseError, asyncio.InvalidStateError):
        while messages := await stream.take():
            for frame in codec.encode(messages):
                await context.write(frame)
