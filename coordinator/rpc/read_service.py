"""Reading and deleting counters over gRPC."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

import grpc

from coordinator.runtime.choice import Choice, choose
from coordinator.runtime.node import CutOffError
from coordinator.runtime.queries import Queries
from tallywire.errors import LimitError, TallywireError, UnknownCounterError, UsageError
from tallywire.labels import labels_to_match
from tallywire.names import check_name
from tallywire.reading import Reading
from tallywire.serving.rpc import Meter, accept_stream, service_handler
from tallywire.wire.readings import quota_to_wire, to_wire
from tallywire.wire.v1 import read_pb2

FIRST_REQUEST_SECONDS = 5.0
PAGE_READINGS = 500  # With the longest labels, that is under the limit on a message's size.

_STATUS = {
    UnknownCounterError: grpc.StatusCode.NOT_FOUND,
    UsageError: grpc.StatusCode.INVALID_ARGUMENT,
    CutOffError: grpc.StatusCode.ABORTED,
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


def _choice(request: Any) -> Choice:
    return choose(request.counter, dict(request.labels), request.window)


async def _write_pages(context: Any, response: Any, readings: list[Reading]) -> None:
    for start in range(0, len(readings), PAGE_READINGS):
        await context.write(
            response(readings=map(to_wire, readings[start : start + PAGE_READINGS]))
        )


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
            "Top": self.top,
            "History": self.history,
            "Quotas": self.quotas,
            "Overview": self.overview,
        }
        changing: dict[str, Any] = {
            "Delete": self.delete,
            "DeleteSeries": self.delete_series,
            "WriteOff": self.write_off,
        }
        return [
            service_handler(services["ReadService"], reading, meter),
            service_handler(services["AdminService"], changing, meter),
        ]

    async def get(self, request: read_pb2.GetRequest, context: Any) -> read_pb2.GetResponse:
        async with refusing(context):
            reading = await self._queries.readings.get(_choice(request), request.exact)
        return read_pb2.GetResponse(reading=to_wire(reading))

    async def pages(self, request: read_pb2.ListRequest, context: Any) -> None:
        async with refusing(context):
            readings = await self._queries.readings.everything(request.exact, request.by_series)
        await _write_pages(context, read_pb2.ListResponse, readings)

    async def top(self, request: read_pb2.TopRequest, context: Any) -> None:
        async with refusing(context):
            readings = await self._queries.readings.top(
                _choice(request), request.count, request.exact
            )
        await _write_pages(context, read_pb2.TopResponse, readings)

    async def history(self, request: read_pb2.HistoryRequest, context: Any) -> None:
        async with refusing(context):
            choice = _choice(request)
            readings = await self._queries.readings.history(choice, request.count, request.exact)
        await _write_pages(context, read_pb2.HistoryResponse, readings)

    async def quotas(self, request: read_pb2.QuotasRequest, context: Any) -> None:
        async with refusing(context):
            name = request.quota and check_name(request.quota, "quota")
            labels = labels_to_match(dict(request.labels))
            quotas = await self._queries.readings.quotas(name, labels, request.top, flush=True)
        for start in range(0, len(quotas), PAGE_READINGS):
            page = map(quota_to_wire, quotas[start : start + PAGE_READINGS])
            await context.write(read_pb2.QuotasResponse(quotas=page))

    async def overview(self, request: read_pb2.OverviewRequest, context: Any) -> None:
        async with refusing(context):
            coordinators, shards, sites = await self._queries.status()
        response = read_pb2.OverviewResponse(shards=shards)
        for address, owned in sorted(coordinators.items()):
            response.coordinators.add(address=address, shards=owned)
        for name, stale_seconds, _, incarnation in sites:
            response.sites.add(name=name, incarnation=incarnation, stale_seconds=stale_seconds)
            if len(response.sites) == PAGE_READINGS:
                await context.write(response)
                response = read_pb2.OverviewResponse()
        await context.write(response)

    async def watch(self, request: read_pb2.WatchRequest, context: Any) -> None:
        async with refusing(context), self._watching(request) as readings:
            async for reading in readings:
                await context.write(read_pb2.WatchResponse(reading=to_wire(reading)))

    async def follow(self, requests: Any, context: Any) -> None:
        await accept_stream(context)
        try:
            # Until then the stream has no place among the watchers, so nothing else bounds it.
            request = await asyncio.wait_for(context.read(), FIRST_REQUEST_SECONDS)
        except TimeoutError:
            await context.abort(_STATUS[UsageError], "no request came to name a counter")
        if request is grpc.aio.EOF:
            return
        async with refusing(context), self._watching(request) as readings:
            async for reading in readings:
                await context.write(read_pb2.FollowResponse(reading=to_wire(reading)))
                if await context.read() is grpc.aio.EOF:
                    return

    async def delete(
        self, request: read_pb2.DeleteRequest, context: Any
    ) -> read_pb2.DeleteResponse:
        async with refusing(context):
            await self._queries.delete(choose(request.counter))
        return read_pb2.DeleteResponse()

    async def delete_series(
        self, request: read_pb2.DeleteSeriesRequest, context: Any
    ) -> read_pb2.DeleteSeriesResponse:
        async with refusing(context):
            await self._queries.delete(_choice(request))
        return read_pb2.DeleteSeriesResponse()

    async def write_off(
        self, request: read_pb2.WriteOffRequest, context: Any
    ) -> read_pb2.WriteOffResponse:
        async with refusing(context):
            name = check_name(request.counter) if request.HasField("counter") else None
            await self._queries.readings.write_off(name)
        return read_pb2.WriteOffResponse()

    def _watching(self, request: Any) -> contextlib.aclosing[AsyncGenerator[Reading, None]]:
        return contextlib.aclosing(self._queries.watch(_choice(request)))
