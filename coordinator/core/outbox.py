"""Where the parts of the core leave their effects until the step ends."""

import math

from coordinator.core.steps import Answer, Delivery, Effects
from coordinator.core.stream import Stream
from tallywire.notices import Notice


class Outbox:
    def __init__(self) -> None:
        self.changed: dict[str, None] = {}
        self.streams: dict[Stream, None] = {}
        self.answers: list[Answer] = []
        self.notices: list[Notice] = []
        self.wake_at = math.inf
        self._collection_seconds: list[float] = []

    def wake_by(self, time: float) -> None:
        """Holds until the next tick, at which each part has to ask again."""
        if time < self.wake_at:
            self.wake_at = time

    def note(self, level: int, text: str) -> None:
        self.notices.append(Notice(level, text))

    def on_collected(self, seconds: float) -> None:
        self._collection_seconds.append(seconds)

    def take(self) -> Effects:
        effects = Effects(self.changed, self.wake_at)
        self.changed = {}
        if self.streams:
            effects.deliveries = [
                Delivery(stream, stream.take(), stream.ending, stream.is_paused)
                for stream in self.streams
            ]
            self.streams.clear()
        if self.answers:
            effects.answers, self.answers = self.answers, []
        if self.notices:
            effects.notices, self.notices = self.notices, []
        if self._collection_seconds:
            effects.collection_seconds, self._collection_seconds = self._collection_seconds, []
        return effects
