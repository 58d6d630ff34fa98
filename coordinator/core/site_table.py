"""The sites that the coordinator keeps in memory, and their way to the store and back."""

from collections.abc import Callable

from coordinator.core.counter import Counter
from coordinator.core.counter_table import Catalog
from coordinator.core.pending_writes import Journal
from coordinator.core.records import Records, SiteRecord
from coordinator.core.stream import Member
from tallywire.protocols.books import Account


class Roster:
    def __init__(
        self,
        records: Records,
        catalog: Catalog,
        journal: Journal,
        touch: Callable[[Counter, float], None],
        now: float,
    ) -> None:
        self.members: dict[str, Member] = {}
        self.lost = records.lost_sites
        self.accounts = 0
        self._catalog = catalog
        self._journal = journal
        self._touch = touch
        for record in records.sites:
            member = self.members[record.incarnation] = Member(record.incarnation, record.name)
            member.away_since = now
            for counter, known, estimate in self._totals(record):
                account = counter.restore_account(member.incarnation, known, estimate, now)
                member.accounts[counter] = account
            self.accounts += len(member.accounts)

    def admit(self, incarnation: str, name: str, record: SiteRecord | None, now: float) -> Member:
        """Adds a site. One that is on record gets its accounts back, to add only the difference."""
        member = self.members[incarnation] = Member(incarnation, name)
        self._journal.note(member)
        if record is not None:
            was_lost = record.state == "lost"
            self.lost -= was_lost
            for counter, known, estimate in self._totals(record):
                account = counter.reinstate_account(incarnation, known, estimate, was_lost, now)
                self.add_account(member, counter, account)
                self._touch(counter, now)
        return member

    def add_account(self, member: Member, counter: Counter, account: Account) -> None:
        member.accounts[counter] = account
        self.accounts += 1
        self._journal.note(member, counter)

    def remove_account(self, member: Member, counter: Counter) -> Account | None:
        account = member.accounts.pop(counter, None)
        self.accounts -= account is not None
        return account

    def retire(self, member: Member, lost: bool, now: float) -> None:
        totals = {}
        for counter, account in member.accounts.items():
            if lost:
                totals[counter.generation] = (account.known, counter.lose(account, now))
            else:
                counter.depart(account, now)
                totals[counter.generation] = (account.known, account.known)
            self._touch(counter, now)
        del self.members[member.incarnation]
        self.accounts -= len(member.accounts)
        self.lost += lost
        record = SiteRecord(member.incarnation, member.name, "lost" if lost else "departed", totals)
        self._journal.note_retired(member, record)

    def stale_since(self) -> dict[Member, float]:
        """The sites that are away, or that owe some counter an answer."""
        since = {m: m.away_since for m in self.members.values() if m.stream is None}
        for counter in self._catalog.by_name.values():
            if counter.stale and counter.books.online:
                for account in counter.stale.keys() & counter.books.online.keys():
                    member, time = self.members[account.site], counter.stale[account]
                    since[member] = min(time, since.get(member, time))
        return since

    def _totals(self, record: SiteRecord) -> list[tuple[Counter, int, int]]:
        counters = self._catalog.by_generation
        return [(counters[g], *totals) for g, totals in record.totals.items() if g in counters]
