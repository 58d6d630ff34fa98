"""A client's calls to a coordinator, or to the first of several that answers."""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

import grpc

from tallywire.environment import client_arguments
from tallywire.errors import TallywireError, UsageError
from tallywire.labels import labels_to_match
from tallywire.names import check_name
from tallywire.reading import Reading
from tallywire.windows import parse_window
from tallywire.wire.address import DEFAULT_COORDINATOR, Address, Addresses
from tallywire.wire.causes import UnreachableError
from tallywire.wire.channels import explain, open_channel, stub
from tallywire.wire.readings import from_wire
from tallywire.wire.security import PathLike, Security
from tallywire.wire.v1 import read_pb2

READ_TIMEOUT_SECONDS = 10.0
# Longer than the coordinator takes to give up on silent sites.
COLLECT_TIMEOUT_SECONDS = 30.0
COLLECT_ALL_TIMEOUT_SECONDS = 600.0

_READ = read_pb2.DESCRIPTOR.services_by_name["ReadService"]
_ADMIN = read_pb2.DESCRIPTOR.services_by_name["AdminService"]


LabelValues = Mapping[str, object] | None


def choice_of(name: str, labels: LabelValues, window: str | None) -> dict[str, Any]:
    """The fields of a request that choose series."""
    parsed = parse_window(window)
    length = parsed.length if parsed else ""
    return {"counter": check_name(name), "labels": labels_to_match(labels), "window": length}


def _counted(count: int) -> int:
    if not 1 <= operator.index(count) < 2**32:
        raise UsageError(f"cannot give {count} readings; ask for 1 or more")
    return count


def answer_to(message: read_pb2.Reading, choice: dict[str, Any]) -> Reading:
    reading = from_wire(message)
    # An older coordinator passes over the fields that it does not know.
    if reading.labels != choice["labels"] or choice["window"] not in ("", reading.window):
        raise TallywireError("the coordinator is too old for labels and windows; upgrade it")
    return reading


def readings_in(page: Any) -> Iterator[Reading]:
    return map(from_wire, page.readings)


class Calls:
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

    def _forget_channel(self, address: Address) -> None:
        """It would repeat its failure for seconds after that coordinator is back."""
        self._channels.pop(address, None)  # It closes once no thread has a call on it.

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

    def _attempts(self) -> Iterator[AbstractContextManager[Callable[[], None]]]:
        """One for each address. All but the last pass over a coordinator that cannot be reached.

        Each gives a function for a stream to call while it works. With several addresses, its
        failure is then followed by a whole new round.
        """
        left = every = len(self._addresses)

        def on_working() -> None:
            nonlocal left
            left = every if every > 1 else 0

        @contextmanager
        def attempt(address: Address) -> Iterator[Callable[[], None]]:
            try:
                yield on_working
            except grpc.RpcError as failure:
                error = explain(failure, address, self._security)
                if is_away := isinstance(error, UnreachableError):
                    self._address = self._addresses.rotated(self._addresses.index(address) + 1)[0]
                if every > 1 and "failed to connect" in (failure.details() or "").lower():
                    self._forget_channel(address)
                if not (is_away and left):
                    raise error from None

        while True:
            left -= 1
            yield attempt(self._address)
