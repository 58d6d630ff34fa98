"""The tables that all parts of the core share."""

from dataclasses import replace
from typing import Any

from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.coverage import Coverage
from coordinator.core.family import WindowCounter
from coordinator.core.limits import Limits
from coordinator.core.outbox import Outbox
from coordinator.core.pending_writes import PendingWrites, Transaction
from coordinator.core.quota_table import QuotaTable
from coordinator.core.records import Records
from coordinator.core.recovery import Recovery, Start
from coordinator.core.series_table import SeriesTable
from coordinator.core.site_table import SiteTable
from coordinator.core.store_queue import StoreQueue
from tallywire.notices import WARNING
from tallywire.protocols.account import Account
from tallywire.protocols.settings import Settings, band
from tallywire.reading import MAX_PUBLISHED, Reading


def saved_times(records: Records, wall: float) -> list[Any]:
    """The last generation, the horizon, when the state began, and the steady time."""
    # A state that has sites and no such entry is older than windows are.
    fresh: list[Any] = [0, wall, wall if records.history == "new" else 0, wall]
    return records.entries.get(("times", "")) or fresh


class State:
    """Anything may look at it between steps, but only a step changes it."""

    def __init__(self, settings: Settings, limits: Limits, start: Start) -> None:
        self.settings = settings
        self.limits = limits
        self.is_leased = False  # Whether it is a shard of a cluster.
        self.outbox = Outbox()
        self.writes = PendingWrites(start.durable)
        self.recovery = Recovery(start)
        self.store = StoreQueue(self.writes, self._take_writes, self.outbox, start.store_name)
        records, wall = start.records, start.wall
        generation, horizon, born, steady_time = saved_times(records, wall)
        self.born: float = born  # When the state began.
        generation = max(generation, start.first_generation)
        self.counters = CounterTable(settings, records, generation, self.outbox)
        self.series = SeriesTable(records, limits, self.counters, self.writes)
        self.series.reached, self.series.steady_time = steady_time, min(steady_time, wall)
        self.quotas = QuotaTable(records.entries, limits, self.writes)
        self.sites = SiteTable(records, self.counters, self.writes, start.now)
        self.coverage = Coverage(records.entries, self.writes)
        for site in self.sites.by_incarnation.values():
            if site.has_series:
                self.coverage.until[site] = min(horizon, wall)
                self.coverage.on_away(site)
        self.now, self.wall = start.now, wall  # Of the latest step.
        self._doubts = (start.now < self.recovery.unsure_until, self.recovery.has_forgotten)

    def reading(self, counter: GlobalCounter, reading: Reading | None = None) -> Reading:
        """The counter's present one, or the one given, claiming no more than is known."""
        reading = reading or counter.reading()
        if not self._is_in_doubt(counter):
            return reading
        high = min(band(reading.estimate, self.settings.epsilon)[1], MAX_PUBLISHED)
        return replace(reading, high=high, exact=False, bounded=False)

    @property
    def has_doubts(self) -> bool:
        """Whether `is_bounded` may say otherwise than a plain counter itself."""
        is_unsure = self.now < self.recovery.unsure_until or self.recovery.has_forgotten
        return is_unsure or bool(self.coverage.unopened)

    def is_bounded(self, counter: GlobalCounter) -> bool:
        return counter.is_bounded and not self._is_in_doubt(counter)

    def _is_in_doubt(self, counter: GlobalCounter) -> bool:
        is_lacking = self.coverage.lacks_plain(counter.name, self.now)
        return is_lacking or self.recovery.is_in_doubt(counter, self.now)

    def finish(self, counter: WindowCounter, account: Account) -> None:
        """A site's stream no longer has this window open."""
        counter.finish(account, self.now)
        self.writes.note_window_total(counter, account)
        self.counters.touch(counter, self.now)

    def review_doubts(self) -> None:
        """Call it when the recovery may have changed, by itself or otherwise."""
        recovery = self.recovery
        if is_unsure := self.now < recovery.unsure_until:
            self.outbox.wake_by(recovery.unsure_until)
        if self._doubts == (is_unsure, recovery.has_forgotten):
            return
        self._doubts = (is_unsure, recovery.has_forgotten)
        self.counters.touch_all()
        if self.writes.durable:
            self.writes.hurry()
        if recovery.has_forgotten and not is_unsure:
            self.outbox.note(
                WARNING,
                "an earlier run had totals that no site has brought back, so readings are only "
                "lower bounds; `tallywire write-off` accepts the loss",
            )

    def _take_writes(self) -> Transaction:
        times = [self.coverage.saved_horizon(self.wall), self.born, self.series.reached]
        self.writes.put("times", "", [self.counters.generation, *times])
        return self.writes.take(self.recovery.history(self.now))
