"""The gRPC end of the sites' streams."""

import asyncio
import contextlib
import logging
from typing import Any

import grpc

from coordinator.core.limits import GREETING_TIMEOUT_SECONDS
from coordinator.core.stream import Ending, Stream
from coordinator.rpc.complaints import Complaints, peer_host
from coordinator.runtime.loop import Runtime, clock
from tallywire.errors import PeerError, TallywireError
from tallywire.messages import FinalCount, Hello, Message
from tallywire.serving.rpc import accept_stream, service_handler
from tallywire.wire import codec
from tallywire.wire.v1 import site_pb2

log = logging.getLogger("tallywire.coordinator")

# Streams beyond --max-sites, for those that have yet to say Hello or are being turned away.
MAX_EXTRA_STREAMS = 1_000
LAST_WORDS_SECONDS = 1.0

_STATUS: dict[Ending, grpc.StatusCode] = {
    "invalid": grpc.StatusCode.INVALID_ARGUMENT,
    "limit": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "replaced": grpc.StatusCode.ABORTED,
    "conflict": grpc.StatusCode.ALREADY_EXISTS,
    "silent": grpc.StatusCode.ABORTED,
}


class SiteService:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._complaints = Complaints()

    def handler(self) -> Any:
        service = site_pb2.DESCRIPTOR.services_by_name["SiteService"]
        return service_handler(service, {"Link": self.link}, raw=True)

    async def link(self, requests: Any, context: Any) -> None:
        if len(self._runtime.writers) >= self._runtime.hub.limits.max_sites + MAX_EXTRA_STREAMS:
            await context.abort(_STATUS["limit"], "it has too many streams; raise --max-sites")
        ending, reason = await _Session(self._runtime, self._complaints, context).run()
        if ending != "done":
            await context.abort(_STATUS[ending], reason)


class _Session:
    """Reads and writes on tasks of their own, so that a site that does neither can be cut off."""

    def __init__(self, runtime: Runtime, complaints: Complaints, context: Any) -> None:
        self._runtime = runtime
        self._hub = runtime.hub
        self._context = context
        self._complaints = complaints
        host = peer_host(context)
        self._stream: Stream = self._hub.connect(host)
        self._name = f"at {host}"
        self._handover = False
        self._metered = 0  # How much of the outbox is in the traffic counts.
        self._output = asyncio.Event()
        self._ended = asyncio.Event()

    async def run(self) -> tuple[Ending, str]:
        stream = self._stream
        self._runtime.writers[stream] = self._wake
        tasks = []
        try:
            await accept_stream(self._context)
            tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._write())]
            await self._ended.wait()
            await asyncio.wait(tasks[1:], timeout=LAST_WORDS_SECONDS)
        finally:
            for task in tasks:
                task.cancel()
            del self._runtime.writers[stream]
            if stream.ending and stream.ending[0] != "done":
                self._warn(f"disconnected site {self._name}: {stream.ending[1]}")
            elif stream.member is not None and not self._runtime.stopping:
                self._warn(f"site {self._name} is stale: its stream broke")
            self._hub.disconnect(stream, clock())
            self._runtime.flush()
        assert stream.ending is not None
        return stream.ending

    def _wake(self) -> None:
        # Counted here and not when written, so that the totals never lag behind the estimate.
        outbox = self._stream.outbox
        self._runtime.traffic.record(outbox[self._metered :])
        self._metered = len(outbox)
        self._output.set()
        if self._stream.ending:
            self._ended.set()

    async def _write(self) -> None:
        stream = self._stream
        # A write fails when the peer has gone, which the reader hears too.
        with contextlib.suppress(grpc.aio.BaseError, asyncio.InvalidStateError):
            while stream.outbox or not stream.ending:
                await self._output.wait()
                self._output.clear()
                self._metered = 0
                for frame in codec.encode(stream.take()):
                    await self._context.write(frame)

    async def _read(self) -> None:
        hub, stream = self._hub, self._stream
        try:
            messages: list[Message] | None = await self._greet()
            while messages is not None and not stream.ending:
                now = clock()
                if self._handover:
                    self._check_handover(messages)
                for message in messages:
                    hub.receive(stream, message, now)
                self._runtime.flush()
                messages = await self._next_frame()
            # After a goodbye, the stream stays open for the answer.
            if stream.member is not None:
                stream.end("done")
        except PeerError as error:
            hub.dismiss(stream, "invalid", str(error), clock())
        except TallywireError as error:
            self._warn(str(error))
            hub.dismiss(stream, "limit", "it cannot read its state folder", clock())
        except grpc.aio.BaseError:
            stream.end("done")
        except Exception:
            log.exception("a fault while serving site %s", self._name)
            hub.dismiss(stream, "invalid", "the coordinator could not handle a message", clock())
        self._runtime.flush()

    async def _greet(self) -> list[Message]:
        """Handles the first message, and returns the rest of its frame."""
        try:
            async with asyncio.timeout(GREETING_TIMEOUT_SECONDS):
                messages = await self._next_frame()
        except TimeoutError:
            raise PeerError(f"no Hello came within {GREETING_TIMEOUT_SECONDS:g} seconds") from None
        if not messages:
            raise PeerError("a stream must begin with Hello")
        hello, stream = messages[0], self._stream
        record = await self._runtime.find(hello.incarnation) if isinstance(hello, Hello) else None
        known = isinstance(hello, Hello) and hello.incarnation in self._hub.roster.members
        self._hub.greet(stream, hello, record, self._runtime.store.has_evicted, clock())
        if stream.member is not None and isinstance(hello, Hello):
            self._name, self._handover = stream.member.name, hello.handover
            if not hello.handover and (known or (record and record.state == "lost")):
                log.info("site %s is back", self._name)
        self._runtime.flush()
        return messages[1:]

    def _check_handover(self, messages: list[Message]) -> None:
        """A site saves before it tells, so only an old copy of its folder can hold less."""
        for message in messages:
            if isinstance(message, FinalCount):
                route = self._stream.routes.get(message.counter_id)
                if route and message.total < route[1].known:
                    self._warn(
                        f"site {self._name} started from an old copy of its state folder; the "
                        "higher totals stand, but lines that it tails a second time count again"
                    )

    def _warn(self, text: str) -> None:
        self._complaints.warn(text, clock())

    async def _next_frame(self) -> list[Message] | None:
        data = await self._context.read()
        if data is grpc.aio.EOF:
            return None
        messages = codec.decode("up", data)
        self._runtime.traffic.record(messages)
        return messages
