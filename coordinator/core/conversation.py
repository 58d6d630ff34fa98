"""What a site says on an open stream, and how it is answered."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from coordinator.core.account_states import AWAY
from coordinator.core.counter import CounterFullError, GlobalCounter
from coordinator.core.counter_table import deliver
from coordinator.core.family import WindowCounter
from coordinator.core.limits import MAX_ACCOUNTS
from coordinator.core.series_talk import TOO_LARGE, SeriesTalk
from coordinator.core.state import State
from coordinator.core.stream import Ending, KnownSite, Stream, StreamState
from coordinator.core.streams import Streams
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.names import name_fault
from tallywire.notices import WARNING
from tallywire.protocols.base import unexpected
from tallywire.series import is_plain
from tallywire.tables import shrink


class Conversation:
    """Handles each message of a greeted site. One that breaks the rules ends its own stream."""

    def __init__(self, state: State, streams: Streams) -> None:
        self._state = state
        self._streams = streams
        self._counters = state.counters
        self._writes = state.writes
        self._series = SeriesTalk(state)
        # Any other message is about one open counter.
        self._handlers: dict[type[m.Message], Callable[[Stream, KnownSite, Any], None]] = {
            **dict.fromkeys((m.Hello, m.Locate, m.Shard), self._on_misplaced),
            m.Open: self._on_open,
            m.ReceiptRequest: self._on_receipt_request,
            m.Checkpoint: self._on_checkpoint,
            m.ReportCount: self._on_report_count,
            m.Start: self._series.on_start,
            m.Claim: streams.quotas.on_claim,
            m.Progress: self._on_progress,
            m.Flushed: lambda stream, site, _: streams.flushes.on_flushed(stream, site),
            m.Moving: self._on_moving,
            m.FinalCount: self._on_final_count,
            m.Goodbye: self._on_goodbye,
        }

    def receive(self, stream: Stream, messages: Sequence[m.Message]) -> None:
        try:
            for message in messages:
                if (site := stream.site) is None:
                    return
                stream.handled += 1
                # Nothing else is sent before Welcome, so the site is there to have heard that.
                if site.may_have_left and not isinstance(message, m.Open):
                    self._state.sites.set_may_have_left(site, False)
                    self._writes.hurry()
                if handler := self._handlers.get(type(message)):
                    handler(stream, site, message)
                else:
                    self._route(stream, site, message)
        except PeerError as error:
            self._streams.end(stream, Ending("invalid", str(error)))
        if len(stream.held) > self._state.limits.max_unread_messages:
            self._streams.end(stream, Ending("limit", "the site opens counters without end"))

    def release(self, stream: Stream, held: list[m.Message]) -> None:
        """Says what had to wait for a save."""
        if stream.state is StreamState.ENDED:
            return
        for message in held:
            if isinstance(message, m.Hello):
                self._streams.welcome(stream)
            elif isinstance(message, m.Grant | m.Recall):
                self._streams.quotas.on_released(stream, message)
            elif not isinstance(message, m.Open):
                stream.send(message)
            elif route := stream.routes.get(message.counter_id):
                route[0].attach(route[1], stream)
        if isinstance(held[-1], m.Farewell):
            self._streams.end(stream, Ending("done"))

    def withdraw(self, counters: Collection[GlobalCounter]) -> None:
        """Takes deleted counters from their sites, which hear of that once it is saved."""
        sites, lasting = self._state.sites, {c: None for c in counters if c.generation}
        for counter in counters:
            for account in counter.books.online:
                stream = sites.by_incarnation[account.site.partition("\t")[0]].stream
                assert stream is not None
                del stream.routes[account.counter_id]
                stream.deleting[account.counter_id] = counter.topic
                self._writes.hold(stream, m.Deleted(account.counter_id))
        for site in sites.by_incarnation.values() if lasting else ():
            fewer = lasting if len(lasting) < len(site.accounts) else site.accounts
            for counter in [each for each in fewer if each in lasting]:
                sites.remove_account(site, counter)

    def _route(self, stream: Stream, site: KnownSite, message: Any) -> None:
        route = stream.routes.get(message.counter_id)
        if route is None:
            return self._on_void_id(stream, message)
        counter, account = route
        now = self._state.now
        try:
            if outgoing := counter.receive(account, message, now):
                deliver(outgoing)
                # A new round can raise the estimates of sites that have sent their last checkpoint.
                if counter.is_overestimated and stream.sends_checkpoints:
                    self._counters.settle_when_quiet(counter)
        except CounterFullError:
            return self._on_full(stream, site, message.counter_id)
        if self._writes.durable and type(message) in m.TOTAL_MESSAGES:
            if isinstance(counter, WindowCounter):
                self._writes.note_window_total(counter, account)
            else:
                self._writes.note(site, counter)
        return self._counters.touch(counter, now)

    def _on_full(self, stream: Stream, site: KnownSite, counter_id: int) -> None:
        counter, account = stream.routes.pop(counter_id)
        if is_plain(counter.name):
            stream.send(m.Refused(counter_id, TOO_LARGE))
        else:
            start = counter.period.start if isinstance(counter, WindowCounter) else 0
            self._series.refuse(stream, counter_id, counter.topic, start, TOO_LARGE)
        if isinstance(counter, WindowCounter):
            self._state.finish(counter, account)
        else:
            counter.states.on_away(account, self._state.now)
            self._counters.touch(counter, self._state.now)

    def _on_void_id(self, stream: Stream, message: m.CounterMessage) -> None:
        """The site may not have heard yet that the counter was refused or deleted."""
        if message.counter_id >= stream.next_id:
            raise PeerError(f"no counter has the id {message.counter_id}")
        if isinstance(message, m.Closed) and message.counter_id in stream.deleting:
            self._state.outbox.changed[stream.deleting.pop(message.counter_id)] = None

    def _on_open(self, stream: Stream, site: KnownSite, message: m.Open) -> None:
        counter_id, name, now = message.counter_id, message.name, self._state.now
        if counter_id != stream.next_id:
            raise PeerError(f"Open has the id {counter_id}, but the next is {stream.next_id}")
        if fault := name_fault(name):
            raise PeerError(f"a counter name {fault}")
        stream.next_id += 1
        counter = self._counters.by_name.get(name)
        account = site.accounts.get(counter) if counter else None
        answer: m.Message = message
        if self._counters.is_void(name, message.generation):
            answer = m.Deleted(counter_id)
        elif account is None and (refusal := self._refusal(counter)):
            answer = m.Refused(counter_id, refusal)
        else:
            counter = counter or self._counters.create(name)
            if account is None:
                account = counter.create_account(site.incarnation)
                self._state.sites.add_account(site, counter, account)
            elif account.phase is not AWAY:
                raise PeerError("a counter was opened twice")
            stream.routes[counter_id] = (counter, account)
            counter.join(account, counter_id, now)
            self._counters.touch(counter, now)
        self._state.coverage.on_open(site, name, isinstance(answer, m.Refused), now)
        # Saved first, so that after a crash no reading is called exact without this site. A
        # refusal waits too, so that it cannot overtake Welcome.
        self._writes.hold(stream, answer)

    def _refusal(self, counter: GlobalCounter | None) -> str | None:
        limit = self._state.limits.max_counters
        if counter is None and self._state.series.size >= limit:
            return f"it has its limit of {limit} counters; delete some, or raise --max-counters"
        if self._state.sites.accounts >= MAX_ACCOUNTS:
            return f"it has its limit of {MAX_ACCOUNTS} counters times sites; delete some counters"
        return None

    def _on_checkpoint(self, stream: Stream, site: KnownSite, message: m.Checkpoint) -> None:
        self._route(stream, site, message)
        if (route := stream.routes.get(message.counter_id)) and route[0].may_need_settling:
            self._counters.settle_when_quiet(route[0])

    def _on_report_count(self, stream: Stream, site: KnownSite, message: m.ReportCount) -> None:
        self._route(stream, site, message)
        # One that is rounded up may come after the site's last checkpoint.
        route = stream.routes.get(message.counter_id)
        if route and route[1].unit_exponent and stream.sends_checkpoints:
            self._counters.settle_when_quiet(route[0])

    def _on_moving(self, stream: Stream, site: KnownSite, message: m.Message) -> None:
        self._streams.end(stream, Ending("moved"))

    def _on_final_count(self, stream: Stream, site: KnownSite, message: m.FinalCount) -> None:
        route = stream.routes.get(message.counter_id)
        # A site saves before it tells, so only an old copy of its folder can hold less.
        if stream.hello.handover and route and message.total < route[1].known:
            self._state.outbox.note(
                WARNING,
                f"site {site.name} started from an old copy of its state folder; the higher "
                "totals stand, but lines that it tails a second time count again",
            )
        self._route(stream, site, message)
        if route and isinstance(route[0], WindowCounter) and message.counter_id in stream.routes:
            del stream.routes[message.counter_id]
            stream.closed_routes += 1
            self._state.finish(route[0], route[1])

    def _on_progress(self, stream: Stream, site: KnownSite, message: m.Progress) -> None:
        self._state.recovery.on_clock(site.incarnation, message.time_ms / 1_000)
        self._series.on_progress(stream, site, message)
        if stream.closed_routes > 4 * len(stream.routes):
            stream.closed_routes = 0
            shrink(stream.routes)

    def _on_receipt_request(self, stream: Stream, site: KnownSite, message: m.Message) -> None:
        stream.send(m.Receipt())

    def _on_goodbye(self, stream: Stream, site: KnownSite, message: m.Message) -> None:
        self._streams.on_goodbye(stream, site)

    def _on_misplaced(self, stream: Stream, site: KnownSite, message: m.Message) -> None:
        raise unexpected(message)
