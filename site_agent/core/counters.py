"""A site without I/O: events and messages go in, and `take` gives what there is to send."""

from dataclasses import dataclass, field

from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.names import name_fault
from tallywire.protocols.base import SiteHalf, Tallier, unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import MAX_P_GRID

MAX_COUNTERS = 10_000
# For one counter. Reports merge and a request is not repeated, so it takes a faulty coordinator.
MAX_WAITING_MESSAGES = 10_000


class RejectedError(Exception):
    """Events that the site cannot count. `reason` is a metric label."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class Snapshot:
    """What a site saves of an incarnation."""

    incarnation: str
    previous_run: int = 0
    # The generation and the total, by name.
    totals: dict[str, tuple[int, int]] = field(default_factory=dict)


class Tally:
    """One counter at this site."""

    __slots__ = ("generation", "half", "name", "online_total", "told")

    def __init__(self, name: str, generation: int = 0, total: int = 0) -> None:
        self.name = name
        self.generation = generation
        self.half = Tallier(total)
        self.told = 0  # The total when it last answered the coordinator with a count.
        self.online_total = 0  # The total when a stream last had it open.


class SiteCore:
    def __init__(
        self,
        snapshot: Snapshot,
        name: str,
        chance: Chance,
        max_counters: int = MAX_COUNTERS,
        handover: bool = False,
    ) -> None:
        """With `handover`, it hands in the snapshot of an ended process and leaves."""
        self.incarnation = snapshot.incarnation
        self.name = name
        self.chance = chance
        self.max_counters = max_counters
        self.lab_address = ""
        self.tallies = {name: Tally(name, *saved) for name, saved in snapshot.totals.items()}
        self.refused: dict[Tally, str] = {}  # With the coordinator's reason.
        self.leaving = handover
        self.done = False
        self._handover = handover
        self._previous_run = snapshot.previous_run
        self._reset_stream()

    def _reset_stream(self) -> None:
        self.sent = 0
        self.handled = 0
        self.awaits_receipt = False
        self._streaming = False
        self._welcome: m.Welcome | None = None
        self._outbox: list[m.Message] = []
        self._dirty: dict[Tally, None] = {}
        self._by_id: dict[int, Tally] = {}
        self._opening: set[int] = set()
        self._next_id = 0
        self._said_goodbye = False
        self._forgotten = False

    @property
    def connected(self) -> bool:
        return self._welcome is not None

    @property
    def has_output(self) -> bool:
        return bool(self._outbox or self._dirty) or self._goodbye_due()

    @property
    def reporting(self) -> list[Tally]:
        """The counters that have a message waiting."""
        return list(self._dirty)

    @property
    def undelivered(self) -> int:
        """The events that no count has covered."""
        tallies = self.refused if self.done else self.tallies.values()
        return sum(tally.half.total - tally.told for tally in tallies)

    def snapshot(self) -> Snapshot:
        totals = {name: (t.generation, t.half.total) for name, t in self.tallies.items()}
        return Snapshot(self.incarnation, self._previous_run, totals)

    def tally(self, name: str) -> Tally:
        """Finds a counter, or starts it."""
        tally = self.tallies.get(name)
        if tally is None:
            if name_fault(name):
                raise RejectedError("bad_name")
            if len(self.tallies) >= self.max_counters:
                raise RejectedError("counter_limit")
            tally = self.tallies[name] = Tally(name)
            if self._streaming:
                self._open(tally)
        return tally

    def tally_of(self, message: m.Message) -> Tally | None:
        return (
            self._by_id.get(message.counter_id) if isinstance(message, m.CounterMessage) else None
        )

    def add(self, tally: Tally, weight: int) -> None:
        half = tally.half
        if half.total + weight > m.MAX_TOTAL:
            raise RejectedError("overflow")
        half.add(weight)
        if half.outbox:
            self._dirty[tally] = None

    def feed(self, tally: Tally, limit: int) -> int:
        """Counts up to `limit` single events, stops after one that reports, and says how many."""
        half = tally.half
        if half.total + limit > m.MAX_TOTAL:
            raise RejectedError("overflow")
        events = half.feed(limit)
        if half.outbox:
            self._dirty[tally] = None
        return events

    def connect(self) -> None:
        self._streaming = True
        self._outbox.append(
            m.Hello(
                m.VERSION,
                self.incarnation,
                self.name,
                self._previous_run,
                self._handover,
                self.lab_address,
            )
        )
        self.refused.clear()
        for tally in self.tallies.values():
            self._open(tally)

    def disconnect(self) -> None:
        for tally in self._by_id.values():
            self._park(tally)
        self._reset_stream()

    def retry_refused(self) -> None:
        if self._streaming and not self._said_goodbye:
            for tally in self.refused:
                self._open(tally)
            self.refused.clear()

    def leave(self) -> None:
        """Hands in the final counts, as soon as there is a stream. Nothing may be counted after."""
        self.leaving = True
        self.retry_refused()

    def receive(self, message: m.Message) -> None:
        self.handled += 1
        if self._welcome is None:
            self._on_greeting(message)
        elif isinstance(message, m.CounterMessage):
            self._on_counter_message(message, self._welcome)
        elif isinstance(message, m.Receipt) and self.awaits_receipt:
            self.awaits_receipt = False
        elif isinstance(message, m.Farewell) and self._said_goodbye:
            self.done = True
        else:
            raise unexpected(message)

    def take(self, ask_receipt: bool = False) -> list[m.Message]:
        """Everything that waits. Save first, if any of it is in TOTAL_MESSAGES."""
        messages, self._outbox = self._outbox, []
        for tally in self._dirty:
            messages += tally.half.outbox
            tally.half.outbox.clear()
        self._dirty.clear()
        if ask_receipt and messages and self.connected and not self.leaving:
            self.awaits_receipt = True
            messages.append(m.ReceiptRequest())
        if self.leaving and self._goodbye_due():
            self._said_goodbye = True
            messages += [m.FinalCount(i, tally.half.total) for i, tally in self._by_id.items()]
            messages.append(m.Goodbye())
        self.sent += len(messages)
        return messages

    def _goodbye_due(self) -> bool:
        return self.leaving and self.connected and not self._opening and not self._said_goodbye

    def _open(self, tally: Tally) -> None:
        self._by_id[self._next_id] = tally
        self._opening.add(self._next_id)
        self._outbox.append(m.Open(self._next_id, tally.name, tally.generation))
        self._next_id += 1

    def _park(self, tally: Tally) -> None:
        if isinstance(tally.half, SiteHalf):
            tally.online_total = tally.half.total
            tally.half = Tallier(tally.half.total)
        self._dirty.pop(tally, None)

    def _on_greeting(self, message: m.Message) -> None:
        if self._forgotten:
            # This stream's Hello named the old incarnation, so nothing may be counted on it.
            raise unexpected(message)
        if isinstance(message, m.Forgotten):
            self._forgotten = True
            self._start_afresh()
        elif not isinstance(message, m.Welcome):
            raise unexpected(message)
        elif message.protocol not in PROTOCOLS:
            raise PeerError(f"this site has no protocol {message.protocol[:60]!r}; upgrade it")
        elif not (0 < message.epsilon < 1 and 1 <= message.p_grid <= MAX_P_GRID):
            raise PeerError("its settings are impossible")
        else:
            self._welcome = message
            self._previous_run = message.run

    def _start_afresh(self) -> None:
        """Keeps only what the coordinator cannot have counted: the events since the last stream."""
        if self._handover:
            self.done = True
            return
        self.incarnation = f"{self.chance.rng.getrandbits(128):032x}"
        self._previous_run = 0
        for tally in self.tallies.values():
            tally.half = Tallier(tally.half.total - tally.online_total)
            tally.told = tally.online_total = 0

    def _on_counter_message(self, message: m.CounterMessage, welcome: m.Welcome) -> None:
        tally = self._by_id.get(message.counter_id)
        if tally is None:
            raise PeerError(f"no counter has the id {message.counter_id}")
        # `type(...) is`, as this runs for every message and isinstance is slower.
        if type(message) is m.Deleted or type(message) is m.Refused:
            self._close(tally, message)
            return
        if self._said_goodbye:
            return
        half = tally.half
        if isinstance(half, SiteHalf):
            half.receive(message)
        else:
            half = self._on_opened(tally, message, welcome)
        if half.outbox:
            if len(half.outbox) > MAX_WAITING_MESSAGES:
                raise PeerError("it keeps asking, and does not read the answers")
            self._dirty[tally] = None
            if type(message) is not m.Broadcast:
                tally.told = half.total

    def _on_opened(self, tally: Tally, message: m.Message, welcome: m.Welcome) -> SiteHalf:
        if not (isinstance(message, m.Opened) and 0 < message.generation <= m.MAX_TOTAL):
            raise unexpected(message)
        half = PROTOCOLS[welcome.protocol].site(tally.half.total, welcome, message, self.chance)
        half.outbox.append(m.OpeningCount(message.counter_id, half.total))
        tally.half, tally.generation = half, message.generation
        self._opening.remove(message.counter_id)
        return half

    def _close(self, tally: Tally, message: m.Deleted | m.Refused) -> None:
        del self._by_id[message.counter_id]
        self._opening.discard(message.counter_id)
        self._park(tally)
        if isinstance(message, m.Refused):
            self.refused[tally] = message.reason
        else:
            del self.tallies[tally.name]
            if not self._said_goodbye:
                self._outbox.append(m.Closed(message.counter_id))
