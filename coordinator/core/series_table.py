"""The series that have labels or a window, from their first total until the store has them."""

import math
from collections.abc import Iterable

from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.family import Family, Period, WindowCounter
from coordinator.core.limits import (
    MAX_LABEL_KEYS,
    MAX_OPEN_WINDOWS,
    MAX_WINDOWED_NAMES,
    WINDOWS_A_SERIES,
    Limits,
)
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.records import CounterRecord, Records, WindowRecord
from tallywire.errors import LimitError
from tallywire.series import Series, is_plain, series_of
from tallywire.tables import shrink

# A window that starts later than this comes from a wrong clock, and does not stay in memory.
FAR_AHEAD_SECONDS = 86_400
# That clock may be the coordinator's. So the window first gets the time to end, and this much more.
SKEW_SECONDS = 5
# The time by which history is dropped runs at most this many times as fast as real time, so that a
# clock that briefly reads next year erases nothing.
CATCH_UP = 2
TRUST_SECONDS = 3_600  # A clock that stays ahead of it for this long is right.


class SeriesTable:
    """A window leaves memory when it is final and saved. An idle series leaves one window later."""

    def __init__(
        self, records: Records, limits: Limits, counters: CounterTable, writes: PendingWrites
    ) -> None:
        self.families: dict[str, Family] = {}
        self.by_name: dict[str, dict[str, Family]] = {}  # And then by the window's id.
        self.windowed: dict[Family, None] = {}
        self.windowed_series = 0
        self.window_counters = 0
        self.dropped_events = 0  # Those that came for a window that is no longer kept.
        self.closed_events = 0  # Those of the windows that have left memory.
        # By window id, the latest start that had totals and is not kept. It outlasts the families.
        self.last_dropped: dict[str, int] = {}
        self.steady_time = math.inf
        self.reached = math.inf  # Its highest, to which it returns after the clock was behind.
        self.limits = limits
        self._behind_seconds = 0.0
        self._counters = counters
        self._writes = writes
        self._restore(records)

    @property
    def size(self) -> int:
        """What counts toward the limit on counters."""
        return len(self._counters.by_name) + self.windowed_series

    def admit(self, series: Series) -> Family:
        """Makes room for a series that is not in memory, or raises LimitError."""
        if self.size >= (limit := self.limits.max_counters):
            raise LimitError(
                f"it has its limit of {limit} counters; delete some, or raise --max-counters"
            )
        family = self.families.get(series.family)
        if family is None:
            self._check_new(series)
            family = self._add_family(series.name, series.window_id)
        if not series.labels.keys() <= family.label_keys or family.is_empty:
            if len(keys := family.label_keys | series.labels.keys()) > MAX_LABEL_KEYS:
                raise LimitError(f"the series of a name can use {MAX_LABEL_KEYS} label keys in all")
            family.label_keys = keys
            self._note(family)
        return family

    def create(self, family: Family, key: str) -> GlobalCounter:
        counter = family.counters[key] = self._counters.create(key)
        return counter

    def is_too_old(self, family: Family, start: int) -> bool:
        if start >= family.kept_from or family.window is None:
            return False
        return start < family.window.start_before(self.steady_time, self.limits.keep_windows)

    def on_dropped(self, family: Family, start: int) -> None:
        window_id = family.series.window_id
        if start <= self.last_dropped.get(window_id, -1):
            return
        if window_id not in self.last_dropped and len(self.last_dropped) >= MAX_WINDOWED_NAMES:
            del self.last_dropped[oldest := next(iter(self.last_dropped))]
            self._writes.put("dropped", oldest, None)
        self.last_dropped[window_id] = start
        self._writes.put("dropped", window_id, [start])

    def window_counter(self, family: Family, key: str, start: int, end: int) -> WindowCounter:
        """Finds it, or makes it if there is room."""
        period = family.periods.get(start)
        counter = period.counters.get(key) if period else None
        if counter is not None:
            return counter
        if self.window_counters >= (limit := WINDOWS_A_SERIES * self.limits.max_counters):
            raise LimitError(f"it has its limit of {limit} open windows; raise --max-counters")
        if period is None:
            period = family.periods[start] = Period(family, start, end)
            if period.is_whole:
                self._writes.note_window(WindowRecord(family.id, start, "open"))
        return self._add_counter(period, key)

    def remove(self, family: Family, selection: Series) -> list[GlobalCounter]:
        """Takes the selected series out of memory and the store, and returns their counters."""
        removed = self._take(family, family.counters, selection)
        for period in family.periods.values():
            counters = self._take(family, period.counters, selection)
            self.window_counters -= len(counters)
            period.open_accounts -= sum(len(counter.books.online) for counter in counters)
            removed += counters
        for key in list(family.keys_among(family.carried, selection)):
            del family.carried[key]
            family.last.pop(key, None)
            self.windowed_series -= 1
        if not selection.labels:
            self._drop_windows(family, [*family.stored, *family.periods])
            family.periods.clear()
        self._writes.note_removed(removed, family.labelled(selection) if family.window else None)
        self._forget_if_empty(family)
        return removed

    def sweep(self, wall: float, horizon: float, elapsed_seconds: float) -> None:
        furthest = self.reached + CATCH_UP * elapsed_seconds
        self._behind_seconds = (self._behind_seconds + elapsed_seconds) * (furthest < wall)
        self.steady_time = wall if self._behind_seconds >= TRUST_SECONDS else min(wall, furthest)
        self.reached = max(self.reached, self.steady_time)
        is_crowded = 2 * self.window_counters > WINDOWS_A_SERIES * self.limits.max_counters
        for family in list(self.windowed):
            for start in sorted(family.periods):
                period = family.periods[start]
                period.age += elapsed_seconds
                if period.open_accounts or period.written > self._writes.saved:
                    continue
                is_in_the_way = is_crowded or len(family.periods) > MAX_OPEN_WINDOWS
                is_over = period.end <= (wall if is_in_the_way else horizon)
                has_had_time = is_in_the_way or period.age > period.end - start + SKEW_SECONDS
                if is_over or (has_had_time and start > wall + FAR_AHEAD_SECONDS):
                    self._close(period, horizon, wall)
            assert family.window is not None
            if family.last and horizon >= family.last_end + family.window.seconds:
                self._set_last(family, {})
            if not 0 <= family.prune_at - self.steady_time <= 2 * family.window.seconds:
                self._prune(family)
            self._forget_if_empty(family)

    def _close(self, period: Period, horizon: float, wall: float) -> None:
        family, counters = period.family, period.counters
        del family.periods[period.start]
        self.window_counters -= len(counters)
        for key, counter in counters.items():
            self._counters.remove(counter)
            self.closed_events += counter.books.known
            family.carried[key] += counter.books.known if period.is_whole else 0
        period.counters = {}
        if period.is_whole:
            family.stored.add(period.start)
            self._writes.note_window(WindowRecord(family.id, period.start, "closed"))
        if period.is_whole and period.end <= wall and not period.end < family.last_end <= wall:
            family.last_end, family.is_last_final = period.end, period.end <= horizon
            self._set_last(family, {key: counter.books.known for key, counter in counters.items()})
        else:
            # With late totals, what is held of the last window is no longer the whole of it.
            family.is_last_final &= period.end != family.last_end
            self._release(family, counters)

    def _set_last(self, family: Family, totals: dict[str, int]) -> None:
        before, family.last = family.last, totals
        self._release(family, before)

    def _release(self, family: Family, keys: Iterable[str]) -> None:
        """Forgets those of the series that have become idle."""
        idle = [key for key in keys if key not in family.last]
        for period in family.periods.values():
            idle = [key for key in idle if key not in period.counters]
        for key in idle:
            del family.carried[key]
        self.windowed_series -= len(idle)
        if len(idle) > len(family.carried):
            shrink(family.carried)

    def _prune(self, family: Family) -> None:
        assert family.window is not None
        family.prune_at = family.window.around(self.steady_time)[1]
        oldest = family.window.start_before(self.steady_time, self.limits.keep_windows)
        family.kept_from = max(family.kept_from, oldest)
        if old := [s for s in family.stored if s < oldest and s not in family.periods]:
            self._drop_windows(family, sorted(old))
            self.on_dropped(family, max(old))
            self._note(family)

    def _drop_windows(self, family: Family, starts: list[int]) -> None:
        family.stored.difference_update(starts)
        for start in starts:
            self._writes.note_window(WindowRecord(family.id, start, "dropped"))

    def _take(
        self,
        family: Family,
        table: dict[str, GlobalCounter] | dict[str, WindowCounter],
        selection: Series,
    ) -> list[GlobalCounter]:
        taken = [table.pop(key) for key in list(family.keys_among(table, selection))]
        for counter in taken:
            self._counters.remove(counter)
        return taken

    def _check_new(self, series: Series) -> None:
        if (window := series.window) is None:
            return
        if len(self.windowed) >= MAX_WINDOWED_NAMES:
            raise LimitError(f"it has its limit of {MAX_WINDOWED_NAMES} names with a window")
        for other in self.by_name.get(series.name, {}).values():
            if other.window and other.window.length == window.length:
                raise LimitError(
                    f"its windows of {window.length} follow the time zone {other.window.timezone}, "
                    f"not {window.timezone}; use that one, or another name"
                )

    def _add_family(self, name: str, window_id: str) -> Family:
        family = Family(name, window_id)
        self.families[family.id] = self.by_name.setdefault(name, {})[window_id] = family
        if family.window is not None:
            self.windowed[family] = None
            if self.steady_time < math.inf:
                self._prune(family)
        return family

    def _add_counter(self, period: Period, key: str) -> WindowCounter:
        counter = period.counters[key] = self._counters.make(WindowCounter, CounterRecord(key, 0))
        counter.period, counter.parts, counter.topic = period, {}, period.family.name
        self.window_counters += 1
        if key not in period.family.carried:
            period.family.carried[key] = 0
            self.windowed_series += 1
        return counter

    def _forget_if_empty(self, family: Family) -> None:
        if family.is_empty:
            del self.families[family.id], self.by_name[family.name][family.series.window_id]
            self.windowed.pop(family, None)
            if not self.by_name[family.name]:
                del self.by_name[family.name]
            self._writes.put("family", family.id, None)

    def _note(self, family: Family) -> None:
        if family.window is not None:
            self._writes.put("family", family.id, [sorted(family.label_keys), family.kept_from])

    def _restore(self, records: Records) -> None:
        for key, counter in self._counters.by_name.items():
            if not is_plain(key):
                series = series_of(key)
                family = self.families.get(series.family) or self._add_family(series.name, "")
                family.counters[key] = counter
                family.label_keys.update(series.labels)
        for (kind, key), value in records.entries.items():
            if kind == "dropped" and value:
                self.last_dropped[key] = value[0]
            elif kind == "family" and value:
                family = self._add_family(*key.split("\t"))
                family.label_keys, family.kept_from = set(value[0]), value[1]
        for family_id, start, state in records.windows:
            family = self.families[family_id]
            assert family.window is not None
            if state == "open":
                family.periods[start] = Period(family, start, family.window.starting_near(start)[1])
            else:
                family.stored.add(start)
        for family_id, start, labels, part, total in records.window_totals:
            period, key = self.families[family_id].periods[start], family_id + labels
            (period.counters.get(key) or self._add_counter(period, key)).restore(part, total)
            # The running total starts from zero, which Prometheus takes for a restart.
            period.family.carried[key] -= total
