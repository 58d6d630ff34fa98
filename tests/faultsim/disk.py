"""A coordinator's state folder, in memory."""

import dataclasses

from coordinator.core.records import CounterRecord, Deletion, Records, SiteRecord


class FakeStore:
    """Behaves as SqliteStore does, and outlives the coordinators that use it."""

    durable = True

    def __init__(self, max_retired_sites: int) -> None:
        self.has_evicted = False
        self._max_retired_sites = max_retired_sites
        self._counters: dict[int, CounterRecord] = {}
        self._deletions: dict[str, Deletion] = {}
        self._sites: dict[str, SiteRecord] = {}

    def load(self) -> Records:
        return Records(
            list(self._deletions.values()),
            list(self._counters.values()),
            self._in_state("active"),
            len(self._in_state("lost")),
        )

    def find(self, incarnation: str) -> SiteRecord | None:
        record = self._sites.get(incarnation)
        return record if record and record.state != "active" else None

    def save(self, changes: Records) -> None:
        for deletion in changes.deletions:
            self._counters.pop(deletion.generation, None)
            self._deletions[deletion.name] = deletion
        for counter in changes.counters:
            self._counters[counter.generation] = counter
        for site in changes.sites:
            old = self._sites.pop(site.incarnation, site)
            totals = old.totals | site.totals
            self._sites[site.incarnation] = dataclasses.replace(site, totals=totals)
            if site.state != "active":
                for oldest in self._in_state(site.state)[: -self._max_retired_sites]:
                    del self._sites[oldest.incarnation]
                    self.has_evicted = True

    def close(self) -> None:
        pass

    def _in_state(self, state: str) -> list[SiteRecord]:
        return [site for site in self._sites.values() if site.state == state]
