"""A real cluster, driven and observed over gRPC."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Self, TypeVar

import grpc

from adversary.blocking import wait_for
from adversary.simulation import COUNTER, seed_for
from adversary.target import Batch
from tallywire.errors import TallywireError
from tallywire.wire.address import Address
from tallywire.wire.channels import exchange, explain, open_channel, stub
from tallywire.wire.security import Security
from tallywire.wire.traffic import Cost
from tallywire.wire.v1 import lab_pb2, read_pb2

T = TypeVar("T")

CALL_TIMEOUT_SECONDS = 30.0
# Waiting for sites gives up after this long without a new one.
JOIN_PATIENCE_SECONDS = 60.0
# With no number to wait for, the sites are all there once none has come for this long.
STEADY_SECONDS = 2.5

_LAB = lab_pb2.DESCRIPTOR.services_by_name["LabService"]
_SITE_LAB = lab_pb2.DESCRIPTOR.services_by_name["SiteLabService"]
_READ = read_pb2.DESCRIPTOR.services_by_name["ReadService"]


class _Peer:
    """The coordinator, or a process that holds sites."""

    def __init__(self, address: Address, security: Security, role: str) -> None:
        self._address, self._security, self._role = address, security, role
        self._channel: Any = None
        self._stream: Any = None

    async def call(self, service: Any, method: str, request: Any) -> Any:
        call = self._stub(service, method)
        return await self._explained(
            call(request, timeout=CALL_TIMEOUT_SECONDS, metadata=self._security.metadata)
        )

    async def exchange(self, service: Any, method: str, request: Any) -> Any:
        """Uses this peer's one stream, which is much cheaper than a call each time."""
        if self._stream is None:
            self._stream = self._stub(service, method)(metadata=self._security.metadata)
        return await self._explained(exchange(self._stream, request))

    async def close(self) -> None:
        if self._channel is not None:
            await self._channel.close()

    def _stub(self, service: Any, method: str) -> Any:
        if self._channel is None:
            self._channel = open_channel(self._address, self._security, grpc.aio)
        return stub(self._channel, service, method)

    async def _explained(self, response: Awaitable[T]) -> T:
        try:
            return await response
        except grpc.RpcError as error:
            raise explain(error, self._address, self._security, self._role) from None


class LiveTarget:
    """Waits by acknowledgement: each side says how many messages it has sent to the other."""

    def __init__(self, address: Address, security: Security, counter: str = COUNTER) -> None:
        self.protocol, self.epsilon = "", 0.0
        self.sites = self.start = self.estimate = self.rounds = 0
        self.traffic = Cost()
        self._security = security
        self._counter = counter
        self._coordinator = _Peer(address, security, "coordinator")
        self._processes: dict[str, _Peer] = {}
        self._sites: list[lab_pb2.LabSite] = []
        self._sent_down: dict[str, int] = {}
        self._before = lab_pb2.ObserveResponse()
        self._count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        wait_for(_gather(peer.close() for peer in (self._coordinator, *self._processes.values())))

    def find_sites(self, wanted: int | None, on_wait: Callable[[int], None]) -> None:
        """Waits for that many sites or, with None, for their number to be steady."""
        found, last_change = 0, time.monotonic()
        while True:
            cluster = wait_for(self._coordinator.call(_LAB, "Describe", lab_pb2.DescribeRequest()))
            if len(cluster.sites) != found:
                found, last_change = len(cluster.sites), time.monotonic()
            waited = time.monotonic() - last_change
            if found >= wanted if wanted else found and waited >= STEADY_SECONDS:
                break
            if waited > JOIN_PATIENCE_SECONDS:
                raise TallywireError(
                    f"{found} sites take injections, and the run needs {wanted or 1}; "
                    "start more with --lab-listen"
                )
            on_wait(found)
            time.sleep(0.1)
        self.protocol, self.epsilon = cluster.protocol, cluster.epsilon
        self._sites = sorted(cluster.sites, key=lambda site: (site.name, site.incarnation))[:wanted]
        self.sites = len(self._sites)
        for address in {site.address for site in self._sites}:
            self._processes[address] = _Peer(Address.parse(address), self._security, "site")

    def prepare(self, seed: int | None, coins: str | None) -> None:
        wait_for(self._prepare(seed, coins))

    def feed(self, site: int, limit: int) -> tuple[int, bool]:
        return wait_for(self._inject({site: {"events": limit, "stop_at_message": True}}))

    def inject(self, batch: Batch) -> None:
        sites = sorted({*batch.singles, *batch.weights})
        singles, weights = batch.singles.get, batch.weights.get
        wait_for(
            self._inject({s: {"events": singles(s, 0), "weights": weights(s, ())} for s in sites})
        )

    def take(self, site: int, quota: str, limit: int, requests: int) -> lab_pb2.TakeResponse:
        chosen = self._sites[site]
        request = lab_pb2.TakeRequest(
            incarnation=chosen.incarnation, quota=quota, limit=limit, requests=requests
        )
        taken: lab_pb2.TakeResponse = wait_for(
            self._processes[chosen.address].exchange(_SITE_LAB, "Take", request)
        )
        return taken

    def finish(self) -> None:
        """Gives the coordinator's page the final true count."""
        wait_for(self._observe([]))

    async def _prepare(self, seed: int | None, coins: str | None) -> None:
        seeding = lab_pb2.SeedRequest(seed=seed_for(seed, "coordinator"))
        await self._coordinator.call(_LAB, "Seed", seeding)
        # One after another, so that the coordinator meets them in the simulator's order.
        marks = []
        for number, site in enumerate(self._sites):
            request = lab_pb2.PrepareRequest(
                incarnation=site.incarnation,
                counter=self._counter,
                seed=seed_for(seed, number),
                coins=coins,
            )
            prepared = await self._processes[site.address].call(_SITE_LAB, "Prepare", request)
            marks.append(prepared.sent)
        await self._observe(marks)
        self.start = self._count = await self._total_so_far()
        self._before = await self._observe([])
        self.traffic, self.rounds = Cost(), 0

    async def _total_so_far(self) -> int:
        request = read_pb2.GetRequest(counter=self._counter)
        reading = (await self._coordinator.call(_READ, "Get", request)).reading
        if not reading.exact:
            request.exact = True
            reading = (await self._coordinator.call(_READ, "Get", request)).reading
        if not reading.exact:
            raise TallywireError(
                f"the counter {self._counter!r} has stale or lost sites, so its true total is "
                "unknown; delete it, or name another with --counter"
            )
        return int(reading.estimate)

    async def _inject(self, injections: dict[int, dict[str, Any]]) -> tuple[int, bool]:
        requests: dict[str, lab_pb2.InjectRequest] = {}
        for number, fields in injections.items():
            site = self._sites[number]
            if site.address not in requests:
                requests[site.address] = lab_pb2.InjectRequest(counter=self._counter)
            requests[site.address].injections.add(
                incarnation=site.incarnation,
                after=self._sent_down.get(site.incarnation, 0),
                **fields,
            )
        responses = await _gather(
            self._processes[address].exchange(_SITE_LAB, "Inject", request)
            for address, request in requests.items()
        )
        events = sum(response.events for response in responses)
        self._count += events
        marks = [mark for response in responses for mark in response.sent]
        if marks:
            await self._observe(marks)
        return events, bool(marks)

    async def _observe(self, marks: list[lab_pb2.Mark]) -> lab_pb2.ObserveResponse:
        request = lab_pb2.ObserveRequest(
            counter=self._counter, sent=marks, true_count=self._count or None
        )
        seen: lab_pb2.ObserveResponse = await self._coordinator.exchange(_LAB, "Observe", request)
        self._sent_down.update((mark.incarnation, mark.messages) for mark in seen.sent)
        before = self._before
        self.estimate, self.rounds = seen.estimate, seen.rounds - before.rounds
        self.traffic = Cost(*(getattr(seen, name) - getattr(before, name) for name in Cost._fields))
        return seen


async def _gather(awaitables: Iterable[Awaitable[T]]) -> list[T]:
    pending = list(awaitables)
    if len(pending) == 1:
        return [await pending[0]]
    return await asyncio.gather(*pending)
