"""Checks that the coordinator's running sums and tables agree with its accounts."""

from coordinator.core.coordinator import Hub
from coordinator.core.counter import Counter
from tests.faultsim.ledger import require


def audit_counter(hub: Hub, counter: Counter) -> None:
    books, record = counter.books, counter.record()
    known, estimate = record.retired, record.retired + record.lost_excess
    online = stale = 0
    for member in hub.roster.members.values():
        if (account := member.accounts.get(counter)) is not None:
            known += account.known
            estimate += account.estimate
            is_stale = account in counter.stale
            stale += is_stale
            if account in books.online:
                online += 1
                require(member.stream, "an online account has a stream", member.name)
            else:
                require(is_stale, "an absent site is stale", member.name)
    sums = (books.known, books.estimate + books.owed, len(books.online), len(counter.stale))
    require(sums == (known, estimate, online, stale), "the books add up", sums, known, estimate)
    require(record.lost_excess >= 0 <= record.lost_sites, "the books add up", record)
    require(counter._collector.overdue <= counter.stale.keys(), "an overdue site is stale")
    require(counter in hub.busy or not counter.busy, "a busy counter gets ticks", counter.name)


def audit_roster(hub: Hub) -> None:
    counters = [counter for member in hub.roster.members.values() for counter in member.accounts]
    require(hub.roster.accounts == len(counters), "the roster adds up", hub.roster.accounts)
    require(set(counters) <= set(hub.counters.values()), "a deleted counter has no accounts")
    require(hub.roster.lost >= 0, "the roster adds up", hub.roster.lost)
