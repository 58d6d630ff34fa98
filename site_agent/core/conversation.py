"""What one stream says about an incarnation's counters."""

from site_agent.core.hand_in import HandIn
from site_agent.core.incarnation import Incarnation, LocalCounter
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.protocols.base import SiteHalf, unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS
from tallywire.series import is_plain
from tallywire.tables import shrink

# For one counter. Reports merge and a request is not repeated, so it takes a faulty coordinator.
MAX_WAITING_MESSAGES = 10_000
MAX_IDS = 2**31  # Half of what the wire can carry.
TOO_OLD = "it is too old for labels and windows; upgrade it"


class Conversation:
    """Gives the counters their ids, and runs the protocol's half for each that is open."""

    def __init__(self, incarnation: Incarnation, chance: Chance) -> None:
        self.welcome: m.Welcome | None = None
        self.hand_in: HandIn | None = None  # Once it is known that the coordinator has series.
        self._incarnation = incarnation
        self._chance = chance
        self._by_id: dict[int, LocalCounter] = {}
        self._opening: set[int] = set()
        self._closed: list[m.Message] = []
        self._next_id = 0
        self._sent_before: dict[int, int] = {}  # By earlier streams, for the id of a series.
        # Exact totals that were sent before the open ReceiptRequest, and after it.
        self._before_request: dict[LocalCounter, int] = {}
        self._after_request: dict[LocalCounter, int] = {}
        incarnation.on_new_stream()

    @property
    def has_output(self) -> bool:
        incarnation = self._incarnation
        if incarnation.reporting or incarnation.unopened or self._closed:
            return True
        if incarnation.claims.due and incarnation.claims.is_open:
            return True
        return self.welcome is not None and bool(incarnation.unstarted or incarnation.ending)

    @property
    def is_worn_out(self) -> bool:
        """Whether only a new stream can keep its tables within their limits."""
        most = max(self._incarnation.max_closed, len(self._incarnation.closed))
        return self._next_id > MAX_IDS or bool(self.hand_in and len(self.hand_in.unstored) > most)

    @property
    def size(self) -> int:
        return len(self._by_id)

    @property
    def opening(self) -> int:
        """The number of Opens that wait for their answers."""
        return len(self._opening)

    @property
    def is_opening(self) -> bool:
        """Whether the coordinator has yet to answer for some counter."""
        return bool(self._opening or self._incarnation.unopened or self._incarnation.unstarted)

    @property
    def is_ready_to_leave(self) -> bool:
        """Allowances are returned first, so that a goodbye that is repeated has none to state."""
        claims = self._incarnation.claims
        return not (self.welcome is None or self.is_opening or (claims.is_open and claims.closing))

    def on_welcome(self, welcome: m.Welcome, has_series: bool) -> None:
        self.welcome = welcome
        if has_series:
            self.hand_in = HandIn(self._incarnation, welcome.generation)
        if has_series and m.QUOTAS in welcome.features:
            self._incarnation.claims.on_open()
        else:
            self._incarnation.claims.on_down()

    def take(self) -> list[m.Message]:
        incarnation = self._incarnation
        messages, self._closed = self._closed, []
        if incarnation.unopened:
            messages += map(self._open, incarnation.unopened)
            incarnation.unopened = {}
        incarnation.is_urgent = False
        if self.welcome is not None and (incarnation.ending or incarnation.unstarted):
            messages += self._take_series(self.welcome)
        if incarnation.claims.due and incarnation.claims.is_open:
            messages += incarnation.claims.take()
        if incarnation.ticket_runs:
            for counter in list(incarnation.reporting):
                incarnation.reclaim(counter)
        for counter in incarnation.reporting:
            messages += counter.half.outbox
            counter.half.outbox.clear()
        incarnation.reporting.clear()
        return messages

    def make_checkpoints(self, of_plain_counters: bool = True) -> bool:
        """For the totals that have changed since they were told. Says whether there are any."""
        incarnation = self._incarnation
        made = incarnation.claims.make_checkpoints()
        incarnation.reclaim_all()
        for counter in self._by_id.values():
            half = counter.half
            if half.total == counter.told or not isinstance(half, SiteHalf):
                continue
            if of_plain_counters or not is_plain(counter.name):
                if not half.has_told():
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

    def on_stored(self) -> None:
        if self.hand_in is None:
            raise unexpected(m.Stored())
        before = len(self._by_id)
        self.hand_in.on_stored(self._by_id)
        if len(self._by_id) * 4 < before:
            shrink(self._by_id)
        self._incarnation.release_memory()

    def final_counts(self) -> list[m.Message]:
        halves = ((i, counter.half) for i, counter in self._by_id.items())
        return [m.FinalCount(i, half.total) for i, half in halves if isinstance(half, SiteHalf)]

    def receive(self, message: m.CounterMessage, said_goodbye: bool) -> bool:
        """Says whether there is an answer to send."""
        counter = self._by_id.get(message.counter_id)
        if counter is None:
            raise PeerError(f"no counter has the id {message.counter_id}")
        if isinstance(message, (m.Deleted, m.Refused)):
            self._close(counter, message)
            return isinstance(message, m.Deleted)
        is_waiting_to_open = message.counter_id in self._opening
        if said_goodbye or not (is_waiting_to_open or isinstance(counter.half, SiteHalf)):
            return False  # Its last total is on its way, and does for an answer.
        self._incarnation.reclaim(counter)
        half = counter.half
        waiting = half.outbox[-1:]
        if isinstance(half, SiteHalf):
            half.receive(message)
        else:
            half = self._on_opened(counter, message)
        if half.outbox:
            if len(half.outbox) > MAX_WAITING_MESSAGES:
                raise PeerError("it keeps asking, and does not read the answers")
            self._incarnation.reporting[counter] = None
            # Not for a CountRequest, whose answer may be rounded.
            if isinstance(message, (m.Opened, m.ExactRequest)):
                counter.told = self._after_request[counter] = half.total
        return not isinstance(message, m.Broadcast) or half.outbox[-1:] != waiting

    def end(self) -> None:
        self._incarnation.claims.on_hang_up()
        for counter in self._by_id.values():
            self._incarnation.park(counter)

    def _open(self, counter: LocalCounter) -> m.Open:
        counter_id = self._give_id(counter)
        self._opening.add(counter_id)
        return m.Open(counter_id, counter.name, counter.generation)

    def _give_id(self, counter: LocalCounter) -> int:
        counter_id, self._next_id = self._next_id, self._next_id + 1
        self._by_id[counter_id] = counter
        return counter_id

    def _take_series(self, welcome: m.Welcome) -> list[m.Message]:
        incarnation, hand_in = self._incarnation, self.hand_in
        ending, unstarted = incarnation.ending, incarnation.unstarted
        incarnation.ending, incarnation.unstarted = {}, {}
        messages: list[m.Message] = []
        if hand_in is None:
            incarnation.refused |= dict.fromkeys(unstarted, TOO_OLD)
            return messages
        for counter in ending:
            assert isinstance(counter.half, SiteHalf)
            messages.append(m.FinalCount(counter.half.counter_id, counter.half.total))
            hand_in.on_last_total(counter.half.counter_id)
            incarnation.park(counter)
            counter.told = self._after_request[counter] = counter.half.total
        make_half = PROTOCOLS[welcome.protocol].site
        for counter in unstarted:
            incarnation.reclaim(counter)
            counter_id, total = self._give_id(counter), counter.half.total
            is_final = counter.span is not None and (
                incarnation.leaving or counter in incarnation.closed
            )
            messages.append(hand_in.start(counter, is_final))
            if counter.online_total:
                self._sent_before[counter_id] = counter.online_total
            counter.told = self._after_request[counter] = total
            if is_final:
                counter.online_total = total
                hand_in.on_last_total(counter_id)
            else:
                counter.half = make_half(total, welcome, m.Opened(counter_id, 0), self._chance)
        return messages

    def _on_opened(self, counter: LocalCounter, message: m.Message) -> SiteHalf:
        welcome = self.welcome
        if not (
            welcome and isinstance(message, m.Opened) and 0 < message.generation <= m.MAX_TOTAL
        ):
            raise unexpected(message)
        half = PROTOCOLS[welcome.protocol].site(counter.half.total, welcome, message, self._chance)
        half.outbox.append(m.OpeningCount(message.counter_id, half.total))
        counter.half, counter.generation = half, message.generation
        self._opening.remove(message.counter_id)
        return half

    def _close(self, counter: LocalCounter, message: m.Deleted | m.Refused) -> None:
        incarnation = self._incarnation
        del self._by_id[message.counter_id]
        self._opening.discard(message.counter_id)
        sent_before = self._sent_before.pop(message.counter_id, 0)
        if isinstance(message, m.Deleted):
            incarnation.forget(counter)
            self._closed.append(m.Closed(message.counter_id))
            return
        incarnation.park(counter)
        incarnation.ending.pop(counter, None)
        if not is_plain(counter.name):
            # It had not waited for an answer, so what it has said since was not heard.
            counter.told = counter.confirmed
            counter.online_total = max(counter.confirmed, sent_before)
            self._before_request.pop(counter, None)
            self._after_request.pop(counter, None)
        if counter in incarnation.closed or incarnation.counters.get(counter.name) is counter:
            incarnation.refused[counter] = message.reason
