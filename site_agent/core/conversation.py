"""What one stream says about an incarnation's counters."""

from site_agent.core.incarnation import Incarnation, LocalCounter
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.protocols.base import SiteHalf, unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS

# For one counter. Reports merge and a request is not repeated, so it takes a faulty coordinator.
MAX_WAITING_MESSAGES = 10_000


class Conversation:
    """Gives the counters their ids, and runs the protocol's half for each that is open."""

    def __init__(self, incarnation: Incarnation, chance: Chance) -> None:
        self._incarnation = incarnation
        self._chance = chance
        self._by_id: dict[int, LocalCounter] = {}
        self._opening: set[int] = set()
        self._closed: list[m.Message] = []
        self._next_id = 0
        # Exact totals that were sent before the open ReceiptRequest, and after it.
        self._before_request: dict[LocalCounter, int] = {}
        self._after_request: dict[LocalCounter, int] = {}
        incarnation.refused.clear()
        incarnation.unopened = dict.fromkeys(incarnation.counters.values())

    @property
    def has_output(self) -> bool:
        return bool(self._incarnation.reporting or self._incarnation.unopened or self._closed)

    @property
    def opening(self) -> int:
        """The number of Opens that wait for their answers."""
        return len(self._opening)

    @property
    def is_opening(self) -> bool:
        """Whether the coordinator has yet to answer for some counter."""
        return bool(self._opening or self._incarnation.unopened)

    def take(self) -> list[m.Message]:
        incarnation = self._incarnation
        messages, self._closed = self._closed, []
        if incarnation.unopened:
            messages += map(self._open, incarnation.unopened)
            incarnation.unopened = {}
        if incarnation.ticket_runs:
            for counter in list(incarnation.reporting):
                incarnation.reclaim(counter)
        for counter in incarnation.reporting:
            messages += counter.half.outbox
            counter.half.outbox.clear()
        incarnation.reporting.clear()
        return messages

    def make_checkpoints(self) -> bool:
        """For the totals that have changed since they were told. Says whether there are any."""
        incarnation, made = self._incarnation, False
        incarnation.reclaim_all()
        for counter in self._by_id.values():
            half = counter.half
            if half.total != counter.told and isinstance(half, SiteHalf):
                half.checkpoint()
                incarnation.reporting[counter] = None
                counter.told = self._after_request[counter] = half.total
                made = True
        return made

    def on_receipt_request(self) -> None:
        self._before_request, self._after_request = self._after_request, {}

    def on_receipt(self) -> None:
        for counter, total in self._before_request.items():
            counter.confirmed = total
        self._before_request = {}

    def final_counts(self) -> list[m.Message]:
        return [m.FinalCount(i, counter.half.total) for i, counter in self._by_id.items()]

    def receive(self, message: m.CounterMessage, welcome: m.Welcome, said_goodbye: bool) -> None:
        counter = self._by_id.get(message.counter_id)
        if counter is None:
            raise PeerError(f"no counter has the id {message.counter_id}")
        if isinstance(message, (m.Deleted, m.Refused)):
            self._close(counter, message)
            return
        if said_goodbye:
            return
        self._incarnation.reclaim(counter)
        half = counter.half
        if isinstance(half, SiteHalf):
            half.receive(message)
        else:
            half = self._on_opened(counter, message, welcome)
        if half.outbox:
            if len(half.outbox) > MAX_WAITING_MESSAGES:
                raise PeerError("it keeps asking, and does not read the answers")
            self._incarnation.reporting[counter] = None
            # Not for a CountRequest, whose answer may be rounded.
            if isinstance(message, (m.Opened, m.ExactRequest)):
                counter.told = self._after_request[counter] = half.total

    def end(self) -> None:
        for counter in self._by_id.values():
            self._incarnation.park(counter)

    def _open(self, counter: LocalCounter) -> m.Open:
        counter_id, self._next_id = self._next_id, self._next_id + 1
        self._by_id[counter_id] = counter
        self._opening.add(counter_id)
        return m.Open(counter_id, counter.name, counter.generation)

    def _on_opened(self, counter: LocalCounter, message: m.Message, welcome: m.Welcome) -> SiteHalf:
        if not (isinstance(message, m.Opened) and 0 < message.generation <= m.MAX_TOTAL):
            raise unexpected(message)
        half = PROTOCOLS[welcome.protocol].site(counter.half.total, welcome, message, self._chance)
        half.outbox.append(m.OpeningCount(message.counter_id, half.total))
        counter.half, counter.generation = half, message.generation
        self._opening.remove(message.counter_id)
        return half

    def _close(self, counter: LocalCounter, message: m.Deleted | m.Refused) -> None:
        del self._by_id[message.counter_id]
        self._opening.discard(message.counter_id)
        self._incarnation.park(counter)
        if isinstance(message, m.Refused):
            self._incarnation.refused[counter] = message.reason
        else:
            del self._incarnation.counters[counter.name]
            self._closed.append(m.Closed(message.counter_id))
