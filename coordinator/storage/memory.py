"""The store of a coordinator without a state folder: retired sites and closed windows."""

from collections import OrderedDict
from collections.abc import Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from coordinator.core.records import DeposedError, Found, Labelled, Records, SiteRecord
from coordinator.storage.memory_windows import MemoryWindows

# In entries: one for a site, and one for each of its totals. A departed site returns only if it
# missed the answer to its goodbye, so few of those are needed.
CAPACITY = {"departed": 10_000, "lost": 500_000}

_Result = TypeVar("_Result")


def at_once(call: Coroutine[Any, Any, _Result]) -> _Result:
    """Lets a simulation, which has no event loop, use a store that never waits."""
    try:
        call.send(None)
    except StopIteration as end:
        result: _Result = end.value
        return result
    raise RuntimeError("the store waited")


class MemoryStore:
    durable = False
    name = "its memory"

    def __init__(self, capacity: dict[str, int] = CAPACITY) -> None:
        self._closed = False
        self._has_evicted = False
        self._lost_sites = 0
        self._windows = MemoryWindows()
        self._room = dict(capacity)
        self._tables: dict[str, OrderedDict[str, SiteRecord]] = {
            state: OrderedDict() for state in capacity
        }

    async def load(self) -> Records:
        return Records()

    async def find(self, incarnations: Sequence[str], timeout_seconds: float) -> Found:
        self._check_open()
        records = filter(None, map(self._find, incarnations))
        return Found({record.incarnation: record for record in records}, self._has_evicted)

    async def save(self, changes: Records, timeout_seconds: float) -> int:
        self._check_open()
        self._windows.save(changes)
        if changes.write_offs:
            self._write_off(changes.write_offs)
        for record in changes.sites:
            if old := self._find(record.incarnation):
                self._remove(old)
            if record.state != "active":
                table = self._tables[record.state]
                self._room[record.state] -= 1 + len(record.totals)
                while self._room[record.state] < 0 and table:
                    self._remove(next(iter(table.values())))
                    self._has_evicted = True
                table[record.incarnation] = record
                self._lost_sites += bool(record.losses)
        return self._lost_sites

    async def sum_windows(
        self, series: Labelled, starts: Sequence[int], timeout_seconds: float
    ) -> list[int | None]:
        self._check_open()
        return self._windows.sums(series, starts)

    async def close(self) -> None:
        self._closed = True

    def _check_open(self) -> None:
        if self._closed:
            raise DeposedError("the store is closed")

    def _find(self, incarnation: str) -> SiteRecord | None:
        for table in self._tables.values():
            if record := table.get(incarnation):
                return record
        return None

    def _remove(self, record: SiteRecord) -> None:
        del self._tables[record.state][record.incarnation]
        self._room[record.state] += 1 + len(record.totals)
        self._lost_sites -= bool(record.losses)

    def _write_off(self, generations: frozenset[int]) -> None:
        lost = self._tables["lost"]
        for name, record in list(lost.items()):
            if not record.losses.isdisjoint(generations):
                lost[name] = replace(record, losses=record.losses - generations)
                self._lost_sites -= not lost[name].losses
