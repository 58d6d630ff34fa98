"""What a site says about series, and how it is answered."""

from coordinator.core.account_states import AWAY
from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import deliver
from coordinator.core.coverage import Gap
from coordinator.core.family import Family
from coordinator.core.limits import MAX_ACCOUNTS
from coordinator.core.state import State
from coordinator.core.stream import KnownSite, Stream
from tallywire import messages as m
from tallywire.errors import LimitError, PeerError, UsageError
from tallywire.notices import WARNING
from tallywire.protocols.account import Account
from tallywire.protocols.base import unexpected
from tallywire.series import checked_series, family_of, is_plain, name_of
from tallywire.windows import MAX_TIME

TOO_LARGE = "its total would pass 2^63; delete it"


class SeriesTalk:
    """A Start is not answered, unless the series is refused or void, or is already sampled."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._table = state.series
        self._counters = state.counters
        self._writes = state.writes

    def on_start(self, stream: Stream, site: KnownSite, message: m.Start) -> None:
        if not stream.generation or message.total > m.MAX_TOTAL:
            raise unexpected(message)
        counter_id, stream.next_id = stream.next_id, stream.next_id + 1
        key, start = message.series, message.window_start
        if message.follows:
            key, start = stream.followable.find(message.follows - 1)
        family = self._table.families.get(family_of(key))
        try:
            is_known = family is not None and key in (family.carried or family.counters)
            series = None if is_known else checked_series(key)
        except UsageError as error:
            raise PeerError(str(error)) from None
        if is_plain(key) or start > MAX_TIME:
            raise unexpected(message)
        if self._counters.is_series_void(key, message.generation or stream.generation):
            stream.deleting[counter_id] = name_of(key)
            return self._writes.hold(stream, m.Deleted(counter_id))
        try:
            family = self._table.admit(series) if series else family
            assert family is not None
            if family.window is None:
                self._start_lasting(stream, site, message, counter_id, family, key)
            else:
                self._start_window(stream, site, message, counter_id, family, key, start)
        except (LimitError, UsageError) as error:
            self.refuse(stream, counter_id, name_of(key), start, str(error))
        return None

    def refuse(self, stream: Stream, counter_id: int, name: str, start: int, reason: str) -> None:
        """`start` is that of the window, or 0 if there is none."""
        assert stream.site is not None
        # At once, so that no receipt can tell the site that its total has been taken.
        stream.send(m.Refused(counter_id, reason))
        self._state.coverage.on_refused(stream.site, name, start or MAX_TIME, self._state.now)

    def on_progress(self, stream: Stream, site: KnownSite, message: m.Progress) -> None:
        state, time = self._state, message.time_ms / 1_000
        if not stream.generation:
            raise unexpected(message)
        if message.dropped_until:
            times = (min(each, MAX_TIME) for each in (message.dropped_from, message.dropped_until))
            gap = Gap(next(times), next(times), self._counters.next_generation(), "dropped")
            self._on_loss(site, gap, "windows")
        if message.has_rejected:
            self._on_loss(site, Gap(0, 0, self._counters.next_generation(), "rejected"), "series")
        if message.wants_stored:
            self._writes.hold(stream, m.Stored())
        if stream.hello.handover:
            return
        state.coverage.on_progress(site, time, state.now, state.wall)
        if site.incarnation in state.recovery.returning:
            state.recovery.on_all_opened(site.incarnation)
            state.review_doubts()
        stream.followable.expire(time)
        sites = len(state.sites.by_incarnation)
        if abs(time - state.wall) > m.MAX_CLOCK_GAP_SECONDS or sites != stream.told_sites:
            stream.told_sites, now_ms = sites, int(state.wall * 1_000)
            stream.send(m.Status(now_ms, max(message.time_ms - now_ms, 0), sites))

    def _on_loss(self, site: KnownSite, gap: Gap, what: str) -> None:
        self._state.coverage.add_gap(f"{site.incarnation}\t{gap.cause}", gap)
        text = f"site {site.name} had no room for the events of some {what}, so readings are lower"
        self._state.outbox.note(WARNING, f"{text} bounds; its log says why")

    def _start_lasting(
        self,
        stream: Stream,
        site: KnownSite,
        message: m.Start,
        counter_id: int,
        family: Family,
        key: str,
    ) -> None:
        if message.is_final:
            raise unexpected(message)
        sites, counter = self._state.sites, family.counters.get(key)
        account = site.accounts.get(counter) if counter else None
        if account is None and sites.accounts >= MAX_ACCOUNTS:
            raise LimitError(f"it has its limit of {MAX_ACCOUNTS} counters times sites")
        counter = counter or self._table.create(family, key)
        _check_room(counter, account.known if account else 0, message.total)
        if account is None:
            account = counter.create_account(site.incarnation)
            sites.add_account(site, counter, account)
        elif account.phase is not AWAY:
            raise PeerError("a series was started twice")
        self._open(stream, counter_id, counter, account, message.total)
        self._writes.note(site, counter)

    def _start_window(
        self,
        stream: Stream,
        site: KnownSite,
        message: m.Start,
        counter_id: int,
        family: Family,
        key: str,
        start: int,
    ) -> None:
        window, period = family.window, family.periods.get(start)
        assert window is not None
        start, end = (start, period.end) if period else window.starting_near(start)
        stream.followable.add(counter_id, key, end, end + window.seconds)
        if self._table.is_too_old(family, start):
            self._table.dropped_events += message.total
            self._table.on_dropped(family, start)
            text = f"dropping totals from site {site.name} for windows that are no longer kept"
            self._state.outbox.note(WARNING, f"{text}; check its clock, or raise --keep-windows")
            return
        if len(stream.routes) >= MAX_ACCOUNTS:
            raise LimitError(f"it has its limit of {MAX_ACCOUNTS} counters times sites")
        counter = self._table.window_counter(family, key, start, end)
        part = f"{site.incarnation}\t{message.era}" if message.era else site.incarnation
        _check_room(counter, counter.parts.get(part) or 0, message.total)
        account = counter.account_for(part, self._state.now)
        if account is None:
            raise PeerError("a series was started twice")
        self._open(stream, counter_id, counter, account, message.total, message.is_final)
        if message.is_final:
            self._state.finish(counter, account)
        elif self._writes.durable:
            self._writes.note_window_total(counter, account)

    def _open(
        self,
        stream: Stream,
        counter_id: int,
        counter: GlobalCounter,
        account: Account,
        total: int,
        is_final: bool = False,
    ) -> None:
        account.counter_id, now = counter_id, self._state.now
        outgoing = counter.start(account, stream, total, now)
        if is_final:
            account.outlet = None
        else:
            stream.routes[counter_id] = (counter, account)
        if outgoing:
            deliver(outgoing)
            if counter.is_overestimated and stream.sends_checkpoints:  # As after any new round.
                self._counters.settle_when_quiet(counter)
        if not is_final:
            self._counters.touch(counter, now)


def _check_room(counter: GlobalCounter, known: int, total: int) -> None:
    if counter.books.known + max(total - known, 0) > m.MAX_TOTAL:
        raise LimitError(TOO_LARGE)
