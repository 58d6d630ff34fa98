"""A coordinator's state folder, in memory."""

import dataclasses

from coordinator.core.records import DeposedError, Found, Records, WindowRecord, WindowTotal
from coordinator.storage.memory_windows import MemoryWindows


class Disk:
    """It outlives the stores that are opened on it."""

    def __init__(self):
        self.owner = None
        self.has_evicted = False
        self.history = "new"
        self.counters, self.deletions, self.sites = {}, {}, {}
        self.entries, self.window_states, self.totals = {}, {}, MemoryWindows()


class SimulatedStore:
    durable = True
    name = "the state folder"

    def __init__(self, disk, max_retired_sites):
        self._disk, disk.owner = disk, self
        self._max_retired_sites = max_retired_sites

    async def load(self):
        disk = self._owned()
        deletions, counters = list(disk.deletions.values()), list(disk.counters.values())
        active = list(map(self._current, self._in_state("active")))
        retired = len(active) < len(disk.sites)
        figures = {"lost_sites": self._lost_sites(), "has_retired": retired}
        records = Records(deletions, counters, active, disk.history, **figures)
        records.entries = dict(disk.entries)
        for place, state in disk.window_states.items():
            records.windows.append(WindowRecord(*place, state))
            for labels, parts in disk.totals.windows.get(place, {}).items():
                if state == "open":
                    records.window_totals += [
                        WindowTotal(*place, labels, *p) for p in parts.items()
                    ]
        return records

    async def sum_windows(self, series, starts, timeout_seconds):
        return self._owned().totals.sums(series, starts)

    async def find(self, incarnations, timeout_seconds):
        disk = self._owned()
        sites = filter(None, map(disk.sites.get, incarnations))
        retired = {s.incarnation: self._current(s) for s in sites if s.state != "active"}
        return Found(retired, disk.has_evicted)

    async def save(self, changes, timeout_seconds):
        disk = self._owned()
        disk.history = changes.history
        for site in self._in_state("lost"):
            losses = site.losses - changes.write_offs
            disk.sites[site.incarnation] = dataclasses.replace(site, losses=losses)
        disk.entries = {k: v for k, v in (disk.entries | changes.entries).items() if v is not None}
        disk.totals.save(changes)
        for family, start, state in changes.windows:
            disk.window_states[family, start] = state
            if state == "dropped":
                del disk.window_states[family, start]
        for generation in changes.removed:
            disk.counters.pop(generation, None)
        for deletion in changes.deletions:
            disk.counters.pop(deletion.generation, None)
            disk.deletions.pop(deletion.name, None)
            disk.deletions[deletion.name] = deletion
        for counter in changes.counters:
            disk.counters[counter.generation] = counter
        for site in changes.sites:
            old = disk.sites.pop(site.incarnation, site)
            disk.sites[site.incarnation] = dataclasses.replace(
                site, totals=old.totals | site.totals
            )
            if site.state != "active":
                for oldest in self._in_state(site.state)[: -self._max_retired_sites]:
                    del disk.sites[oldest.incarnation]
                    disk.has_evicted = True
        return self._lost_sites()

    async def close(self):
        if self._disk.owner is self:
            self._disk.owner = None

    def _owned(self):
        if self._disk.owner is not self:
            raise DeposedError("the disk is another's")
        return self._disk

    def _lost_sites(self):
        return sum(bool(site.losses) for site in self._disk.sites.values())

    def _current(self, site):
        totals = {g: total for g, total in site.totals.items() if g in self._disk.counters}
        return dataclasses.replace(site, totals=totals)

    def _in_state(self, state):
        return [site for site in self._disk.sites.values() if site.state == state]
