"""Calls to the other coordinators of a cluster, with this one's token and certificate."""

import asyncio
import contextlib
import ssl
from collections.abc import Collection
from pathlib import Path
from typing import Any

import grpc

from coordinator.core.records import DeposedError
from coordinator.runtime import peer_values
from coordinator.runtime.complaints import Complaints
from coordinator.runtime.loop import clock
from tallywire.errors import TallywireError
from tallywire.wire.address import Address
from tallywire.wire.causes import UnreachableError
from tallywire.wire.channels import explain, open_channel, stub
from tallywire.wire.security import Security
from tallywire.wire.v1 import peer_pb2, site_pb2

ASK_SECONDS = 600.0
_PEER = peer_pb2.DESCRIPTOR.services_by_name["PeerService"]
_SITE = site_pb2.DESCRIPTOR.services_by_name["SiteService"]


class Peers:
    def __init__(self, security: Security, complaints: Complaints) -> None:
        self._security = security
        self._complaints = complaints
        self._channels: dict[str, Any] = {}
        self._closing: set[asyncio.Task[None]] = set()

    async def ask(self, address: str, shard: int, question: str, arguments: Any) -> Any:
        """Raises what the shard raised, or DeposedError if it is not to be had there."""
        request = peer_pb2.AskRequest(
            shard=shard, question=question, arguments=peer_values.dumps(arguments)
        )
        ask = stub(self._channel(address), _PEER, "Ask")
        call = ask(request, timeout=ASK_SECONDS, metadata=self._security.metadata)
        try:
            answer = peer_values.loads(b"".join([response.piece async for response in call]))
        except grpc.RpcError as failure:
            raise self.explained(address, failure) from None
        finally:
            call.cancel()
        if isinstance(answer, TallywireError):
            raise answer
        return answer

    def link(self, address: str, metadata: tuple[tuple[str, str], ...]) -> Any:
        """A site's stream, in bytes."""
        link = stub(self._channel(address), _SITE, "Link", raw=True)
        return link(metadata=(*self._security.metadata, *metadata))

    def explained(self, address: str, failure: Any) -> Exception:
        error = explain(failure, Address.parse(address), self._security)
        if "is not here" not in (failure.details() or ""):
            self._complaints.warn(str(error), clock())
        return DeposedError(str(error)) if isinstance(error, UnreachableError) else error

    def keep_only(self, addresses: Collection[str]) -> None:
        """One that returns gets a new channel, which has no back-off to wait out."""
        for address in [each for each in self._channels if each not in addresses]:
            closing = asyncio.create_task(self._channels.pop(address).close(grace=1))
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        self.keep_only(())
        await asyncio.gather(*self._closing)

    def _channel(self, address: str) -> Any:
        if address not in self._channels:
            place, roots = Address.parse(address), self._roots()
            self._channels[address] = open_channel(place, self._security, grpc.aio, roots)
        return self._channels[address]

    def _roots(self) -> bytes | None:
        """Without an authority: its own chain, which the others may share, and the system's."""
        authority, _, chain = self._security.pems()
        if authority is not None or chain is None:
            return authority
        system = b""
        with contextlib.suppress(OSError, TypeError):
            system = Path(ssl.get_default_verify_paths().cafile).read_bytes()
        return chain + b"\n" + system
