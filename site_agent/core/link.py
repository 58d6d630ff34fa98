"""Keeps one incarnation connected to the coordinator, until it has handed in its totals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from site_agent.core import steps
from site_agent.core.backoff import Backoff
from site_agent.core.conversation import Conversation
from site_agent.core.incarnation import Incarnation
from site_agent.core.pace import Pace
from site_agent.core.patience import Patience
from site_agent.core.steps import Effects
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.names import printable
from tallywire.notices import ERROR, INFO, WARNING, Notice
from tallywire.protocols.base import unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import MAX_P_GRID

RETRY_REFUSED_SECONDS = 10.0
RETRY_SAVE_SECONDS = 1.0


class LinkState(IntEnum):
    """docs/architecture.md draws these."""

    WAITING = 0  # For the next attempt.
    DIALING = 1
    GREETING = 2  # It has a stream, and no Welcome yet.
    OPEN = 3
    LEAVING = 4  # It has said goodbye.
    FINISHED = 5  # The goodbye was answered, or it has given up.


WAITING, DIALING, GREETING, OPEN, LEAVING, FINISHED = LinkState


@dataclass
class LinkSettings:
    name: str
    peer: str = "the coordinator"  # As a notice calls it.
    durable: bool = False  # Whether there is a state folder.
    paced: bool = True  # Off where messages take no time, as in the paper.
    lab_address: str = ""


class _Stream:
    """What a link forgets with its connection."""

    def __init__(self, conversation: Conversation, hello: m.Hello, now: float) -> None:
        self.conversation = conversation
        self.hello: m.Hello | None = hello  # Until it is taken.
        self.welcome: m.Welcome | None = None
        self.pace = Pace()
        self.has_room = True
        self.prompted = False  # Answers are never held: the coordinator sets their pace by asking.
        self.unsaved: list[m.Message] = []  # Taken, and held until the totals in them are saved.
        self.save_at = math.inf
        self.reopen_at = now + RETRY_REFUSED_SECONDS


class Link:
    """Decides when to dial, what to send and when to give up. It is driven by `step` alone.

    No total is sent before it is saved, and whatever the coordinator says, `step` does not raise.
    """

    def __init__(
        self,
        incarnation: Incarnation,
        settings: LinkSettings,
        chance: Chance,
        backoff: Backoff,
        patience: Patience,
    ) -> None:
        self.incarnation = incarnation
        self.state = WAITING
        self.sent = self.handled = 0  # Messages, on this stream.
        self._settings = settings
        self._chance = chance
        self._backoff = backoff
        self._patience = patience
        self._stream: _Stream | None = None
        self._dialed_at = 0.0
        self._warned_of_refusal = False
        self._now = 0.0
        self._effects = Effects()

    @property
    def is_connected(self) -> bool:
        return OPEN <= self.state <= LEAVING

    def step(self, input: steps.Input, now: float) -> Effects:
        effects = self._effects = Effects()
        self._now = now
        if self.state is not FINISHED:
            _HANDLERS[type(input)](self, input)
        if self._stream is not None:
            # After a write the driver reads first, or a busy site would never hear anything.
            self._converse(self._stream, type(input) is not steps.Written and not effects.send)
        elif self.state is WAITING:
            self._dial_when_due()
        effects.finished = self.state is FINISHED and effects.save is None
        if self._patience.give_up_at < effects.wake_at:
            effects.wake_at = self._patience.give_up_at
        return effects

    # Inputs.

    def _on_tick(self, input: steps.Tick) -> None:
        if self._now >= self._patience.give_up_at:
            self._enter(FINISHED)

    def _on_connected(self, input: steps.Connected) -> None:
        incarnation, settings = self.incarnation, self._settings
        hello = m.Hello(
            m.VERSION,
            incarnation.id,
            settings.name,
            incarnation.previous_run,
            incarnation.has_ended,
            settings.lab_address,
        )
        self._stream = _Stream(Conversation(incarnation, self._chance), hello, self._now)
        self._enter(GREETING)

    def _on_received(self, input: steps.Received) -> None:
        if (stream := self._stream) is None:
            return
        if input.has_room is not None:
            stream.has_room = input.has_room
        try:
            for message in input.messages:
                if stream is not self._stream:
                    return
                self.handled += 1
                self._on_message(stream, message)
        except PeerError as error:
            self._retry(f"cannot follow {self._settings.peer}: {error}")
        if self.is_connected:
            self._patience.on_progress(self._now)
            self._warn_of_refusal()

    def _on_written(self, input: steps.Written) -> None:
        if self._stream is not None:
            self._stream.has_room = input.has_room

    def _on_broken(self, input: steps.Broken) -> None:
        self._retry(input.complaint)

    def _on_saved(self, input: steps.Saved) -> None:
        if (stream := self._stream) is None:
            return
        if input.succeeded:
            self._effects.send, stream.unsaved = stream.unsaved, []
        else:
            stream.save_at = self._now + RETRY_SAVE_SECONDS

    # The coordinator's messages.

    def _on_message(self, stream: _Stream, message: m.Message) -> None:
        if stream.welcome is None:
            self._on_greeting(stream, message)
        elif isinstance(message, m.CounterMessage):
            stream.prompted = True
            stream.conversation.receive(message, stream.welcome, self.state is LEAVING)
        elif isinstance(message, m.Receipt) and stream.pace.awaits_receipt:
            stream.pace.on_receipt(self._now)
        elif isinstance(message, m.Farewell) and self.state is LEAVING:
            self._patience.on_progress(self._now)
            self._finish()
        else:
            raise unexpected(message)

    def _on_greeting(self, stream: _Stream, message: m.Message) -> None:
        if isinstance(message, m.Forgotten):
            return self._on_forgotten()
        if not isinstance(message, m.Welcome):
            raise unexpected(message)
        if message.protocol not in PROTOCOLS:
            raise PeerError(f"this site has no protocol {message.protocol[:60]!r}; upgrade it")
        if not (0 < message.epsilon < 1 and 1 <= message.p_grid <= MAX_P_GRID):
            raise PeerError("its settings are impossible")
        stream.welcome, self.incarnation.previous_run = message, message.run
        self._backoff.on_welcome()
        self._note(INFO, f"connected to {self._settings.peer}")
        return self._enter(OPEN)

    def _on_forgotten(self) -> None:
        if self.incarnation.has_ended:
            self._finish()
            return
        self._note(
            ERROR, "the coordinator has dropped this site's record; carrying on as a new site"
        )
        self._retry(None)
        self.incarnation.start_afresh(f"{self._chance.rng.getrandbits(128):032x}")

    def _warn_of_refusal(self) -> None:
        if self.incarnation.refused and not self._warned_of_refusal:
            self._warned_of_refusal = True
            counter, reason = next(iter(self.incarnation.refused.items()))
            text = f"the counter {counter.name!r}, whose total waits at this site"
            self._note(WARNING, f"the coordinator refused {text}: {printable(reason[:400])}")

    # What it does by itself.

    def _dial_when_due(self) -> None:
        incarnation = self.incarnation
        if incarnation.has_ended and not (incarnation.counters or incarnation.previous_run):
            self._finish()
        elif self._now >= self._backoff.dial_at and not self._effects.hang_up:
            self._dialed_at, self._effects.dial = self._now, True
            self._enter(DIALING)
        else:
            self._effects.wake_at = self._backoff.dial_at

    def _converse(self, stream: _Stream, may_send: bool) -> None:
        effects, now, leaving = self._effects, self._now, self.incarnation.leaving
        if now >= stream.reopen_at and self.state is not LEAVING:
            stream.reopen_at = now + RETRY_REFUSED_SECONDS
            self.incarnation.retry_refused()
        if self.state is not LEAVING:
            effects.wake_at = stream.reopen_at
        if stream.unsaved:
            self._save_when_due(stream)
        elif not stream.has_room or self.state is LEAVING:
            pass
        elif not (stream.conversation.has_output or stream.hello or self._is_goodbye_due(stream)):
            effects.wants_news, stream.prompted = True, False
        elif not (stream.prompted or leaving or now >= stream.pace.next_frame_at):
            effects.wake_at = min(effects.wake_at, stream.pace.next_frame_at)
        elif may_send:
            self._send(stream)
        else:
            effects.wake_at = now

    def _is_goodbye_due(self, stream: _Stream) -> bool:
        leaving = self.incarnation.leaving and self.state is OPEN
        return leaving and not stream.conversation.is_opening

    def _send(self, stream: _Stream) -> None:
        messages, stream.prompted = stream.conversation.take(), False
        if stream.hello:
            messages, stream.hello = [stream.hello, *messages], None
        if self._is_goodbye_due(stream):
            messages += [*stream.conversation.final_counts(), m.Goodbye()]
            self._enter(LEAVING)
        elif self._settings.paced:
            may_ask = self.state is OPEN and not self.incarnation.leaving
            if asks := may_ask and stream.pace.wants_receipt(self._now):
                messages.append(m.ReceiptRequest())
            stream.pace.on_sent(self._now, asks)
        self.sent += len(messages)
        if self._settings.durable and not m.TOTAL_MESSAGES.isdisjoint(map(type, messages)):
            stream.unsaved, stream.save_at = messages, self._now
            self._save_when_due(stream)
        else:
            self._effects.send = messages

    def _save_when_due(self, stream: _Stream) -> None:
        if self._now >= stream.save_at:
            stream.save_at, self._effects.save = math.inf, self.incarnation
        else:
            self._effects.wake_at = min(self._effects.wake_at, stream.save_at)

    def _retry(self, complaint: str | None) -> None:
        if self._now >= self._patience.give_up_at:
            self._enter(FINISHED)
            return
        if complaint and self._backoff.is_new(complaint):
            self._note(WARNING, f"{complaint} (still counting, and trying again)")
        self._backoff.on_failure(self._now, self._now - self._dialed_at, self._patience.is_closing)
        self._enter(WAITING)

    def _finish(self) -> None:
        self.incarnation.handed_in = True
        if self._settings.durable:
            self._effects.save = self.incarnation
        self._enter(FINISHED)

    def _enter(self, state: LinkState) -> None:
        if state is WAITING or state is FINISHED:
            self._effects.hang_up = True
            if self._stream is not None:
                self._stream.conversation.end()
            self._stream, self.sent, self.handled = None, 0, 0
        self.state = state

    def _note(self, level: int, text: str) -> None:
        self._effects.notices += (Notice(level, text),)


_HANDLERS: dict[type[steps.Input], Callable[[Link, Any], None]] = {
    steps.Tick: Link._on_tick,
    steps.Connected: Link._on_connected,
    steps.Received: Link._on_received,
    steps.Written: Link._on_written,
    steps.Broken: Link._on_broken,
    steps.Saved: Link._on_saved,
}
