"""One connection of a link: what it sends, and when."""

import math
from dataclasses import dataclass

from site_agent.core.conversation import Conversation
from site_agent.core.incarnation import Incarnation
from site_agent.core.pace import Pace
from site_agent.core.watchdog import OLD_ANSWER_SECONDS, Watchdog
from tallywire import messages as m
from tallywire.protocols.coins import Chance

RETRY_REFUSED_SECONDS = 10.0


@dataclass
class LinkSettings:
    name: str
    peer: str = "the coordinator"  # As a notice calls it.
    durable: bool = False  # Whether there is a state folder.
    # Off in the paper's world, where nothing takes time: no pacing, receipts or checkpoints.
    timed: bool = True
    lab_address: str = ""  # A site that an adversary controls sends no checkpoints either.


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
        self._pace = Pace()
        self._checkpoint_at = self._reopen_at = math.inf
        self._flushing = 0  # The flush that the next receipt completes.
        self._hello: m.Hello | None = m.Hello(
            m.VERSION,
            incarnation.id,
            settings.name,
            incarnation.previous_run,
            incarnation.has_ended,
            settings.lab_address,
            (m.CHECKPOINTS,) if settings.timed else (),
            *incarnation.census,
        )

    @property
    def awaits_receipt(self) -> bool:
        return self._pace.awaits_receipt

    @property
    def awaits_answer(self) -> bool:
        """Whether the coordinator owes something, so that its silence means trouble."""
        owes = self.welcome is None or self.said_goodbye or self._pace.awaits_receipt
        return (owes or not self.has_room) and not self.unsaved

    @property
    def has_output(self) -> bool:
        return self.conversation.has_output or self._hello is not None

    def on_welcome(self, welcome: m.Welcome, now: float) -> None:
        self.welcome, self._reopen_at = welcome, now + RETRY_REFUSED_SECONDS
        self.has_checkpoints = self._settings.timed and m.CHECKPOINTS in welcome.features
        if not self.has_checkpoints:
            self.watchdog.answer_seconds = OLD_ANSWER_SECONDS
        elif not self._settings.lab_address:
            self._checkpoint_at = now + m.CHECKPOINT_SECONDS

    def on_receipt(self, now: float) -> None:
        self._pace.on_receipt(now)
        self.conversation.on_receipt()
        incarnation = self._incarnation
        incarnation.flushed = max(incarnation.flushed, self._flushing)

    def due_at(self) -> float:
        """When `take` is next worth calling, unless there is news before that."""
        if self.said_goodbye or self.is_moving:
            return math.inf
        incarnation = self._incarnation
        if self.has_output:
            if self.prompted or incarnation.leaving or not self._settings.timed:
                return -math.inf
            return self._pace.next_frame_at
        self.prompted = False
        if self._is_goodbye_due() or self._is_flush_due():
            return -math.inf
        chores_at = min(self._checkpoint_at, self._reopen_at, self.move_at)
        return min(chores_at, self.watchdog.heartbeat_at) if self._may_ask() else chores_at

    def take(self, now: float) -> list[m.Message]:
        incarnation, conversation = self._incarnation, self.conversation
        if now >= self._reopen_at:
            self._reopen_at = now + RETRY_REFUSED_SECONDS
            incarnation.retry_refused()
        if asks := self._is_flush_due():
            self._flushing, self._checkpoint_at = incarnation.flushes, now
        if now >= self._checkpoint_at:
            self._checkpoint_at = now + m.CHECKPOINT_SECONDS
            asks |= not incarnation.leaving and conversation.make_checkpoints()
        messages, self.prompted = conversation.take(), False
        if self._hello:
            messages, self._hello = [self._hello, *messages], None
        if incarnation.leaving and self._is_goodbye_due():
            self.said_goodbye = True
            return [*messages, *conversation.final_counts(), m.Goodbye()]
        if self._settings.timed:
            self._add_chores(messages, asks, now)
        return messages

    def _add_chores(self, messages: list[m.Message], asks: bool, now: float) -> None:
        if now >= self.move_at:
            self.is_moving = True
            messages += [m.Moving()] if self.has_checkpoints else []
        asks = self._may_ask() and (
            asks
            or self.is_moving
            or now >= self.watchdog.heartbeat_at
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
        ready = self._incarnation.leaving and self.welcome is not None
        return ready and not self.conversation.is_opening

    def _is_flush_due(self) -> bool:
        incarnation = self._incarnation
        if incarnation.flushes == incarnation.flushed or incarnation.leaving:
            return False
        is_all_open = not (self.conversation.is_opening or incarnation.refused)
        return self.has_checkpoints and is_all_open and self._may_ask()
