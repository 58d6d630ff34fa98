"""What an adversary may ask of a coordinator that was started with --lab."""

from typing import Any

from coordinator.runtime.queries import Queries
from coordinator.runtime.views import LabSite
from tallywire.errors import UsageError
from tallywire.serving.rpc import Meter, service_handler
from tallywire.wire.address import Address
from tallywire.wire.v1 import lab_pb2


class LabService:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries

    def handler(self, meter: Meter) -> Any:
        methods = {"Describe": self.describe, "Seed": self.seed, "Observe": self.observe}
        return service_handler(lab_pb2.DESCRIPTOR.services_by_name["LabService"], methods, meter)

    async def describe(self, request: Any, context: Any) -> lab_pb2.DescribeResponse:
        sites = [
            lab_pb2.LabSite(incarnation=site.incarnation, name=site.name, address=address)
            for site in self._queries.lab_sites()
            if (address := _lab_address(site))
        ]
        settings = self._queries.settings
        return lab_pb2.DescribeResponse(
            protocol=settings.protocol, epsilon=settings.epsilon, sites=sites
        )

    async def seed(self, request: lab_pb2.SeedRequest, context: Any) -> lab_pb2.SeedResponse:
        self._queries.seed(request.seed)
        return lab_pb2.SeedResponse()

    async def observe(self, requests: Any, context: Any) -> None:
        told: dict[str, tuple[object, int]] = {}
        async for request in requests:
            # In rising order, so that the highest mark of an incarnation stands.
            marks = dict(sorted((mark.incarnation, mark.messages) for mark in request.sent))
            true_count = request.true_count if request.HasField("true_count") else None
            seen = await self._queries.observe(request.counter, marks, true_count)
            cost = self._queries.traffic.of_protocol()._asdict()
            response = lab_pb2.ObserveResponse(estimate=seen.estimate, rounds=seen.rounds, **cost)
            for incarnation, sent in seen.sent.items():
                if told.get(incarnation) != sent:
                    response.sent.add(incarnation=incarnation, messages=sent[1])
            told = seen.sent
            await context.write(response)


def _lab_address(site: LabSite) -> str | None:
    try:
        address = Address.parse(site.lab_address)
    except UsageError:
        return None
    return str(Address(site.host, address.port) if address.is_wildcard else address)
