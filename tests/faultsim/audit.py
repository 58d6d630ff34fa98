"""Checks that the coordinator's running sums and tables agree with its accounts."""

from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, TICK_SECONDS
from tallywire.protocols.account import Phase, Standing
from tests.faultsim.ledger import require


def audit_counter(state, counter):
    books, states, record = counter.books, counter.states, counter.record()
    known, estimate = record.retired_total, record.retired_total + record.lost_excess
    online = stale = awaited = new = 0
    for site in state.sites.by_incarnation.values():
        if (account := site.accounts.get(counter)) is None:
            continue
        known += account.known
        estimate += account.estimate
        is_stale = account in states.stale
        stale += is_stale
        awaited += account.standing in (Standing.AWAITED, Standing.BEHIND)
        new += account.is_new
        if account.phase is Phase.AWAY:
            require(is_stale, "an absent site is stale", site.name)
        else:
            online += 1
            require(site.stream, "an online account has a stream", site.name)
        require(is_stale or account.standing < Standing.OVERDUE, "an overdue site is stale")
        owes = account.phase not in (Phase.AWAY, Phase.REPORTING)
        require(owes == (account.standing is not Standing.CLEAR), "the two states agree")
    sums = (books.known, books.estimate + books.correction, len(books.online), len(states.stale))
    require(sums == (known, estimate, online, stale), "the books add up", sums, known, estimate)
    require((states.awaited, states.new) == (awaited, new), "the states add up", awaited, new)
    require(record.lost_excess >= 0 <= record.lost_sites, "the books add up", record)


def audit_timers(state, wake_at):
    for counter in state.counters.by_name.values():
        latest = max(counter.wake_at, state.now) + TICK_SECONDS + 1e-6
        require(wake_at <= latest, "a counter is woken in time", counter.name)
        if counter.collection:
            waited = state.now - counter.collection.started
            require(waited < COLLECTION_TIMEOUT_SECONDS + 0.1, "an exact read never hangs")


def audit_sites(state):
    sites = state.sites
    counters = [counter for site in sites.by_incarnation.values() for counter in site.accounts]
    require(sites.accounts == len(counters), "the site table adds up", sites.accounts)
    require(all(map(state.counters.holds, counters)), "a deleted counter has no accounts")
    require(sites.lost >= 0, "the site table adds up", sites.lost)
