"""Keeps one incarnation connected to the coordinator, until it has handed in its totals."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from site_agent.core import steps
from site_agent.core.backoff import Backoff
from site_agent.core.incarnation import Incarnation
from site_agent.core.patience import Patience
from site_agent.core.shard_owners import check
from site_agent.core.steps import Effects
from site_agent.core.stream import LinkSettings, Stream
from site_agent.core.warnings import Warnings
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.notices import ERROR, INFO, WARNING, Notice
from tallywire.protocols.base import unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import MAX_P_GRID

RETRY_SAVE_SECONDS = 1.0
# Within which the sites of a proxy that is draining move. One that drains each connection from its
# start would have them moving all the time, so there they stay for longer.
MOVE_SECONDS = 1.0
STAY_SECONDS = 600.0
MAX_EXTRA_SECONDS = 60.0  # That a busy coordinator can ask for.


class LinkState(IntEnum):
    """docs/architecture.md draws these."""

    WAITING = 0  # For the next attempt.
    DIALING = 1
    GREETING = 2  # It has a stream, and no Welcome yet.
    OPEN = 3
    LEAVING = 4  # It has said goodbye.
    FINISHED = 5  # The goodbye was answered, or it has given up.


WAITING, DIALING, GREETING, OPEN, LEAVING, FINISHED = LinkState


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
        shard: int = 0,
    ) -> None:
        self.shard = shard
        self.on_map: Callable[[m.ShardMap], None] | None = None  # Unless it is in a trunk.
        self.wants_news = False  # As of its last step.
        self.incarnation = incarnation
        self.state = WAITING
        self.sent = self.handled = 0  # Messages, on this stream.
        self._settings = settings
        self._chance = chance
        self._backoff = backoff
        self._patience = patience
        self._stream: Stream | None = None
        self._dialed_at = 0.0
        self._is_closing = False
        self._working_since: float | None = None  # While its driver saves or writes.
        self._warnings = Warnings(incarnation, settings.peer)
        self._now = 0.0
        self._effects = Effects()

    @property
    def is_connected(self) -> bool:
        return OPEN <= self.state <= LEAVING

    @property
    def lacks_checkpoints(self) -> bool:
        """Whether it is connected to a coordinator that cannot take them."""
        return self.is_connected and not (self._stream and self._stream.has_checkpoints)

    @property
    def links(self) -> "list[Link]":
        return [self]

    def hurry(self) -> None:
        self._backoff.hurry()

    def restart(self, dial_at: float = -math.inf) -> None:
        """Between steps: its stream is gone, and nothing has gone wrong."""
        if self.state is not FINISHED:
            self._effects = Effects()
            self._enter(WAITING)
            self._backoff.dial_at = dial_at

    def retire(self) -> None:
        """Other links take its place."""
        self._effects = Effects()
        self._enter(FINISHED)

    def step(self, input: steps.Input, now: float) -> Effects:
        effects = self._effects = Effects()
        self._now = now
        if self._working_since is not None:
            self._discount_own_work(now - self._working_since)
        if self.state is not FINISHED:
            _HANDLERS[type(input)](self, input)
        if self._stream is not None:
            # After a write the driver reads first, or a busy site would never hear anything.
            self._converse(self._stream, not (isinstance(input, steps.Written) or effects.send))
        elif self.state is WAITING:
            self._dial_when_due()
        effects.finished = self.state is FINISHED and effects.save is None
        self.wants_news = effects.wants_news
        self._wake_by(self._patience.give_up_at)
        if (calendar := self.incarnation.calendar).is_used:
            self._wake_by(now + calendar.next_end - calendar.clock)
        for text in self._warnings.due(OPEN <= self.state <= LEAVING):
            self._note(WARNING, text)
        return effects

    # Inputs.

    def _on_tick(self, input: steps.Tick) -> None:
        now, stream = self._now, self._stream
        if now >= self._patience.give_up_at:
            self._enter(FINISHED)
        elif stream is None or not self._settings.timed:
            return
        elif now >= stream.watchdog.give_up_at:
            peer = self._settings.peer
            self._retry(f"cannot reach {peer}: it does not answer; check the network")
        elif stream.watchdog.has_overslept(now) and not (stream.awaits_answer or stream.unsaved):
            self._reconnect()

    def _on_connected(self, input: steps.Connected) -> None:
        self._stream = Stream(self.incarnation, self._settings, self._chance, self._now)
        self._patience.on_connected(self._now)
        self._enter(GREETING)

    def _on_received(self, input: steps.Received) -> None:
        if (stream := self._stream) is None:
            return
        stream.watchdog.on_heard()
        was_opening = stream.conversation.opening
        try:
            for message in input.messages:
                if stream is self._stream:
                    self.handled += 1
                    self._on_message(stream, message)
        except PeerError as error:
            self._retry(f"cannot follow {self._settings.peer}: {error}")
        if stream.conversation.opening < was_opening:
            self._patience.on_progress(self._now, extra=stream.watchdog.extra_seconds)

    def _on_draining(self, input: steps.Draining) -> None:
        if (stream := self._stream) is not None:
            seconds = MOVE_SECONDS if self.is_connected else STAY_SECONDS
            stream.move_at = self._now + seconds * self._chance.rng.uniform(0.5, 1)

    def _on_ride(self, input: steps.Ride) -> None:
        if (stream := self._stream) is not None and stream.has_room and not stream.unsaved:
            stream.ride(input.is_chore, self._now)

    def _on_written(self, input: steps.Written) -> None:
        if self._stream is not None:
            self._stream.has_room = input.has_room

    def _on_broken(self, input: steps.Broken) -> None:
        if self._stream is not None and self._stream.is_moving:
            self._reconnect()
        else:
            self._retry(input.complaint)

    def _on_saved(self, input: steps.Saved) -> None:
        if (stream := self._stream) is None:
            return
        if input.succeeded:
            self._effects.send, stream.unsaved = stream.unsaved, []
        else:
            stream.save_at = self._now + RETRY_SAVE_SECONDS

    # The coordinator's messages.

    def _on_message(self, stream: Stream, message: m.Message) -> None:
        if stream.welcome is not None and isinstance(message, m.CounterMessage):
            stream.prompted |= stream.conversation.receive(message, stream.said_goodbye)
            if isinstance(message, m.Refused):
                stream.on_refused()
        elif isinstance(message, m.Busy):
            extra = min(message.extra_ms / 1_000, MAX_EXTRA_SECONDS)
            stream.watchdog.busy_seconds = extra
            self._patience.on_progress(self._now, m.ANSWER_SECONDS, extra)
        elif stream.welcome is None:
            self._on_greeting(stream, message)
        elif isinstance(message, m.Receipt) and stream.awaits_receipt:
            stream.on_receipt(self._now)
            if stream.is_moving:
                self._reconnect()  # An older coordinator could not be told to hang up.
        elif isinstance(message, m.Census):
            self.incarnation.census = (message.sites, message.incomplete)
        elif isinstance(message, m.Grant | m.Recall):
            self.incarnation.claims.receive(message, self._now)
        elif isinstance(message, m.Flush):
            stream.on_flush(message)
        elif isinstance(message, m.Stored):
            stream.conversation.on_stored()
        elif isinstance(message, m.Status):
            self._on_status(message)
        elif isinstance(message, m.Farewell) and stream.said_goodbye:
            self._finish()
        else:
            raise unexpected(message)

    def _on_greeting(self, stream: Stream, message: m.Message) -> None:
        if isinstance(message, m.Forgotten):
            return self._on_forgotten()
        if isinstance(message, m.ShardMap) and self.on_map is not None:
            check(message)
            self._patience.on_progress(self._now)
            self._reconnect()
            return self.on_map(message)
        if not isinstance(message, m.Welcome):
            raise unexpected(message)
        if message.protocol not in PROTOCOLS:
            raise PeerError(f"this site has no protocol {message.protocol[:60]!r}; upgrade it")
        is_possible = 0 < message.epsilon < 1 and 1 <= message.p_grid <= MAX_P_GRID
        if not is_possible or message.generation > m.MAX_TOTAL:
            raise PeerError("its settings are impossible")
        stream.on_welcome(message, self._now)
        self.incarnation.previous_run = message.run
        self.incarnation.census = (message.sites, message.incomplete)
        self._patience.on_progress(self._now)
        self._backoff.on_welcome()
        self._warnings.on_welcome()
        if self.shard == 0:
            self._note(INFO, f"connected to {self._settings.peer}")
        return self._enter(OPEN)

    def _on_forgotten(self) -> None:
        incarnation, dropped = self.incarnation, "the coordinator has dropped"
        if incarnation.has_ended:
            events = sum(counter.half.total for counter in incarnation.every_counter())
            self._note(
                ERROR,
                f"{dropped} its record of an earlier process at this site, so the {events} events "
                "in the state folder count only as far as it had heard of them",
            )
            self._finish()
        else:
            self._note(ERROR, f"{dropped} this site's record; carrying on as a new site")
            self._retry(None)
            incarnation.start_afresh(f"{self._chance.rng.getrandbits(128):032x}")

    def _on_status(self, status: m.Status) -> None:
        if (desk := self.incarnation.claims.desk) is not None:
            desk.sites = status.sites
        if text := self._warnings.of_clock(status):
            self._note(WARNING, text)

    # What it does by itself.

    def _dial_when_due(self) -> None:
        incarnation = self.incarnation
        if incarnation.has_ended and incarnation.is_empty and not incarnation.previous_run:
            self._finish()
        elif self._now >= self._backoff.dial_at and not self._effects.hang_up:
            self._dialed_at, self._effects.dial = self._now, True
            self._enter(DIALING)
        else:
            self._effects.wake_at = self._backoff.dial_at

    def _converse(self, stream: Stream, may_send: bool) -> None:
        effects = self._effects
        if self._patience.is_closing and not self._is_closing:
            self._is_closing = True
            self._patience.on_progress(self._now, extra=stream.watchdog.extra_seconds)
        if stream.unsaved:
            self._save_when_due(stream)
        elif stream.has_room:
            if may_send and self._now >= stream.due_at():
                self._send(stream)
            if not (effects.send or stream.unsaved):
                self._wake_by(stream.due_at())
                effects.wants_news = stream.wants_news
        if self._settings.timed:
            if not stream.unsaved:  # What waits for the disk starts no wait, and ends none.
                stream.watchdog.watch(stream.awaits_answer, self._now)
            self._wake_by(stream.watchdog.give_up_at)
            if effects.send or effects.save:
                self._working_since = self._now

    def _send(self, stream: Stream) -> None:
        messages = stream.take(self._now)
        self.sent += len(messages)
        stream.watchdog.own_seconds = m.extra_seconds(stream.conversation.size)
        if stream.said_goodbye:
            self._patience.on_own_work(stream.watchdog.extra_seconds)
            self._enter(LEAVING)
        if self._settings.durable and not m.TOTAL_MESSAGES.isdisjoint(map(type, messages)):
            stream.unsaved, stream.save_at = messages, self._now
            self._save_when_due(stream)
        else:
            self._effects.send = messages

    def _save_when_due(self, stream: Stream) -> None:
        if self._now >= stream.save_at:
            stream.save_at, self._effects.save = math.inf, self.incarnation
        self._wake_by(stream.save_at)

    def _discount_own_work(self, seconds: float) -> None:
        self._working_since = None
        self._patience.on_own_work(seconds)
        if self._stream is not None:
            self._stream.watchdog.give_up_at += seconds

    def _reconnect(self) -> None:
        """At once and without a warning, as nothing has gone wrong."""
        self._backoff.hurry()
        self._enter(WAITING)

    def _retry(self, complaint: str | None) -> None:
        if self._now >= self._patience.give_up_at:
            self._enter(FINISHED)
            return
        if complaint and self._backoff.is_new(complaint):
            self._note(WARNING, f"{complaint} (still counting, and trying again)")
        self._backoff.on_failure(self._now, self._now - self._dialed_at, self._patience.is_closing)
        was_connected = self.is_connected
        self._enter(WAITING)
        # A stream that breaks may be back at once, as in a deploy: requests wait for one attempt.
        if not was_connected:
            self.incarnation.claims.on_down()

    def _finish(self) -> None:
        self.incarnation.handed_in = True
        self._patience.on_progress(self._now)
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

    def _wake_by(self, time: float) -> None:
        if time < self._effects.wake_at:
            self._effects.wake_at = time

    def _note(self, level: int, text: str) -> None:
        self._effects.notices += (Notice(level, text),)


_HANDLERS: dict[type[steps.Input], Callable[[Link, Any], None]] = {
    steps.Tick: Link._on_tick,
    steps.Connected: Link._on_connected,
    steps.Received: Link._on_received,
    steps.Written: Link._on_written,
    steps.Ride: Link._on_ride,
    steps.Draining: Link._on_draining,
    steps.Broken: Link._on_broken,
    steps.Saved: Link._on_saved,
}
