"""The store of a coordinator without a state folder: a bounded table of retired sites."""

from collections import OrderedDict

from coordinator.core.records import Records, SiteRecord

# In entries: one for a site, and one for each of its totals. A departed site returns only if it
# missed the answer to its goodbye, so few of those are needed.
CAPACITY = {"departed": 10_000, "lost": 500_000}


class MemoryStore:
    durable = False

    def __init__(self, capacity: dict[str, int] = CAPACITY) -> None:
        self.has_evicted = False
        self._room = dict(capacity)
        self._tables: dict[str, OrderedDict[str, SiteRecord]] = {
            state: OrderedDict() for state in capacity
        }

    def load(self) -> Records:
        return Records()

    def find(self, incarnation: str) -> SiteRecord | None:
        for table in self._tables.values():
            if record := table.get(incarnation):
                return record
        return None

    def save(self, changes: Records) -> None:
        for record in changes.sites:
            if old := self.find(record.incarnation):
                self._remove(old)
            if record.state != "active":
                table = self._tables[record.state]
                self._room[record.state] -= 1 + len(record.totals)
                while self._room[record.state] < 0 and table:
                    self._remove(next(iter(table.values())))
                    self.has_evicted = True
                table[record.incarnation] = record

    def close(self) -> None:
        pass

    def _remove(self, record: SiteRecord) -> None:
        del self._tables[record.state][record.incarnation]
        self._room[record.state] += 1 + len(record.totals)
