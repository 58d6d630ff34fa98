"""The sites that the coordinator keeps in memory, and their way to the store and back."""

from dataclasses import replace

from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.records import Records, SiteRecord
from coordinator.core.stream import KnownSite
from tallywire.protocols.account import Account


class SiteTable:
    """Holds each site, with its accounts, until it retires. Then only the store remembers it."""

    def __init__(
        self, records: Records, counters: CounterTable, writes: PendingWrites, now: float
    ) -> None:
        self.by_incarnation: dict[str, KnownSite] = {}
        self.lost = records.lost_sites  # As of the last save.
        self.has_retired = records.has_retired  # Whether any site ever has.
        self.accounts = 0
        self._counters = counters
        self._writes = writes
        for record in records.sites:
            site = KnownSite(record.incarnation, record.name, {}, None, now, record.has_series)
            site.may_have_left = ("greeted", site.incarnation) in records.entries
            self.by_incarnation[site.incarnation] = site
            for counter, known, estimate in self._totals(record):
                account = counter.restore_account(site.incarnation, known, estimate, now)
                site.accounts[counter] = account
            self.accounts += len(site.accounts)

    def admit(
        self, incarnation: str, name: str, record: SiteRecord | None, now: float
    ) -> KnownSite:
        """Adds a site. One that is on record gets its accounts back, to add only the difference."""
        site = self.by_incarnation[incarnation] = KnownSite(incarnation, name)
        self._writes.note(site)
        if record is not None:
            self.set_may_have_left(site, record.state == "departed")
            for counter, known, estimate in self._totals(record):
                was_lost = counter.generation in record.losses
                account = counter.reinstate_account(incarnation, known, estimate, was_lost, now)
                self.add_account(site, counter, account)
                self._counters.touch(counter, now)
        return site

    def set_may_have_left(self, site: KnownSite, may_have_left: bool) -> None:
        if site.may_have_left != may_have_left:
            site.may_have_left = may_have_left
            self._writes.put("greeted", site.incarnation, [True] if may_have_left else None)

    def add_account(self, site: KnownSite, counter: GlobalCounter, account: Account) -> None:
        site.accounts[counter] = account
        self.accounts += 1
        self._writes.note(site, counter)

    def remove_account(self, site: KnownSite, counter: GlobalCounter) -> Account | None:
        account = site.accounts.pop(counter, None)
        self.accounts -= account is not None
        return account

    def retire(self, site: KnownSite, lost: bool, now: float) -> None:
        self.set_may_have_left(site, False)
        totals = {}
        for counter, account in site.accounts.items():
            if lost:
                totals[counter.generation] = (account.known, counter.lose(account, now))
            else:
                counter.depart(account, now)
                totals[counter.generation] = (account.known, account.known)
            self._counters.touch(counter, now)
        del self.by_incarnation[site.incarnation]
        self.accounts -= len(site.accounts)
        self.has_retired = True
        record = SiteRecord(
            site.incarnation, site.name, "departed", totals, has_series=site.has_series
        )
        if lost:
            record = replace(record, state="lost", losses=frozenset(totals))
            self._writes.hurry()
        self._writes.note_retired(site, record)

    def stale_since(self) -> dict[KnownSite, float]:
        """The sites that are away, or that owe some counter an answer."""
        since = {s: s.away_since for s in self.by_incarnation.values() if s.stream is None}
        for counter in self._counters.with_stale_sites():
            for account, time in counter.states.stale.items():
                if account in counter.books.online:
                    site = self.by_incarnation[account.site]
                    since[site] = min(time, since.get(site, time))
        return since

    def _totals(self, record: SiteRecord) -> list[tuple[GlobalCounter, int, int]]:
        counters = self._counters.by_generation
        return [(counters[g], *totals) for g, totals in record.totals.items() if g in counters]
