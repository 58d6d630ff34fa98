"""The whole coordinator, without I/O: it takes messages and the time, and fills outboxes.

After any call, its owner writes out the streams in `ready`, tells the readers of the names in
`changed`, and saves the journal's changes.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from coordinator.core.counter import Counter, CounterFullError
from coordinator.core.counter_table import Catalog
from coordinator.core.limits import MAX_ACCOUNTS, MAX_OUTBOX_SLACK, RECOVERY_SECONDS, Limits
from coordinator.core.pending_writes import Journal
from coordinator.core.records import Records, SiteRecord
from coordinator.core.site_table import Roster
from coordinator.core.stream import Ending, Member, Stream
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.names import name_fault
from tallywire.protocols.base import unexpected
from tallywire.protocols.books import Outgoing
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings, band
from tallywire.reading import Reading


@dataclass(frozen=True)
class Start:
    """What sets one run of the coordinator apart from the others."""

    run: int  # Random, and not 0.
    first_generation: int
    now: float = 0.0
    durable: bool = False
    records: Records = dataclasses.field(default_factory=Records)


class Hub:
    def __init__(
        self,
        settings: Settings,
        limits: Limits,
        start: Start,
        on_collected: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        self.settings = settings
        self.limits = limits
        self.chance = Chance()
        self.ready: dict[Stream, None] = {}
        self.changed: set[str] = set()
        self.busy: dict[Counter, None] = {}  # These need `tick` soon.
        self.journal = Journal(start.durable)
        self.catalog = Catalog(
            start.records,
            start.first_generation,
            lambda record: Counter(record, settings, self.chance, on_collected),
        )
        self.counters = self.catalog.by_name
        self.roster = Roster(start.records, self.catalog, self.journal, self._touch, start.now)
        self._welcome = m.Welcome(start.run, settings.protocol, settings.epsilon, settings.p_grid)
        self._started = start.now
        # Sites of an earlier run, of which there is no record, may still be on their way.
        self._unsure_until = -math.inf

    def connect(self, host: str = "") -> Stream:
        return Stream(self.ready, host)

    def greet(
        self, stream: Stream, hello: m.Message, record: SiteRecord | None, evicted: bool, now: float
    ) -> None:
        """Handles a stream's first message.

        `record` is what the store has just said of the incarnation, and `evicted` whether the store
        has ever dropped a record.
        """
        stream.handled += 1
        if not isinstance(hello, m.Hello):
            return stream.end("invalid", "a stream must begin with Hello")
        if fault := _hello_fault(hello):
            return stream.end("invalid", fault)
        member = self.roster.members.get(hello.incarnation)
        if member is None:
            record = self.journal.retired.get(hello.incarnation, record)
            if record is None and evicted and self._was_on_record(hello):
                stream.send(m.Forgotten())
                return stream.end("done")
            if len(self.roster.members) + len(self.journal.retired) >= self.limits.max_sites:
                limit = self.limits.max_sites
                return stream.end("limit", f"it has its limit of {limit} sites; raise --max-sites")
            if record is None and hello.previous_run not in (0, self._welcome.run):
                self._unsure_until = now + RECOVERY_SECONDS
            member = self.roster.admit(hello.incarnation, hello.name, record, now)
        elif member.stream is not None:
            if hello.handover:
                reason = f"the site {member.name} that saved this state is still connected"
                return stream.end("conflict", f"{reason}; was its state folder copied?")
            self.dismiss(member.stream, "replaced", "the site connected again", now)
        member.stream, stream.member = stream, member
        member.lab_address = hello.lab_address
        if self.journal.durable:
            # Saved first, so that a welcomed site with no record can only have been dropped.
            return self._send_after_save(stream, self._welcome)
        return stream.send(self._welcome)

    def receive(self, stream: Stream, message: m.Message, now: float) -> None:
        member = stream.member
        if member is None:
            return
        stream.handled += 1
        try:
            if type(message) is m.Open:
                self._open(stream, member, message, now)
            elif isinstance(message, m.CounterMessage):
                self._route(stream, member, message, now)
            elif isinstance(message, m.ReceiptRequest):
                stream.send(m.Receipt())
                self._check_outbox(stream, now)
            elif isinstance(message, m.Goodbye):
                self._goodbye(stream, member, now)
            else:
                raise unexpected(message)
        except PeerError as error:
            self.dismiss(stream, "invalid", str(error), now)

    def dismiss(self, stream: Stream, ending: Ending, reason: str, now: float) -> None:
        stream.end(ending, reason)
        self.disconnect(stream, now)

    def disconnect(self, stream: Stream, now: float) -> None:
        self.journal.drop(stream)
        member = stream.member
        routes = self._release(stream)
        if member is not None:
            member.away_since = now
            for counter in routes:
                counter.detach(member.accounts[counter], now)
                self.journal.note(member, counter)
                self._touch(counter, now)

    def tick(self, now: float) -> None:
        """Ends and starts collections on time."""
        busy, self.busy = self.busy, {}
        for counter in busy:
            self._touch(counter, now)

    def sweep(self, now: float) -> list[Member]:
        """The slow chores, for about once a second. Returns the sites that are now lost."""
        if -math.inf < self._unsure_until <= now:
            self._unsure_until = -math.inf
            self.changed.update(self.counters)
        for member in self.roster.members.values():
            if member.stream is not None:
                self._check_outbox(member.stream, now)
        deadline = now - self.limits.lost_after_seconds
        lost = [member for member, since in self.roster.stale_since().items() if since <= deadline]
        for member in lost:
            if member.stream is not None:
                self.dismiss(member.stream, "silent", "the site stopped answering", now)
            self.roster.retire(member, lost=True, now=now)
        return lost

    def reading(self, counter: Counter, now: float) -> Reading:
        return self._qualify(counter.reading(), now)

    def request_exact(self, counter: Counter, now: float) -> int:
        """Returns a ticket for `exact_reading`. Requests that overlap share one collection."""
        ticket = counter.request_exact(now)
        self._touch(counter, now)
        return ticket

    def exact_reading(self, counter: Counter, ticket: int, now: float) -> Reading | None:
        if counter.exact_reads < ticket or counter.exact_reading is None:
            return None
        return self._qualify(counter.exact_reading, now)

    def is_recovering(self, counter: Counter, now: float) -> bool:
        """Whether sites from before a restart are still expected, so an exact read should wait."""
        just_started = now < self._started + RECOVERY_SECONDS and self.journal.durable
        waiting = just_started and any(since == self._started for since in counter.stale.values())
        return waiting or now < self._unsure_until

    def delete(self, counter: Counter) -> list[Stream]:
        """Removes a counter, and returns the streams that will confirm it."""
        self.catalog.delete(counter)
        self.journal.note_deleted(counter)
        self.journal.hurry()
        self.busy.pop(counter, None)
        self.changed.add(counter.name)
        streams = []
        for member in self.roster.members.values():
            account = self.roster.remove_account(member, counter)
            if account in counter.books.online and (stream := member.stream):
                del stream.routes[account.counter_id]
                stream.deleting[account.counter_id] = counter.name
                self._send_after_save(stream, m.Deleted(account.counter_id))
                streams.append(stream)
        return streams

    def _was_on_record(self, hello: m.Hello) -> bool:
        """A state folder holds the sites of earlier runs too."""
        if self.journal.durable:
            return hello.previous_run != 0
        return hello.previous_run == self._welcome.run

    def _open(self, stream: Stream, member: Member, message: m.Open, now: float) -> None:
        counter_id, name = message.counter_id, message.name
        if counter_id != stream.next_id:
            raise PeerError(f"Open has the id {counter_id}, but the next is {stream.next_id}")
        if fault := name_fault(name):
            raise PeerError(f"a counter name {fault}")
        stream.next_id += 1
        counter = self.counters.get(name)
        account = member.accounts.get(counter) if counter else None
        if self.catalog.is_void(name, message.generation):
            self._send_after_save(stream, m.Deleted(counter_id))
        elif account is None and (refusal := self._refusal(counter)):
            # Like every answer to Open, so that it cannot overtake Welcome.
            self._send_after_save(stream, m.Refused(counter_id, refusal))
        else:
            counter = counter or self.catalog.create(name)
            if account is None:
                account = counter.create_account(member.incarnation)
                self.roster.add_account(member, counter, account)
            elif account in counter.books.online:
                raise PeerError("a counter was opened twice")
            route = stream.routes[counter_id] = (counter, account)
            counter.join(account, counter_id, now)
            self._touch(counter, now)

            def attach() -> None:
                if stream.routes.get(counter_id) is route:
                    route[0].attach(route[1], stream)

            # Saved first, so that after a crash no reading is called exact without this site.
            self.journal.after_save(stream, attach)
        self._check_outbox(stream, now)

    def _refusal(self, counter: Counter | None) -> str | None:
        if counter is None and len(self.counters) >= self.limits.max_counters:
            limit = self.limits.max_counters
            return f"it has its limit of {limit} counters; delete some, or raise --max-counters"
        if self.roster.accounts >= MAX_ACCOUNTS:
            return f"it has its limit of {MAX_ACCOUNTS} counters times sites; delete some counters"
        return None

    def _route(self, stream: Stream, member: Member, message: m.CounterMessage, now: float) -> None:
        route = stream.routes.get(message.counter_id)
        if route is None:
            if message.counter_id >= stream.next_id:
                raise PeerError(f"no counter has the id {message.counter_id}")
            # The id is void, and the site did not know it yet.
            if isinstance(message, m.Closed) and message.counter_id in stream.deleting:
                self.changed.add(stream.deleting.pop(message.counter_id))
            return
        counter, account = route
        if account.outlet is None:
            raise unexpected(message)
        try:
            if outgoing := counter.receive(account, message, now):
                _deliver(outgoing)
        except CounterFullError:
            del stream.routes[message.counter_id]
            counter.detach(account, now)
            stream.send(m.Refused(message.counter_id, "its total would pass 2^63; delete it"))
        if self.journal.durable and type(message) in m.TOTAL_MESSAGES:
            self.journal.note(member, counter)
        self._touch(counter, now)

    def _goodbye(self, stream: Stream, member: Member, now: float) -> None:
        self._release(stream)
        self.roster.retire(member, lost=False, now=now)

        def farewell() -> None:
            stream.send(m.Farewell())
            stream.end("done")

        self.journal.after_save(stream, farewell)

    def _release(self, stream: Stream) -> list[Counter]:
        """Parts a stream from its site, and returns the counters that it had open."""
        counters = [counter for counter, _ in stream.routes.values()]
        if stream.member is not None:
            stream.member.stream = None
        self.changed.update(stream.deleting.values())
        stream.member, stream.routes, stream.deleting = None, {}, {}
        return counters

    def _send_after_save(self, stream: Stream, message: m.Message) -> None:
        self.journal.after_save(stream, lambda: stream.send(message))

    def _check_outbox(self, stream: Stream, now: float) -> None:
        waiting = len(stream.outbox) + len(stream.after_save)
        if waiting > MAX_OUTBOX_SLACK + 4 * self.limits.max_counters:
            self.dismiss(stream, "limit", "the site does not read its messages", now)

    def _touch(self, counter: Counter, now: float) -> None:
        if outgoing := counter.advance(now):
            _deliver(outgoing)
        self.changed.add(counter.name)
        if counter.busy:
            self.busy[counter] = None

    def _qualify(self, reading: Reading, now: float) -> Reading:
        if reading.exact and now < self._unsure_until:
            low, high = band(reading.estimate, self.settings.epsilon)
            return dataclasses.replace(reading, low=low, high=min(high, 2**64 - 1), exact=False)
        return reading


def _deliver(outgoing: list[Outgoing]) -> None:
    for account, message in outgoing:
        if account.outlet is not None:
            account.outlet.send(message)


def _hello_fault(hello: m.Hello) -> str | None:
    if hello.version != m.VERSION:
        versions = f"the site speaks version {hello.version} and the coordinator {m.VERSION}"
        return f"{versions}; upgrade the older one"
    texts = {"incarnation": hello.incarnation, "name": hello.name, "lab": hello.lab_address or "-"}
    for part, text in texts.items():
        if fault := name_fault(text):
            return f"the site's {part} {fault}"
    return None
