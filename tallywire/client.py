"""Reading counters from a coordinator."""

import builtins
import functools
import operator
import queue
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Self, TypeVar

import grpc

from tallywire.environment import client_arguments
from tallywire.errors import TallywireError, UnknownCounterError, UsageError
from tallywire.green import call_natively, has_green_threads
from tallywire.labels import labels_to_match
from tallywire.messages import ACCEPTED_HEADER
from tallywire.names import check_name
from tallywire.reading import QuotaReading, Reading
from tallywire.windows import parse_window
from tallywire.wire.address import DEFAULT_COORDINATOR, Address, Addresses
from tallywire.wire.causes import UnreachableError
from tallywire.wire.channels import exchange, explain, open_channel, stub
from tallywire.wire.readings import from_wire, quota_from_wire
from tallywire.wire.security import PathLike, Security
from tallywire.wire.v1 import read_pb2

READ_TIMEOUT_SECONDS = 10.0
# Longer than the coordinator takes to give up on silent sites.
COLLECT_TIMEOUT_SECONDS = 30.0
COLLECT_ALL_TIMEOUT_SECONDS = 600.0
GREEN_WATCH_SECONDS = 0.1

_T = TypeVar("_T")
_READ = read_pb2.DESCRIPTOR.services_by_name["ReadService"]
_ADMIN = read_pb2.DESCRIPTOR.services_by_name["AdminService"]


LabelValues = Mapping[str, object] | None


def _choice(name: str, labels: LabelValues, window: str | None) -> dict[str, Any]:
    """The fields of a request that choose series."""
    parsed = parse_window(window)
    length = parsed.length if parsed else ""
    return {"counter": check_name(name), "labels": labels_to_match(labels), "window": length}


def _counted(count: int) -> int:
    if not 1 <= operator.index(count) < 2**32:
        raise UsageError(f"cannot give {count} readings; ask for 1 or more")
    return count


def _answer(message: read_pb2.Reading, choice: dict[str, Any]) -> Reading:
    reading = from_wire(message)
    # An older coordinator passes over the fields that it does not know.
    if reading.labels != choice["labels"] or choice["window"] not in ("", reading.window):
        raise TallywireError("the coordinator is too old for labels and windows; upgrade it")
    return reading


def _readings(page: Any) -> Iterator[Reading]:
    return map(from_wire, page.readings)


class _Calls:
    """Starts the calls, which is the same with and without asyncio."""

    _api: Any = grpc

    def __init__(
        self,
        coordinator: str = DEFAULT_COORDINATOR,
        *,
        token: str | None = None,
        tls_ca: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
    ) -> None:
        self._addresses = Addresses.parse(coordinator)
        self._address = self._addresses[0]  # The last that answered, or the next to try.
        self._security = Security(token, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        self._channels: dict[Address, Any] = {}

    @classmethod
    def from_env(cls, **overrides: Any) -> Self:
        """A client set up by the TALLYWIRE_* variables. A keyword takes its variable's place."""
        return cls(**client_arguments(overrides))

    def _call(self, method: str, request: Any, timeout: float | None) -> Any:
        if (channel := self._channels.get(address := self._address)) is None:
            # On first use, so that it belongs to the process and the loop that use it.
            channel = self._channels[address] = open_channel(address, self._security, self._api)
        call = stub(channel, _ADMIN if method in _ADMIN.methods_by_name else _READ, method)
        return call(request, timeout=timeout, metadata=self._security.metadata)

    def _get(self, choice: dict[str, Any], exact: bool) -> Any:
        request = read_pb2.GetRequest(**choice, exact=exact)
        return self._call(
            "Get", request, COLLECT_TIMEOUT_SECONDS if exact else READ_TIMEOUT_SECONDS
        )

    def _list(self, exact: bool) -> Any:
        timeout = COLLECT_ALL_TIMEOUT_SECONDS if exact else COLLECT_TIMEOUT_SECONDS
        return self._call("List", read_pb2.ListRequest(exact=exact, by_series=True), timeout)

    def _some(self, method: str, choice: dict[str, Any], count: int, exact: bool) -> Any:
        request = getattr(read_pb2, f"{method}Request")(
            **choice, count=_counted(count), exact=exact
        )
        return self._call(method, request, COLLECT_ALL_TIMEOUT_SECONDS)

    def _quotas(self, name: str | None, labels: LabelValues, top: int | None) -> Any:
        request = read_pb2.QuotasRequest(
            quota="" if name is None else check_name(name, "quota"),
            labels=labels_to_match(labels),
            top=0 if top is None else _counted(top),
        )
        return self._call("Quotas", request, COLLECT_ALL_TIMEOUT_SECONDS)

    def _delete(self, choice: dict[str, Any]) -> Any:
        if choice["labels"] or choice["window"]:
            request: Any = read_pb2.DeleteSeriesRequest(**choice)
            return self._call("DeleteSeries", request, COLLECT_TIMEOUT_SECONDS)
        request = read_pb2.DeleteRequest(counter=choice["counter"])
        return self._call("Delete", request, COLLECT_TIMEOUT_SECONDS)

    def _write_off(self, name: str | None) -> Any:
        request = read_pb2.WriteOffRequest(counter=None if name is None else check_name(name))
        return self._call("WriteOff", request, COLLECT_TIMEOUT_SECONDS)

    def _attempts(self) -> Iterator[AbstractContextManager[None]]:
        """One for each address. All but the last pass over a coordinator that cannot be reached."""
        for left in reversed(range(len(self._addresses))):
            yield self._explained(may_go_on=left > 0)

    @contextmanager
    def _explained(self, may_go_on: bool = False) -> Iterator[None]:
        address = self._address
        try:
            yield
        except grpc.RpcError as failure:
            error = explain(failure, address, self._security)
            if is_away := isinstance(error, UnreachableError):
                self._address = self._addresses.rotated(self._addresses.index(address) + 1)[0]
            if not (is_away and may_go_on):
                raise error from None


class Client(_Calls):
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
        choice = _choice(name, labels, window)
        return _answer(self._wait(lambda: self._get(choice, exact)).reading, choice)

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
        return self._pages(lambda: self._some("Top", _choice(name, labels, window), count, exact))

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
        choice = _choice(name, labels, window)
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
        choice = _choice(name, labels, window)
        request = read_pb2.FollowRequest(**choice)
        attempts = self._attempts()
        while True:
            with next(attempts):
                for response in self._follow(request):
                    yield _answer(response.reading, choice)
                    # With several addresses, a stream that has worked is followed by a new round.
                    attempts = self._attempts() if len(self._addresses) > 1 else attempts
                return

    def delete(self, name: str, *, labels: LabelValues = None, window: str | None = None) -> None:
        """Removes what `get` would sum, with its history. Later events start again from zero."""
        self._wait(lambda: self._delete(_choice(name, labels, window)))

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
        return self._wait(lambda: [reading for page in call() for reading in _readings(page)])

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


class AsyncClient(_Calls):
    """As Client, for asyncio."""

    _api = grpc.aio

    async def get(
        self,
        name: str,
        exact: bool = False,
        *,
        labels: LabelValues = None,
        window: str | None = None,
    ) -> Reading:
        choice = _choice(name, labels, window)
        return _answer((await self._wait(lambda: self._get(choice, exact))).reading, choice)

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
            lambda: self._some("Top", _choice(name, labels, window), count, exact)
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
            lambda: self._some("History", _choice(name, labels, window), count, exact)
        )

    async def quotas(
        self, name: str | None = None, *, labels: LabelValues = None, top: int | None = None
    ) -> builtins.list[QuotaReading]:
        pages = await self._wait(lambda: _all_of(self._quotas(name, labels, top)))
        return [quota_from_wire(quota) for page in pages for quota in page.quotas]

    async def watch(
        self, name: str, *, labels: LabelValues = None, window: str | None = None
    ) -> AsyncIterator[Reading]:
        choice = _choice(name, labels, window)
        request = read_pb2.FollowRequest(**choice)
        attempts = self._attempts()
        while True:
            call = self._call("Follow", None, None)
            try:
                with next(attempts):
                    # A write to a stream that was refused would hide the reason. A read raises it.
                    if ACCEPTED_HEADER not in dict(tuple(await call.initial_metadata())):
                        await call.read()
                    while True:
                        yield _answer((await exchange(call, request)).reading, choice)
                        attempts = self._attempts() if len(self._addresses) > 1 else attempts
            finally:
                call.cancel()

    async def delete(
        self, name: str, *, labels: LabelValues = None, window: str | None = None
    ) -> None:
        await self._wait(lambda: self._delete(_choice(name, labels, window)))

    async def write_off(self, name: str | None = None) -> None:
        await self._wait(lambda: self._write_off(name))

    async def close(self) -> None:
        channels, self._channels = self._channels, {}
        for channel in channels.values():
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _wait(self, call: Callable[[], Any]) -> Any:
        attempts = self._attempts()
        while True:
            with next(attempts):
                return await call()

    async def _pages(self, call: Callable[[], Any]) -> builtins.list[Reading]:
        pages = await self._wait(lambda: _all_of(call()))
        return [reading for page in pages for reading in _readings(page)]


async def _all_of(call: Any) -> list[Any]:
    return [page async for page in call]
