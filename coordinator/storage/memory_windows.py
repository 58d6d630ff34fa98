"""The totals of windows, in memory."""

import logging
from collections.abc import Sequence

from coordinator.core.records import Labelled, Records

log = logging.getLogger("tallywire.coordinator")

MAX_WINDOW_TOTALS = 1_000_000


class MemoryWindows:
    """When it is full, the totals of the window that it heard of first make room."""

    def __init__(self, capacity: int = MAX_WINDOW_TOTALS) -> None:
        # By family and start, then by labels, then by part.
        self.windows: dict[tuple[str, int], dict[str, dict[str, int]]] = {}
        self._evicted: set[tuple[str, int]] = set()
        self._capacity = self._room = capacity

    def save(self, changes: Records) -> None:
        for series in changes.erased:
            for (family, _), window in self.windows.items():
                for labels in _labels_in(window, series) if family == series.family else ():
                    self._room += len(window.pop(labels))
        for family, start, state in changes.windows:
            if state == "dropped":
                self._drop((family, start))
                self._evicted.discard((family, start))
        for family, start, labels, part, total in changes.window_totals:
            parts = self.windows.setdefault((family, start), {}).setdefault(labels, {})
            self._room -= part not in parts
            parts[part] = max(parts.get(part, 0), total)
        while self._room < 0:
            if not self._evicted:
                log.warning(
                    "dropping the oldest windows, as there is room for %d totals without "
                    "--state-dir; their readings will be lower bounds",
                    self._capacity,
                )
            self._evicted.add(oldest := next(iter(self.windows)))
            self._drop(oldest)

    def sums(self, series: Labelled, starts: Sequence[int]) -> list[int | None]:
        return [self._sum(series, (series.family, start)) for start in starts]

    def _sum(self, series: Labelled, place: tuple[str, int]) -> int | None:
        if place in self._evicted:
            return None
        window = self.windows.get(place, {})
        return sum(sum(window[labels].values()) for labels in _labels_in(window, series))

    def _drop(self, place: tuple[str, int]) -> None:
        self._room += sum(map(len, self.windows.pop(place, {}).values()))


def _labels_in(window: dict[str, dict[str, int]], series: Labelled) -> list[str]:
    if series.only is not None:
        return [series.only] if series.only in window else []
    return [labels for labels in window if all(mark in labels for mark in series.marks)]
