"""Reading counters from a coordinator."""

import builtins
import queue
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeVar

import grpc

from tallywire.environment import client_arguments
from tallywire.errors import UnknownCounterError
from tallywire.green import call_natively, has_green_threads
from tallywire.messages import ACCEPTED_HEADER
from tallywire.names import check_name
from tallywire.reading import Reading, reading_fields
from tallywire.wire.address import DEFAULT_COORDINATOR, Address
from tallywire.wire.channels import exchange, explain, open_channel, stub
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


def _plain(reading: read_pb2.Reading) -> Reading:
    fields = reading_fields(reading)
    if not reading.HasField("bounded"):
        fields["bounded"] = not (reading.stale_sites or reading.lost_sites)  # An older coordinator.
    return Reading(**fields)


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
        self._address = Address.parse(coordinator)
        self._security = Security(token, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        self._channel: Any = None

    @classmethod
    def from_env(cls, **overrides: Any) -> Self:
        """A client set up by the TALLYWIRE_* variables. A keyword takes its variable's place."""
        return cls(**client_arguments(overrides))

    def _call(self, method: str, request: Any, timeout: float | None) -> Any:
        if self._channel is None:
            # On first use, so that it belongs to the process and the loop that use it.
            self._channel = open_channel(self._address, self._security, self._api)
        call = stub(self._channel, _ADMIN if method in _ADMIN.methods_by_name else _READ, method)
        return call(request, timeout=timeout, metadata=self._security.metadata)

    def _get(self, name: str, exact: bool) -> Any:
        request = read_pb2.GetRequest(counter=check_name(name), exact=exact)
        return self._call(
            "Get", request, COLLECT_TIMEOUT_SECONDS if exact else READ_TIMEOUT_SECONDS
        )

    def _list(self, exact: bool) -> Any:
        timeout = COLLECT_ALL_TIMEOUT_SECONDS if exact else COLLECT_TIMEOUT_SECONDS
        return self._call("List", read_pb2.ListRequest(exact=exact), timeout)

    def _delete(self, name: str) -> Any:
        request = read_pb2.DeleteRequest(counter=check_name(name))
        return self._call("Delete", request, COLLECT_TIMEOUT_SECONDS)

    def _write_off(self, name: str | None) -> Any:
        request = read_pb2.WriteOffRequest(counter=None if name is None else check_name(name))
        return self._call("WriteOff", request, COLLECT_TIMEOUT_SECONDS)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            raise explain(error, self._address, self._security) from None


class Client(_Calls):
    """Reads a coordinator's counters. Failures raise TallywireError."""

    _turn: "threading.Lock | None" = None  # Only where threads are green.

    def get(self, name: str, exact: bool = False) -> Reading:
        """One counter, or UnknownCounterError. With `exact`, the sites are asked first."""
        return _plain(self._wait(lambda: self._get(name, exact)).reading)

    def list(self, exact: bool = False) -> builtins.list[Reading]:
        """Every counter, sorted by name."""
        return self._wait(
            lambda: [_plain(reading) for page in self._list(exact) for reading in page.readings]
        )

    def watch(self, name: str) -> Iterator[Reading]:
        """The reading once the counter exists, and then the newest whenever it has changed."""
        if has_green_threads():
            yield from self._poll(name)
        request = read_pb2.FollowRequest(counter=check_name(name))
        requests: queue.SimpleQueue[read_pb2.FollowRequest | None] = queue.SimpleQueue()
        requests.put(request)
        call = self._call("Follow", iter(requests.get, None), None)
        try:
            with self._explained():
                for response in call:
                    yield _plain(response.reading)
                    requests.put(request)
        finally:
            requests.put(None)
            call.cancel()

    def delete(self, name: str) -> None:
        """Removes a counter for good. Later events start it again from zero."""
        self._wait(lambda: self._delete(name))

    def write_off(self, name: str | None = None) -> None:
        """Accepts what a counter, or every counter, lacks for good, so it can be exact again."""
        self._wait(lambda: self._write_off(name))

    def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wait(self, call: Callable[[], _T]) -> _T:
        with self._explained():
            if not has_green_threads():
                return call()
            if self._turn is None:
                self._turn = threading.Lock()
                self.close()  # A channel from before the patching would start threads.
            # One at a time: grpcio's own locks are green, and unsafe between real threads.
            with self._turn:
                return call_natively(call)

    def _poll(self, name: str) -> Iterator[Reading]:
        """grpcio cannot stream both ways without threads of its own."""
        last = None
        while True:
            reading = last
            with suppress(UnknownCounterError):
                reading = self.get(name)
            if reading is not None and reading != last:
                yield (last := reading)
            time.sleep(GREEN_WATCH_SECONDS)


class AsyncClient(_Calls):
    """As Client, for asyncio."""

    _api = grpc.aio

    async def get(self, name: str, exact: bool = False) -> Reading:
        with self._explained():
            return _plain((await self._get(name, exact)).reading)

    async def list(self, exact: bool = False) -> builtins.list[Reading]:
        with self._explained():
            pages = self._list(exact)
            return [_plain(reading) async for page in pages for reading in page.readings]

    async def watch(self, name: str) -> AsyncIterator[Reading]:
        request = read_pb2.FollowRequest(counter=check_name(name))
        call = self._call("Follow", None, None)
        try:
            with self._explained():
                # A write to a stream that was refused would hide the reason, which a read raises.
                if ACCEPTED_HEADER not in dict(tuple(await call.initial_metadata())):
                    await call.read()
                while True:
                    yield _plain((await exchange(call, request)).reading)
        finally:
            call.cancel()

    async def delete(self, name: str) -> None:
        with self._explained():
            await self._delete(name)

    async def write_off(self, name: str | None = None) -> None:
        with self._explained():
            await self._write_off(name)

    async def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
