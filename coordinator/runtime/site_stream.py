"""One site's stream, between a transport and the core."""

import asyncio

from coordinator.core import steps
from coordinator.core.stream import Ending, Stream
from coordinator.runtime.loop import Runtime
from tallywire.messages import Message

__all__ = ["Ending", "SiteStream"]


class SiteStream:
    """The transport reads into `receive` and writes from `take`, until `ended`. Then it closes."""

    def __init__(self, runtime: Runtime, host: str) -> None:
        self.ending: Ending | None = None
        self.ended = asyncio.Event()
        self._runtime = runtime
        self._stream = Stream(host)
        self._unwritten: list[Message] = []
        self._max_unwritten = runtime.core.state.limits.max_unread_messages
        self._paused = False
        self._resumed, self._output = asyncio.Event(), asyncio.Event()
        runtime.receivers[self._stream] = self._on_delivery
        runtime.step(steps.Connected(self._stream))

    async def receive(self, messages: list[Message]) -> None:
        """Returns when there is room for the next frame."""
        self._runtime.traffic.record(messages)
        self._runtime.step(steps.Received(self._stream, messages))
        while self._paused:
            self._resumed.clear()
            await self._resumed.wait()

    async def take(self) -> list[Message]:
        """Waits for messages to write. There are none once the last have been taken."""
        while not (self._unwritten or self.ending):
            self._output.clear()
            await self._output.wait()
        messages, self._unwritten = self._unwritten, []
        return messages

    def on_end_of_input(self) -> None:
        self._runtime.step(steps.Disconnected(self._stream, listening=True))

    def reject(self, ending: Ending) -> None:
        self._runtime.step(steps.Rejected(self._stream, ending))

    def close(self) -> None:
        del self._runtime.receivers[self._stream]
        self._runtime.step(steps.Disconnected(self._stream))

    def _on_delivery(self, delivery: steps.Delivery) -> None:
        self._unwritten += delivery.messages
        self._output.set()
        if self._paused != delivery.paused:
            self._paused = delivery.paused
            self._resumed.set()
        if delivery.ending is not None:
            self.ending = delivery.ending
            self.ended.set()
        elif len(self._unwritten) > self._max_unwritten:
            # Not at once, as the other effects of this step come first.
            ending = Ending("limit", "the site does not read its messages")
            asyncio.get_running_loop().call_soon(self.reject, ending)
