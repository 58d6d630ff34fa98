"""The least that grpc.aio can do: streams of raw bytes, with Tallywire's own channel options."""

import asyncio
import struct
import time
from typing import Any

import grpc
import uvloop

from benchmarks.rig import Rig, Worker, call_all
from tallywire.serving.rpc import SERVER_OPTIONS
from tallywire.wire.address import Address
from tallywire.wire.channels import open_channel
from tallywire.wire.security import Security

_TIME = struct.Struct("d")


class _OnLoop:
    """Its loop runs only during a call, so nothing else needs a thread."""

    def __init__(self) -> None:
        self._run = asyncio.Runner(loop_factory=uvloop.new_event_loop).run


class BareServer(_OnLoop):
    def listen(self) -> str:
        self._streams: list[Any] = []
        return self._run(self._listen())

    def accept(self, streams: int) -> None:
        self._run(self._accept(streams))

    def ask_all(self) -> float:
        """The seconds from the first request to the last answer."""
        return self._run(self._ask_all())

    def receive_time(self) -> float:
        """The seconds that the next message of `BareClients.send_time` was on its way."""
        return self._run(self._receive_time())

    async def _listen(self) -> str:
        self._server = grpc.aio.server(options=SERVER_OPTIONS)
        methods = {"Link": grpc.stream_stream_rpc_method_handler(self._link)}
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("Bare", methods)]
        )
        port = self._server.add_insecure_port("127.0.0.1:0")
        await self._server.start()
        return f"127.0.0.1:{port}"

    async def _link(self, requests: Any, context: Any) -> None:
        await context.send_initial_metadata(())
        self._streams.append(context)
        await asyncio.Event().wait()

    async def _accept(self, streams: int) -> None:
        async with asyncio.timeout(120):
            while len(self._streams) < streams:
                await asyncio.sleep(0.01)

    async def _ask_all(self) -> float:
        async def ask(stream: Any) -> None:
            await stream.write(b"ask?")
            if await stream.read() is grpc.aio.EOF:
                raise RuntimeError("a bare stream ended")

        began = time.monotonic()
        await asyncio.gather(*map(ask, self._streams))
        return time.monotonic() - began

    async def _receive_time(self) -> float:
        (sent,) = _TIME.unpack(await self._streams[0].read())
        return time.monotonic() - sent


class BareClients(_OnLoop):
    def connect(self, address: str, streams: int) -> None:
        self._run(self._connect(Address.parse(address), streams))

    def keep_answering(self) -> None:
        self._run(self._keep_answering())

    def send_time(self, after_seconds: float) -> None:
        self._run(self._send_time(after_seconds))

    async def _connect(self, address: Address, streams: int) -> None:
        self._channels = [open_channel(address, Security(), grpc.aio) for _ in range(streams)]
        self._calls = [channel.stream_stream("/Bare/Link")() for channel in self._channels]
        for call in self._calls:
            await call.initial_metadata()

    async def _keep_answering(self) -> None:
        async def answer(call: Any) -> None:
            while await call.read() is not grpc.aio.EOF:
                await call.write(b"answer")

        await asyncio.gather(*map(answer, self._calls))

    async def _send_time(self, after_seconds: float) -> None:
        await asyncio.sleep(after_seconds)
        await self._calls[0].write(_TIME.pack(time.monotonic()))


def start_bare(rig: Rig, streams: int, processes: int) -> tuple[Worker, list[Worker]]:
    server = rig.worker(BareServer)
    clients = [rig.worker(BareClients) for _ in range(processes)]
    address = server.call("listen")
    server.begin("accept", streams)
    call_all(clients, "connect", address, streams // processes)
    server.result()
    return server, clients
