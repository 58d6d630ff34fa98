"""What one stream says about series: starting them, and handing in the windows that have ended."""

from collections import deque

from site_agent.core.incarnation import Incarnation, LocalCounter
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.windows import window_of

_NO_LOSSES = (0, 0, False)


class HandIn:
    """The total of an ended window is forgotten only when the coordinator has saved it."""

    def __init__(self, incarnation: Incarnation, generation: int) -> None:
        self.generation = generation
        self.unstored: set[int] = set()  # The ids whose last totals have been sent.
        self._incarnation = incarnation
        self._new: list[int] = []  # Those sent since the last Progress.
        self._awaited: deque[tuple[list[int], tuple[int, int, bool]]] = deque()
        self._losses = _NO_LOSSES  # As last told.
        # The ids of stored windows by key, for each time until which they may be followed.
        self._followable: dict[tuple[str, int], dict[str, int]] = {}

    @property
    def is_progress_due(self) -> bool:
        return bool(self._new) or self._incarnation.losses not in (self._losses, _NO_LOSSES)

    def start(self, counter: LocalCounter, is_final: bool) -> m.Start:
        counter.generation = counter.generation or self.generation
        generation = 0 if counter.generation == self.generation else counter.generation
        name, total, span = counter.name, counter.half.total, counter.span
        if span is None:
            return m.Start(name, total=total, generation=generation)
        ids = self._followable.get((span.window_id, span.start))
        if ids and (earlier := ids.get(name)) is not None:
            return m.Start("", earlier + 1, total, 0, is_final, span.era, generation)
        return m.Start(name, 0, total, span.start, is_final, span.era, generation)

    def on_last_total(self, counter_id: int) -> None:
        self._new.append(counter_id)
        self.unstored.add(counter_id)

    def progress(self) -> m.Progress:
        """It follows every Start and final count that was waiting."""
        incarnation = self._incarnation
        time_ms = int(incarnation.calendar.time * 1_000)
        for window_id, end in list(self._followable):
            if end + window_of(window_id).seconds <= time_ms / 1_000:
                del self._followable[window_id, end]
        if not self.is_progress_due:
            return m.Progress(time_ms)
        self._losses = incarnation.losses
        self._awaited.append((self._new, self._losses))
        self._new = []
        return m.Progress(time_ms, True, *self._losses)

    def on_stored(self, by_id: dict[int, LocalCounter]) -> None:
        if not self._awaited:
            raise PeerError("nothing was waiting to be stored")
        incarnation = self._incarnation
        ids, losses = self._awaited.popleft()
        if incarnation.losses == losses:
            incarnation.dropped, incarnation.has_rejected, self._losses = (0, 0), False, _NO_LOSSES
        self.unstored = self.unstored.difference(ids)
        time = incarnation.calendar.time
        for counter_id in ids:
            if (counter := by_id.pop(counter_id, None)) is None:
                continue  # It was refused or deleted.
            incarnation.forget(counter)
            span = counter.span
            is_current_era = span and span.window_id and span.era == incarnation.calendar.era
            if span and is_current_era and time < span.end + window_of(span.window_id).seconds:
                ids_by_key = self._followable.setdefault((span.window_id, span.end), {})
                ids_by_key[counter.name] = counter_id
