"""One site's stream, between a transport and the core."""

import asyncio
from abc import ABC, abstractmethod

from coordinator.core import steps
from coordinator.core.stream import Ending, Stream
from coordinator.runtime.loop import Runtime
from tallywire.messages import Message

__all__ = ["Ending", "Outlet", "SiteStream"]


class Outlet(ABC):
    """The transport reads into `receive` and writes from `take`, until `ended`. Then it closes."""

    def __init__(self, max_unwritten: int) -> None:
        self.ending: Ending | None = None
        self.ended = asyncio.Event()
        self._unwritten: list[Message] = []
        self._max_unwritten = max_unwritten
        self._paused: set[Stream] = set()
        self._resumed, self._output = asyncio.Event(), asyncio.Event()

    @abstractmethod
    async def receive(self, messages: list[Message]) -> None:
        """Returns when there is room for the next frame."""

    @abstractmethod
    def on_end_of_input(self) -> None: ...

    @abstractmethod
    def reject(self, ending: Ending) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    async def take(self) -> list[Message]:
        """Waits for messages to write. There are none once the last have been taken."""
        while not (self._unwritten or self.ending):
            self._output.clear()
            await self._output.wait()
        messages, self._unwritten = self._unwritten, []
        return messages

    def put(self, messages: list[Message], ending: Ending | None = None) -> None:
        self._unwritten += messages
        self._output.set()
        if ending is not None:
            self.ending = self.ending or ending
            self.ended.set()
        elif len(self._unwritten) > self._max_unwritten:
            # Not at once, as the other effects of this step come first.
            ending = Ending("limit", "the site does not read its messages")
            asyncio.get_running_loop().call_soon(self.reject, ending)

    def set_paused(self, stream: Stream, is_paused: bool) -> None:
        if is_paused:
            self._paused.add(stream)
        elif stream in self._paused:
            self._paused.remove(stream)
            self._resumed.set()

    async def until_resumed(self) -> None:
        while self._paused:
            self._resumed.clear()
            await self._resumed.wait()


class SiteStream(Outlet):
    def __init__(self, runtime: Runtime, host: str) -> None:
        super().__init__(runtime.core.state.limits.max_unread_messages)
        self._runtime = runtime
        self._stream = Stream(host)
        runtime.receivers[self._stream] = self._on_delivery
        runtime.step(steps.Connected(self._stream))

    async def receive(self, messages: list[Message]) -> None:
        self._runtime.traffic.record(messages)
        self._runtime.step(steps.Received(self._stream, messages))
        if self._paused:
            await self.until_resumed()

    def on_end_of_input(self) -> None:
        self._runtime.step(steps.Disconnected(self._stream, listening=True))

    def reject(self, ending: Ending) -> None:
        self._runtime.step(steps.Rejected(self._stream, ending))

    def close(self) -> None:
        del self._runtime.receivers[self._stream]
        self._runtime.step(steps.Disconnected(self._stream))

    def _on_delivery(self, delivery: steps.Delivery) -> None:
        self.set_paused(self._stream, delivery.paused)
        self.put(delivery.messages, delivery.ending)
