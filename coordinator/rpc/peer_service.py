"""Answers the other coordinators of a cluster about this one's shards."""

from typing import Any

import grpc

from coordinator.runtime.queries import Queries
from tallywire.serving.rpc import Meter, service_handler
from tallywire.wire.v1 import peer_pb2

PIECE_BYTES = 500_000


class PeerService:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries

    def handler(self, meter: Meter) -> Any:
        service = peer_pb2.DESCRIPTOR.services_by_name["PeerService"]
        return service_handler(service, {"Ask": self.ask}, meter)

    async def ask(self, request: peer_pb2.AskRequest, context: Any) -> None:
        answer = await self._queries.answer_peer(request.shard, request.question, request.arguments)
        if answer is None:
            await context.abort(grpc.StatusCode.UNAVAILABLE, f"shard {request.shard} is not here")
            return
        for start in range(0, len(answer), PIECE_BYTES):
            await context.write(peer_pb2.AskResponse(piece=answer[start : start + PIECE_BYTES]))
