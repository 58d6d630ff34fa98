"""Large frames, which are handled a slice at a time so that they hold up nobody else."""

import math
from collections.abc import Iterable, Sequence

from coordinator.core.conversation import Conversation
from coordinator.core.state import State
from coordinator.core.stream import Stream
from tallywire.messages import CHECKPOINTS, Busy, Message, extra_seconds

SLICE_MESSAGES = 250
BUSY_INTERVAL_SECONDS = 0.9  # Under that of the sweeps.


class Backlog:
    """Serves streams in the order in which their frames came, and tells those that wait so."""

    def __init__(self, state: State, conversation: Conversation) -> None:
        self.streams: dict[Stream, None] = {}
        self._state = state
        self._conversation = conversation

    def receive(self, stream: Stream, messages: Sequence[Message]) -> None:
        if len(messages) <= SLICE_MESSAGES and not stream.inbox:
            self._conversation.receive(stream, messages)
        elif stream.site is not None:
            stream.inbox += messages
            self.streams[stream] = stream.has_news[stream] = None
            self._say_busy([stream])

    def work(self) -> None:
        if self.streams:
            self.serve(next(iter(self.streams)), SLICE_MESSAGES)

    def serve(self, stream: Stream, most: float = math.inf) -> None:
        end = int(min(most, len(stream.inbox)))
        messages, stream.inbox = stream.inbox[:end], stream.inbox[end:]
        stream.heard_at = self._state.now
        self._conversation.receive(stream, messages)
        if not stream.inbox:
            del self.streams[stream]
            if stream.ending is None:
                stream.has_news[stream] = None

    def sweep(self) -> None:
        store = self._state.store
        self._say_busy(self.streams)
        if store.fault is None:
            self._say_busy(store.waiting_streams())

    def _say_busy(self, streams: Iterable[Stream]) -> None:
        now = self._state.now
        for stream in streams:
            if now >= stream.busy_at and not stream.ending and CHECKPOINTS in stream.hello.features:
                stream.busy_at = now + BUSY_INTERVAL_SECONDS
                stream.send(Busy(int(1_000 * extra_seconds(self._state.sites.accounts))))
