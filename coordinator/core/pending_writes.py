"""What has changed since the last save, and what may only be said once that is saved."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from coordinator.core.counter import GlobalCounter
from coordinator.core.family import WindowCounter
from coordinator.core.records import (
    Deletion,
    Found,
    History,
    Labelled,
    Records,
    SiteRecord,
    WindowRecord,
    WindowTotal,
)
from coordinator.core.stream import KnownSite, Stream
from tallywire.messages import Message
from tallywire.protocols.account import Account


@dataclass
class Transaction:
    """One save, and what follows from it."""

    number: int
    changes: Records
    totals: list[tuple[GlobalCounter, int]]
    held: list[tuple[Stream, list[Message]]]


class PendingWrites:
    """One transaction is out at a time: `take`, save until it succeeds, and then `on_saved`."""

    def __init__(self, durable: bool) -> None:
        self.durable = durable
        self.dirty = False
        self.urgent = False  # Somebody is waiting for the next save.
        self.saved = 0  # The number of the last transaction that was saved.
        self.retired_sites: dict[str, SiteRecord] = {}  # Until the store can be asked for them.
        self._taken = 0
        self._counters: dict[GlobalCounter, None] = {}
        self._sites: dict[KnownSite, dict[GlobalCounter, None]] = {}
        self._window_totals: dict[WindowCounter, dict[str, int]] = {}  # By part.
        self._changes = Records()  # All the rest.
        self.streams: dict[Stream, None] = {}  # Those that have messages held.
        self._write_offs: set[int] = set()
        self._write_offs_out: frozenset[int] = frozenset()  # In the transaction that is out.

    def hurry(self) -> int:
        """Returns the value of `saved` from which everything so far is saved."""
        self.dirty = self.urgent = True
        return self._taken + 1

    def note(self, site: KnownSite, counter: GlobalCounter | None = None) -> None:
        self.dirty = True
        self.retired_sites.pop(site.incarnation, None)
        counters = self._sites.setdefault(site, {})
        if counter is not None and self.durable:
            counters[counter] = self._counters[counter] = None

    def note_retired(self, site: KnownSite, record: SiteRecord) -> None:
        self.dirty = True
        self._sites.pop(site, None)
        self.retired_sites[record.incarnation] = record
        if self.durable:
            self._counters.update(dict.fromkeys(site.accounts))

    def note_deleted(self, counter: GlobalCounter) -> None:
        self._end_losses({counter.generation})
        self._counters.pop(counter, None)
        self.note_deletion(Deletion(counter.name, counter.generation))

    def note_deletion(self, deletion: Deletion) -> None:
        self._changes.deletions.append(deletion)

    def note_removed(self, counters: Collection[GlobalCounter], windows: Labelled | None) -> None:
        """These series have been deleted, with their windows if they have any."""
        generations = [counter.generation for counter in counters if counter.generation]
        self._end_losses(set(generations))
        self._changes.removed += generations
        self._changes.erased += [windows] if windows else []
        for counter in counters:
            self._counters.pop(counter, None)
            if isinstance(counter, WindowCounter):
                self._window_totals.pop(counter, None)

    def note_window(self, window: WindowRecord) -> None:
        self.dirty = True
        self._changes.windows.append(window)

    def note_window_total(self, counter: WindowCounter, account: Account) -> None:
        self.dirty, counter.period.written = True, self._taken + 1
        self._window_totals.setdefault(counter, {})[account.site] = account.known

    def put(self, kind: str, key: str, value: list[Any] | None) -> None:
        """Sets or removes an entry."""
        if self.durable:
            self.dirty = True
            self._changes.entries[kind, key] = value

    def note_written_off(self, counters: Collection[GlobalCounter]) -> None:
        self._end_losses({counter.generation for counter in counters})
        if self.durable:
            self._counters.update(dict.fromkeys(counters))

    def record_of(self, incarnation: str, found: Found) -> SiteRecord | None:
        """That of a retired site, as it will be once everything so far is saved."""
        if record := self.retired_sites.get(incarnation):
            return record
        record = found.sites.get(incarnation)
        if record and record.losses:
            return replace(record, losses=record.losses - self._write_offs - self._write_offs_out)
        return record

    def hold(self, stream: Stream, message: Message) -> None:
        """Keeps a message back until everything so far is saved."""
        stream.held.append(message)
        self.streams[stream] = None
        self.dirty = self.urgent = True

    def drop(self, stream: Stream) -> None:
        self.streams.pop(stream, None)

    def take(self, history: History) -> Transaction:
        changes, self._changes = self._changes, Records()
        changes.sites = [_active_record(site, counters) for site, counters in self._sites.items()]
        changes.sites += self.retired_sites.values()
        changes.counters = [counter.record() for counter in self._counters]
        for counter, parts in self._window_totals.items():
            family, start = counter.period.family.id, counter.period.start
            place = (family, start, counter.name[len(family) :])
            changes.window_totals += [WindowTotal(*place, *each) for each in parts.items()]
        self._write_offs_out, self._write_offs = frozenset(self._write_offs), set()
        changes.history, changes.write_offs = history, self._write_offs_out
        totals = [(each, each.books.known) for each in (*self._counters, *self._window_totals)]
        held = [(stream, stream.held) for stream in self.streams]
        for stream in self.streams:
            stream.held = []
        self._counters, self._sites, self._window_totals, self.streams = {}, {}, {}, {}
        self.dirty = self.urgent = False
        self._taken += 1
        return Transaction(self._taken, changes, totals, held)

    def on_saved(self, transaction: Transaction) -> None:
        self.saved, self._write_offs_out = transaction.number, frozenset()
        for counter, total in transaction.totals:
            counter.saved_total = total
        for record in transaction.changes.sites:
            if self.retired_sites.get(record.incarnation) is record:
                del self.retired_sites[record.incarnation]

    def confirmed(self, counter: GlobalCounter) -> int:
        return counter.saved_total if self.durable else counter.books.known

    def _end_losses(self, generations: set[int]) -> None:
        self.hurry()
        self._write_offs |= generations
        for name, record in self.retired_sites.items():
            if not record.losses.isdisjoint(generations):
                self.retired_sites[name] = replace(record, losses=record.losses - generations)


def _active_record(site: KnownSite, counters: dict[GlobalCounter, None]) -> SiteRecord:
    totals = {
        counter.generation: (account.known, counter.best_estimate(account))
        for counter in counters
        if (account := site.accounts.get(counter))
    }
    return SiteRecord(site.incarnation, site.name, "active", totals, has_series=site.has_series)
