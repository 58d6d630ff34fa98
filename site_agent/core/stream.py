"""One connection of a link: what it sends, and when."""

import math
import zlib
from dataclasses import dataclass

from site_agent.core.conversation import Conversation
from site_agent.core.incarnation import Incarnation
from site_agent.core.pace import Pace
from site_agent.core.watchdog import OLD_ANSWER_SECONDS, Watchdog
from tallywire import messages as m
from tallywire.protocols.base import unexpected
from tallywire.protocols.coins import Chance

LINGER_SECONDS = 0.05
MAX_LINGER_SECONDS = m.CHECKPOINT_SECONDS
# More would take so long to prepare that the coordinator might stop waiting for the Hello.
OPENS_WITH_HELLO = 1_000
MIN_FIRST_CHECKPOINT_SECONDS = 1.0
PROGRESS_SECONDS = 3.0  # After which a frame that leaves anyway also tells the time.


@dataclass
class LinkSettings:
    name: str
    peer: str = "the coordinator"  # As a notice calls it.
    durable: bool = False  # Whether there is a state folder.
    # Off in the paper's world, where nothing takes time: no pacing, receipts or checkpoints.
    timed: bool = True
    lab_address: str = ""  # A site that an adversary controls sends no checkpoints either.
    linger_seconds: float = 0.0  # Nor does it linger.


class Stream:
    """Messages stay in the incarnation, where they merge, until `take` is due."""

    def __init__(
        self, incarnation: Incarnation, settings: LinkSettings, chance: Chance, now: float
    ) -> None:
        self.conversation = Conversation(incarnation, chance)
        self.watchdog = Watchdog(now)
        self.welcome: m.Welcome | None = None
        self.has_checkpoints = False  # Whether the coordinator has that feature.
        self.has_room = True
        self.prompted = False  # Answers are never held: the coordinator sets their pace by asking.
        self.said_goodbye = False
        self.unsaved: list[m.Message] = []  # Taken, and held until the totals in them are saved.
        self.save_at = math.inf
        self.move_at = math.inf  # When to make way for a new connection.
        self.is_moving = False
        self._incarnation = incarnation
        self._settings = settings
        self._linger_seconds = 0.0 if settings.lab_address else settings.linger_seconds
        self._pace = Pace(self._linger_seconds)
        self._progress_at = -math.inf
        self._flush: m.Flush | None = None  # One that has yet to be answered.
        self._checkpoint_at = self._reopen_at = math.inf
        self._flushing = 0  # The flush that the next receipt completes.
        self._hello: m.Hello | None = m.Hello(
            m.VERSION,
            incarnation.id,
            settings.name,
            incarnation.previous_run,
            incarnation.has_ended,
            settings.lab_address,
            m.FEATURES if settings.timed else (),
            *incarnation.census,
            incarnation.claims.has_closed_early,
        )

    @property
    def awaits_receipt(self) -> bool:
        return self._pace.awaits_receipt

    @property
    def awaits_answer(self) -> bool:
        """Whether the coordinator owes something, so that its silence means trouble."""
        owes = self.welcome is None or self.said_goodbye or self._pace.awaits_receipt
        return owes or not self.has_room

    @property
    def has_output(self) -> bool:
        return self.conversation.has_output or self._hello is not None or self._flush is not None

    @property
    def wants_news(self) -> bool:
        """Series cannot start before Welcome."""
        return not self.has_output and not (self.welcome is None and self._incarnation.unstarted)

    def on_welcome(self, welcome: m.Welcome, now: float) -> None:
        self.welcome, self._reopen_at = welcome, now + m.RETRY_REFUSED_SECONDS
        self.has_checkpoints = self._settings.timed and m.CHECKPOINTS in welcome.features
        self.conversation.on_welcome(welcome, self._settings.timed and m.SERIES in welcome.features)
        if not self.has_checkpoints:
            self.watchdog.answer_seconds = OLD_ANSWER_SECONDS
        elif not self._settings.lab_address:
            self._checkpoint_at = now + _first_checkpoint_seconds(self._incarnation.id)

    def on_receipt(self, now: float) -> None:
        self._pace.on_receipt(now)
        self.watchdog.on_receipt(now)
        self.conversation.on_receipt()
        incarnation = self._incarnation
        if not incarnation.refused:
            incarnation.flushed = max(incarnation.flushed, self._flushing)

    def on_refused(self) -> None:
        """The next receipt completes no flush, even if the counter is offered again by then."""
        self._flushing = 0

    def on_flush(self, flush: m.Flush) -> None:
        if self.conversation.hand_in is None or not 0 < flush.generation <= m.MAX_TOTAL:
            raise unexpected(flush)
        self._flush, self.prompted = flush, True

    def ride(self, is_chore: bool, now: float) -> None:
        self.prompted |= self.has_output
        self._pace.on_shared_frame(now)
        if is_chore and self._checkpoint_at < now + m.CHECKPOINT_SECONDS / 2:
            self._checkpoint_at = now
        if is_chore and self.watchdog.heartbeat_at < now + m.HEARTBEAT_SECONDS / 2:
            self.watchdog.heartbeat_at = now

    def due_at(self) -> float:
        """When `take` is next worth calling, unless there is news before that."""
        if self.said_goodbye or self.is_moving:
            return math.inf
        incarnation, hand_in = self._incarnation, self.conversation.hand_in
        if hand_in and (self._progress_at == -math.inf or incarnation.ending):
            return -math.inf
        if self.has_output:
            is_urgent = self.prompted or incarnation.has_urgent_news or incarnation.leaving
            if is_urgent or not self._settings.timed or self._is_flush_asked():
                return -math.inf
            return min(self._pace.next_frame_at, self._checkpoint_at)
        self.prompted = False
        if self._is_goodbye_due() or self._is_flush_due():
            return -math.inf
        chores_at = min(self._checkpoint_at, self._reopen_at, self.move_at)
        return min(chores_at, self.watchdog.heartbeat_at) if self._may_ask() else chores_at

    def take(self, now: float) -> list[m.Message]:
        incarnation, conversation = self._incarnation, self.conversation
        if self._hello and len(incarnation.unopened) > OPENS_WITH_HELLO:
            hello, self._hello = self._hello, None
            return [hello]
        if now >= self._reopen_at:
            self._reopen_at = now + m.RETRY_REFUSED_SECONDS
            incarnation.retry_refused()
        if asks := self._is_flush_due():
            self._flushing, self._checkpoint_at = incarnation.flushes, now
        # Early, where it can ride with reports that would not leave again in time.
        if now + self._linger_seconds >= self._checkpoint_at:
            self._checkpoint_at = now + m.CHECKPOINT_SECONDS
            if not incarnation.leaving and conversation.make_checkpoints():
                # A busy site's heartbeat will ride with a later frame.
                asks |= not self._pace.is_busy(now)
        if self._flush is not None:
            conversation.make_checkpoints(of_plain_counters=False)
        messages, self.prompted = conversation.take(), False
        if self._hello:
            messages, self._hello = [self._hello, *messages], None
        if incarnation.leaving and self._is_goodbye_due():
            self.said_goodbye = True
            if conversation.hand_in and any(incarnation.losses):
                messages.append(conversation.hand_in.progress())
            return [*messages, *conversation.final_counts(), m.Goodbye()]
        if self._settings.timed:
            self._add_chores(messages, asks, now)
        return messages

    def _add_chores(self, messages: list[m.Message], asks: bool, now: float) -> None:
        is_heartbeat_due = now + self._linger_seconds >= self.watchdog.heartbeat_at
        if hand_in := self.conversation.hand_in:
            is_leaving_anyway = messages or (self._may_ask() and (asks or is_heartbeat_due))
            is_due = hand_in.is_progress_due or self._flush or self._progress_at == -math.inf
            if is_due or (is_leaving_anyway and now >= self._progress_at):
                self._progress_at = now + PROGRESS_SECONDS
                messages.append(hand_in.progress())
            if self._flush is not None:
                hand_in.generation, self._flush = self._flush.generation, None
                messages.append(m.Flushed())
        if now >= self.move_at or self.conversation.is_worn_out:
            self.is_moving = True
            messages += [m.Moving()] if self.has_checkpoints else []
        asks = self._may_ask() and (
            asks
            or self.is_moving
            or is_heartbeat_due
            or (bool(messages) and self._pace.wants_receipt(now))
        )
        if asks:
            messages.append(m.ReceiptRequest())
            self.watchdog.on_asked(now)
            self.conversation.on_receipt_request()
        if messages:
            self._pace.on_sent(now, asks)

    def _may_ask(self) -> bool:
        return self._settings.timed and self.welcome is not None and not self._pace.awaits_receipt

    def _is_goodbye_due(self) -> bool:
        return self._incarnation.leaving and self.conversation.is_ready_to_leave

    def _is_flush_asked(self) -> bool:
        incarnation = self._incarnation
        return incarnation.flushes not in (incarnation.flushed, self._flushing)

    def _is_flush_due(self) -> bool:
        incarnation = self._incarnation
        if incarnation.flushes == incarnation.flushed or incarnation.leaving:
            return False
        is_all_open = not (self.conversation.is_opening or incarnation.refused)
        return self.has_checkpoints and is_all_open and self._may_ask()


def _first_checkpoint_seconds(incarnation_id: str) -> float:
    """After a checkpoint a site's estimate falls behind, so sites must not send them in step."""
    place = zlib.crc32(incarnation_id.encode()) / 2**32
    return m.CHECKPOINT_SECONDS - place * (m.CHECKPOINT_SECONDS - MIN_FIRST_CHECKPOINT_SECONDS)
