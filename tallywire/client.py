"""Reading counters from a coordinator."""

import asyncio
import builtins
import functools
import queue
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from typing import Any, Self, TypeVar

import grpc

from tallywire.calls import (
    COLLECT_TIMEOUT_SECONDS,
    Calls,
    LabelValues,
    answer_to,
    choice_of,
    readings_in,
)
from tallywire.errors import UnknownCounterError
from tallywire.green import call_natively, has_green_threads
from tallywire.messages import ACCEPTED_HEADER
from tallywire.reading import QuotaReading, Reading
from tallywire.wire.address import Address
from tallywire.wire.channels import exchange
from tallywire.wire.readings import quota_from_wire
from tallywire.wire.v1 import read_pb2

GREEN_WATCH_SECONDS = 0.1
CLOSE_SECONDS = 1.0

_T = TypeVar("_T")


class Client(Calls):
    """Reads a coordinator's counters. Failures raise TallywireError."""

    _turn: "threading.Lock | None" = None  # Only where threads are green.

    def get(
        self,
        name: str,
        exact: bool = False,
        *,
        labels: LabelValues = None,
        window: str | None = None,
    ) -> Reading:
        """The sum of the name's series that have these labels, or UnknownCounterError.

        Without a `window` it means the series that have none, or else the name's only window. With
        `exact`, the sites are asked first.
        """
        choice = choice_of(name, labels, window)
        return answer_to(self._wait(lambda: self._get(choice, exact)).reading, choice)

    def list(self, exact: bool = False) -> builtins.list[Reading]:
        """Every series, sorted by name, window and labels."""
        return self._pages(lambda: self._list(exact))

    def top(
        self,
        name: str,
        count: int,
        *,
        labels: LabelValues = None,
        window: str | None = None,
        exact: bool = False,
    ) -> builtins.list[Reading]:
        """The largest of the series that `get` would sum, the largest first."""
        return self._pages(lambda: self._some("Top", choice_of(name, labels, window), count, exact))

    def history(
        self,
        name: str,
        count: int,
        *,
        labels: LabelValues = None,
        window: str | None = None,
        exact: bool = False,
    ) -> builtins.list[Reading]:
        """That sum in each of the last windows, oldest first, ending with the current one."""
        choice = choice_of(name, labels, window)
        return self._pages(lambda: self._some("History", choice, count, exact))

    def quotas(
        self, name: str | None = None, *, labels: LabelValues = None, top: int | None = None
    ) -> builtins.list[QuotaReading]:
        """The quotas in their current windows: by name, or the `top` most used."""
        pages = functools.partial(self._quotas, name, labels, top)
        return self._wait(lambda: [quota_from_wire(q) for page in pages() for q in page.quotas])

    def watch(
        self, name: str, *, labels: LabelValues = None, window: str | None = None
    ) -> Iterator[Reading]:
        """The reading once the counter exists, and then the newest whenever it has changed."""
        if has_green_threads():
            yield from self._poll(lambda: self.get(name, labels=labels, window=window))
        choice = choice_of(name, labels, window)
        request = read_pb2.FollowRequest(**choice)
        attempts = self._attempts()
        while True:
            with next(attempts) as on_working:
                for response in self._follow(request):
                    on_working()
                    yield answer_to(response.reading, choice)
                return

    def delete(self, name: str, *, labels: LabelValues = None, window: str | None = None) -> None:
        """Removes what `get` would sum, with its history. Later events start again from zero."""
        self._wait(lambda: self._delete(choice_of(name, labels, window)))

    def write_off(self, name: str | None = None) -> None:
        """Accepts what a counter, or every counter, lacks for good, so it can be exact again."""
        self._wait(lambda: self._write_off(name))

    def close(self) -> None:
        channels, self._channels = self._channels, {}
        for channel in channels.values():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _overview(self) -> builtins.list[Any]:
        request = read_pb2.OverviewRequest()
        return self._wait(lambda: [*self._call("Overview", request, COLLECT_TIMEOUT_SECONDS)])

    def _follow(self, request: read_pb2.FollowRequest) -> Iterator[Any]:
        requests: queue.SimpleQueue[read_pb2.FollowRequest | None] = queue.SimpleQueue()
        requests.put(request)
        call = self._call("Follow", iter(requests.get, None), None)
        try:
            for response in call:
                yield response
                requests.put(request)
        finally:
            requests.put(None)
            call.cancel()

    def _wait(self, call: Callable[[], _T]) -> _T:
        attempts = self._attempts()
        while True:
            with next(attempts):
                return self._make(call)

    def _make(self, call: Callable[[], _T]) -> _T:
        if not has_green_threads():
            return call()
        if self._turn is None:
            self._turn = threading.Lock()
            self.close()  # A channel from before the patching would start threads.
        # One at a time: grpcio's own locks are green, and unsafe between real threads.
        with self._turn:
            return call_natively(call)

    def _pages(self, call: Callable[[], Any]) -> builtins.list[Reading]:
        return self._wait(lambda: [reading for page in call() for reading in readings_in(page)])

    def _poll(self, get: Callable[[], Reading]) -> Iterator[Reading]:
        """grpcio cannot stream both ways without threads of its own."""
        last = None
        while True:
            reading = last
            with suppress(UnknownCounterError):
                reading = get()
            if reading is not None and reading != last:
                yield (last := reading)
            time.sleep(GREEN_WATCH_SECONDS)


class AsyncClient(Calls):
    """As Client, for asyncio."""

    _api = grpc.aio
    _closing: "frozenset[asyncio.Task[None]]" = frozenset()

    async def get(
        self,
        name: str,
        exact: bool = False,
        *,
        labels: LabelValues = None,
        window: str | None = None,
    ) -> Reading:
        choice = choice_of(name, labels, window)
        return answer_to((await self._wait(lambda: self._get(choice, exact))).reading, choice)

    async def list(self, exact: bool = False) -> builtins.list[Reading]:
        return await self._pages(lambda: self._list(exact))

    async def top(
        self,
        name: str,
        count: int,
        *,
        labels: LabelValues = None,
        window: str | None = None,
        exact: bool = False,
    ) -> builtins.list[Reading]:
        return await self._pages(
            lambda: self._some("Top", choice_of(name, labels, window), count, exact)
        )

    async def history(
        self,
        name: str,
        count: int,
        *,
        labels: LabelValues = None,
        window: str | None = None,
        exact: bool = False,
    ) -> builtins.list[Reading]:
        return await self._pages(
            lambda: self._some("History", choice_of(name, labels, window), count, exact)
        )

    async def quotas(
        self, name: str | None = None, *, labels: LabelValues = None, top: int | None = None
    ) -> builtins.list[QuotaReading]:
        pages = await self._wait(lambda: _all_of(self._quotas(name, labels, top)))
        return [quota_from_wire(quota) for page in pages for quota in page.quotas]

    async def watch(
        self, name: str, *, labels: LabelValues = None, window: str | None = None
    ) -> AsyncIterator[Reading]:
        choice = choice_of(name, labels, window)
        request = read_pb2.FollowRequest(**choice)
        attempts = self._attempts()
        while True:
            call = self._call("Follow", None, None)
            try:
                with next(attempts) as on_working:
                    # A write to a stream that was refused would hide the reason. A read raises it.
                    if ACCEPTED_HEADER not in dict(tuple(await call.initial_metadata())):
                        await call.read()
                    while True:
                        yield answer_to((await exchange(call, request)).reading, choice)
                        on_working()
            finally:
                call.cancel()

    async def delete(
        self, name: str, *, labels: LabelValues = None, window: str | None = None
    ) -> None:
        await self._wait(lambda: self._delete(choice_of(name, labels, window)))

    async def write_off(self, name: str | None = None) -> None:
        await self._wait(lambda: self._write_off(name))

    async def close(self) -> None:
        channels, self._channels = self._channels, {}
        for channel in channels.values():
            await channel.close()
        await asyncio.gather(*(task for task in self._closing if not task.done()))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def _forget_channel(self, address: Address) -> None:
        channel = self._channels.get(address)
        # Closing cancels the calls of other tasks, so it must be one on which those fail too.
        if channel and channel.get_state() is grpc.ChannelConnectivity.TRANSIENT_FAILURE:
            closing = asyncio.create_task(self._channels.pop(address).close(grace=CLOSE_SECONDS))
            self._closing = frozenset([closing, *(t for t in self._closing if not t.done())])

    async def _wait(self, call: Callable[[], Any]) -> Any:
        attempts = self._attempts()
        while True:
            with next(attempts):
                return await call()

    async def _pages(self, call: Callable[[], Any]) -> builtins.list[Reading]:
        pages = await self._wait(lambda: _all_of(call()))
        return [reading for page in pages for reading in readings_in(page)]


async def _all_of(call: Any) -> list[Any]:
    return [page async for page in call]
