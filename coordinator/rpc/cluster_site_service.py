"""The gRPC end of the sites' streams, at a coordinator of a cluster."""

import asyncio
import contextlib
from time import monotonic as clock
from typing import Any

import grpc

from coordinator.rpc.guard import peer_host
from coordinator.rpc.site_service import carry, link_handler
from coordinator.runtime.cluster import FAILOVER_SECONDS, RETRY_SECONDS, Cluster
from coordinator.runtime.peers import Peers
from coordinator.runtime.site_stream import SiteStream
from coordinator.runtime.trunk_stream import TrunkStream
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.serving.rpc import accept_stream
from tallywire.wire import codec

FIRST_FRAME_SECONDS = 5.0
MAX_EXTRA_STREAMS = 1_000
BUSY_SECONDS = 1.0
# Marks a stream that another coordinator is passing on, so that it is not passed on again.
_PASSED_ON = ("tallywire-passed-on", "1")
_Code = grpc.StatusCode


class ClusterSiteService:
    """With one shard, any coordinator passes a stream on to the owner. So a site needs to know
    nothing of the cluster, and may be behind a load balancer. With more, it is sent to the owners.
    """

    def __init__(self, cluster: Cluster, peers: Peers) -> None:
        self._cluster = cluster
        self._peers = peers
        self._streams = 0

    def handler(self) -> Any:
        return link_handler(self.link)

    async def link(self, requests: Any, context: Any) -> None:
        if self._streams >= self._cluster.limits.max_sites + MAX_EXTRA_STREAMS:
            await context.abort(
                _Code.RESOURCE_EXHAUSTED, "it has too many streams; raise --max-sites"
            )
        self._streams += 1
        try:
            await accept_stream(context)
            try:
                frame = await asyncio.wait_for(context.read(), FIRST_FRAME_SECONDS)
                first = [] if frame is grpc.aio.EOF else codec.decode("up", frame)
            except (TimeoutError, PeerError):
                first = []
            await self._serve(context, frame if first else b"", first)
        finally:
            self._streams -= 1

    async def _serve(self, context: Any, frame: bytes, first: list[m.Message]) -> None:
        cluster, opening = self._cluster, first[0] if first else None
        if isinstance(opening, m.Locate):
            await carry(TrunkStream(cluster, peer_host(context)), context, first)
        elif not isinstance(opening, m.Hello):
            await context.abort(_Code.INVALID_ARGUMENT, "a stream must begin with Hello")
        elif cluster.shards == 1:
            await self._serve_the_one_shard(context, frame, first, opening)
        elif m.SHARDS in opening.features:
            await _say(context, cluster.map)
            # Hanging up on what the site is still sending could lose the map.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FIRST_FRAME_SECONDS):
                    while await context.read() is not grpc.aio.EOF:
                        pass
        else:
            cause = f"it has {cluster.shards} shards, and this site is too old for more than one"
            cluster.commons.complaints.warn(
                f"refused the site at {peer_host(context)}: {cause}", clock()
            )
            await context.abort(_Code.FAILED_PRECONDITION, f"{cause}; upgrade the site")

    async def _serve_the_one_shard(
        self, context: Any, frame: bytes, first: list[m.Message], hello: m.Hello
    ) -> None:
        cluster, started = self._cluster, clock()
        is_passed_on = _PASSED_ON in [tuple(each) for each in context.invocation_metadata()]
        busy_at = started + RETRY_SECONDS
        await cluster.has_looked.wait()
        while not cluster.fault and clock() < started + FAILOVER_SECONDS:
            if local := cluster.local.get(0):
                return await carry(SiteStream(local.runtime, peer_host(context)), context, first)
            owner = cluster.map.owners[0]
            if owner != cluster.address and is_passed_on:
                break
            if owner not in ("", cluster.address) and await self._pass_on(context, frame, owner):
                return None
            if m.CHECKPOINTS in hello.features and clock() >= busy_at:
                busy_at = clock() + BUSY_SECONDS
                await _say(context, m.Busy())  # So that a site that is closing waits too.
            await asyncio.sleep(RETRY_SECONDS / 2)
        if cluster.fault:
            await context.abort(_Code.RESOURCE_EXHAUSTED, f"it {cluster.fault}; see its log")
        return await context.abort(_Code.UNAVAILABLE, "the shard is not here")  # type: ignore[no-any-return]

    async def _pass_on(self, context: Any, frame: bytes, owner: str) -> bool:
        """Says whether the owner took it. Until it has, only the first frame has been used."""
        call = self._peers.link(owner, (_PASSED_ON,))
        has_answered = False

        async def upward() -> None:
            with contextlib.suppress(grpc.aio.BaseError, asyncio.InvalidStateError):
                while (more := await context.read()) is not grpc.aio.EOF:
                    await call.write(more)
                await call.done_writing()

        async def downward() -> None:
            nonlocal has_answered
            if m.ACCEPTED_HEADER not in dict(tuple(await call.initial_metadata())):
                await call.read()
            has_answered = True
            with contextlib.suppress(asyncio.InvalidStateError):
                await call.write(frame)
            tasks.append(asyncio.create_task(upward()))
            while (answer := await call.read()) is not grpc.aio.EOF:
                await context.write(answer)

        tasks = [asyncio.create_task(each) for each in (downward(), self._cluster.until_moved(0))]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            failure: Any = tasks[0].exception() if tasks[0].done() else None
            is_over = tasks[0].done() and failure is None
        finally:
            for task in tasks:
                task.cancel()
            call.cancel()
        if isinstance(failure, grpc.RpcError) and not has_answered:
            self._peers.explained(owner, failure)
        elif isinstance(failure, grpc.aio.AioRpcError):
            await context.abort(failure.code(), failure.details() or "")
        elif has_answered and not is_over:
            await context.abort(_Code.UNAVAILABLE, "the shard has moved")
        return has_answered


async def _say(context: Any, message: m.Message) -> None:
    for frame in codec.encode([message]):
        await context.write(frame)
