"""What an adversary may ask of a coordinator that was started with --lab."""

import functools
from typing import Any

from coordinator.core.stream import Member, Stream
from coordinator.runtime.loop import Runtime
from tallywire.errors import UsageError
from tallywire.serving.rpc import Meter, service_handler
from tallywire.wire.address import Address
from tallywire.wire.v1 import lab_pb2

# Only a fault makes it wait this long. It then answers with what it has.
SETTLE_TIMEOUT_SECONDS = 10.0


class LabService:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._hub = runtime.hub

    def handler(self, meter: Meter) -> Any:
        methods = {"Describe": self.describe, "Seed": self.seed, "Observe": self.observe}
        return service_handler(lab_pb2.DESCRIPTOR.services_by_name["LabService"], methods, meter)

    async def describe(self, request: Any, context: Any) -> lab_pb2.DescribeResponse:
        sites = [
            lab_pb2.LabSite(incarnation=member.incarnation, name=member.name, address=address)
            for member in self._hub.roster.members.values()
            if (address := _lab_address(member))
        ]
        settings = self._hub.settings
        return lab_pb2.DescribeResponse(
            protocol=settings.protocol, epsilon=settings.epsilon, sites=sites
        )

    async def seed(self, request: lab_pb2.SeedRequest, context: Any) -> lab_pb2.SeedResponse:
        self._hub.chance.seed(request.seed)
        return lab_pb2.SeedResponse()

    async def observe(self, requests: Any, context: Any) -> None:
        told: dict[Stream, int] = {}
        async for request in requests:
            settled = functools.partial(self._settled, request.counter, list(request.sent))
            await self._runtime.until(request.counter, settled, SETTLE_TIMEOUT_SECONDS)
            response = lab_pb2.ObserveResponse(**self._runtime.traffic.of_protocol()._asdict())
            if counter := self._hub.counters.get(request.counter):
                response.estimate = min(counter.protocol.estimate, 2**64 - 1)
                response.rounds = counter.protocol.rounds
                if request.HasField("true_count"):
                    self._runtime.true_counts[counter.generation] = request.true_count
            sent = {stream: stream.sent for stream in self._runtime.writers}
            for stream, messages in sent.items():
                if stream.member is not None and told.get(stream) != messages:
                    response.sent.add(incarnation=stream.member.incarnation, messages=messages)
            told = sent
            await context.write(response)

    def _settled(self, name: str, marks: list[lab_pb2.Mark]) -> bool:
        while marks:
            member = self._hub.roster.members.get(marks[-1].incarnation)
            if member and member.stream and member.stream.handled < marks[-1].messages:
                return False
            marks.pop()
        counter = self._hub.counters.get(name)
        return counter is None or counter.at_rest


def _lab_address(member: Member) -> str | None:
    if member.stream is None or not member.lab_address:
        return None
    try:
        address = Address.parse(member.lab_address)
    except UsageError:
        return None
    return str(Address(member.stream.host, address.port) if address.is_wildcard else address)
