"""Reading and deleting counters over gRPC."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

import grpc

from coordinator.runtime.queries import Queries
from tallywire.errors import LimitError, TallywireError, UnknownCounterError, UsageError
from tallywire.reading import Reading, reading_fields
from tallywire.serving.rpc import Meter, accept_stream, service_handler
from tallywire.wire.v1 import read_pb2

FIRST_REQUEST_SECONDS = 5.0

_STATUS = {
    UnknownCounterError: grpc.StatusCode.NOT_FOUND,
    UsageError: grpc.StatusCode.INVALID_ARGUMENT,
    LimitError: grpc.StatusCode.RESOURCE_EXHAUSTED,
}


@contextlib.asynccontextmanager
async def refusing(context: Any) -> AsyncIterator[None]:
    """Ends the call with a status, if the block raises one of our errors."""
    try:
        yield
    except TallywireError as error:
        status = _STATUS.get(type(error), grpc.StatusCode.FAILED_PRECONDITION)
        await context.abort(status, str(error))


def _wire(reading: Reading) -> read_pb2.Reading:
    return read_pb2.Reading(**reading_fields(reading))


class ReadService:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries

    def handlers(self, meter: Meter) -> list[Any]:
        services = read_pb2.DESCRIPTOR.services_by_name
        reading: dict[str, Any] = {
            "Get": self.get,
            "List": self.pages,
            "Watch": self.watch,
            "Follow": self.follow,
        }
        changing: dict[str, Any] = {"Delete": self.delete, "WriteOff": self.write_off}
        return [
            service_handler(services["ReadService"], reading, meter),
            service_handler(services["AdminService"], changing, meter),
        ]

    async def get(self, request: read_pb2.GetRequest, context: Any) -> read_pb2.GetResponse:
        async with refusing(context):
            reading = await self._queries.get(request.counter, request.exact)
        return read_pb2.GetResponse(reading=_wire(reading))

    async def pages(self, request: read_pb2.ListRequest, context: Any) -> None:
        async with refusing(context):
            async for page in self._queries.pages(request.exact):
                await context.write(read_pb2.ListResponse(readings=map(_wire, page)))

    async def watch(self, request: read_pb2.WatchRequest, context: Any) -> None:
        watch = contextlib.aclosing(self._queries.watch(request.counter))
        async with refusing(context), watch as readings:
            async for reading in readings:
                await context.write(read_pb2.WatchResponse(reading=_wire(reading)))

    async def follow(self, requests: Any, context: Any) -> None:
        await accept_stream(context)
        try:
            # Until then the stream has no place among the watchers, so nothing else bounds it.
            request = await asyncio.wait_for(context.read(), FIRST_REQUEST_SECONDS)
        except TimeoutError:
            await context.abort(_STATUS[UsageError], "no request came to name a counter")
        if request is grpc.aio.EOF:
            return
        watch = contextlib.aclosing(self._queries.watch(request.counter))
        async with refusing(context), watch as readings:
            async for reading in readings:
                await context.write(read_pb2.FollowResponse(reading=_wire(reading)))
                if await context.read() is grpc.aio.EOF:
                    return

    async def delete(
        self, request: read_pb2.DeleteRequest, context: Any
    ) -> read_pb2.DeleteResponse:
        async with refusing(context):
            await self._queries.delete(request.counter)
        return read_pb2.DeleteResponse()

    async def write_off(
        self, request: read_pb2.WriteOffRequest, context: Any
    ) -> read_pb2.WriteOffResponse:
        async with refusing(context):
            await self._queries.write_off(request.counter if request.HasField("counter") else None)
        return read_pb2.WriteOffResponse()
