"""The whole coordinator, without I/O."""

import math
from collections.abc import Callable
from typing import Any

from coordinator.core import steps
from coordinator.core.backlog import Backlog
from coordinator.core.conversation import Conversation
from coordinator.core.limits import SWEEP_SECONDS, Limits
from coordinator.core.records import DeposedError
from coordinator.core.recovery import Start
from coordinator.core.requests import Requests
from coordinator.core.state import State
from coordinator.core.stream import Ending, StreamState
from coordinator.core.streams import Streams
from coordinator.core.waits import STORE, Waits
from tallywire.errors import TallywireError
from tallywire.notices import WARNING
from tallywire.protocols.settings import Settings


class CoordinatorCore:
    """Decides all that a coordinator does. The server and both simulations drive it by `step`.

    Its driver begins with a Tick, and carries out the effects of each step in the order of the
    steps. In return, nothing is told to a site or a reader that a crash could take back, and no
    input from a peer raises. Once it is `deposed` it says nothing more, and its driver should stop.
    """

    def __init__(self, settings: Settings, limits: Limits, start: Start) -> None:
        self.state = State(settings, limits, start)
        self.deposed: DeposedError | None = None
        self._leased_until = math.inf
        self.streams = Streams(self.state)
        self._conversation = Conversation(self.state, self.streams)
        self._requests = Requests(self.state, self.streams, self._conversation)
        self._waits = Waits(self.state)
        self._backlog = Backlog(self.state, self._conversation)
        self._sweep_at = start.now + SWEEP_SECONDS
        self.state.outbox.wake_by(start.now)
        self._handlers: dict[type[steps.Input], Callable[[Any], None]] = {
            steps.Connected: lambda input: self.streams.on_connected(input.stream),
            steps.Received: self._on_received,
            steps.Disconnected: self._on_disconnected,
            steps.Rejected: lambda input: self.streams.end(input.stream, input.ending),
            steps.Saved: self._on_saved,
            steps.LookedUp: self._on_looked_up,
            steps.Summed: self._on_summed,
            steps.StoreFailed: self._on_store_failed,
            steps.Tick: self._on_tick,
            steps.Look: lambda input: None,
            steps.Leased: self._on_leased,
            steps.Stop: self._on_stop,
            steps.Seed: lambda input: self.state.counters.chance.seed(input.seed),
            **dict.fromkeys(self._requests.tasks, self._on_request),
        }

    def step(self, input: steps.Input, now: float, wall: float = 0.0) -> steps.Effects:
        """`now` is by a clock that never steps, and `wall` the time since the Unix epoch."""
        state = self.state
        state.now, state.wall = now, wall
        if now >= self._leased_until and not self.deposed:
            self.deposed = DeposedError("its lease on the shard has ended")
        if self.deposed:
            return self._turn_away(input, self.deposed)
        self._handlers[type(input)](input)
        if self.deposed:
            return self._fall_silent(self.deposed)
        if self._waits.by_topic:
            self._waits.wake(state.outbox.changed)
        store = state.store
        # Checked here, as most steps leave the store nothing to do.
        has_work = state.writes.dirty or store.greeting or store.sums or store.fault
        call = store.next_call(now) if has_work else None
        effects = state.outbox.take()
        effects.store = call
        if self._backlog.streams:
            effects.wake_at = -math.inf
        return effects

    def _on_request(self, request: steps.Request) -> None:
        self._waits.start(request, self._requests.tasks[type(request)](request))

    def _on_received(self, input: steps.Received) -> None:
        stream, messages = input.stream, input.messages
        stream.heard_at = self.state.now
        if stream.site is not None:
            self._backlog.receive(stream, messages)
            return
        if stream.state is StreamState.NEW:
            self.streams.on_hello(stream, messages[0] if messages else None)
            messages = messages[1:]
        if stream.state is StreamState.LOOKING_UP:
            stream.inbox += messages

    def _on_disconnected(self, input: steps.Disconnected) -> None:
        if input.stream in self._backlog.streams:
            self._backlog.serve(input.stream)
        if not (input.listening and input.stream.state is StreamState.LEAVING):
            self.streams.end(input.stream, Ending("done"))

    def _on_saved(self, input: steps.Saved) -> None:
        self.state.sites.lost = input.lost_sites
        for stream, held in self.state.store.on_saved().held:
            self._conversation.release(stream, held)
        self._waits.wake([STORE])

    def _on_looked_up(self, input: steps.LookedUp) -> None:
        for stream in self.state.store.on_looked_up():
            if stream.state is StreamState.LOOKING_UP:
                self.streams.on_looked_up(stream, input.found)
                messages, stream.inbox = stream.inbox, []
                self._backlog.receive(stream, messages)
        self.state.review_doubts()

    def _on_summed(self, input: steps.Summed) -> None:
        self.state.store.on_summed(input.totals)
        if isinstance(input.totals, TallywireError):
            self.state.outbox.note(WARNING, f"cannot read closed windows: {input.totals}")
        self._waits.wake([STORE])

    def _on_store_failed(self, input: steps.StoreFailed) -> None:
        if isinstance(input.error, DeposedError):
            self.deposed = input.error
        for stream in self.state.store.on_failure(input.error, self.state.now):
            self.streams.on_store_failed(stream)

    def _on_tick(self, input: steps.Tick) -> None:
        state = self.state
        self._backlog.work()
        if state.now < state.outbox.wake_at:
            return
        state.outbox.wake_at = math.inf
        state.counters.tick(state.now)
        if state.now >= self._sweep_at:
            elapsed = state.now - self._sweep_at + SWEEP_SECONDS
            self._sweep_at = state.now + SWEEP_SECONDS
            self.streams.sweep()
            state.series.sweep(state.wall, state.coverage.horizon(state.wall), elapsed)
            state.quotas.sweep(state.series.steady_time, state.wall)
            self._backlog.sweep()
            state.counters.settle(state.now)
        self.streams.flushes.advance()
        self.streams.quotas.tick()
        state.review_doubts()
        state.outbox.wake_by(self._sweep_at)
        self._waits.wake(self._waits.by_topic)

    def _on_leased(self, input: steps.Leased) -> None:
        self._leased_until, self.state.is_leased = input.until, True
        if input.until <= self.state.now:
            self.deposed = DeposedError("its lease on the shard has ended")

    def _on_stop(self, input: steps.Stop) -> None:
        for stream in list(self.streams.live):
            if stream.state is not StreamState.LEAVING:
                self.streams.end(stream, Ending("stopping"))
        if self.state.writes.dirty:
            self.state.writes.hurry()
        self.state.store.retry_now()

    def _turn_away(self, input: steps.Input, error: DeposedError) -> steps.Effects:
        if isinstance(input, steps.Connected):
            self.streams.on_connected(input.stream)
        elif isinstance(input, steps.Request):
            self.state.outbox.answers.append(steps.Answer(input))
        return self._fall_silent(error)

    def _fall_silent(self, error: DeposedError) -> steps.Effects:
        for stream in list(self.streams.live):
            self.streams.end(stream, Ending("stopping"))
        self._waits.fail_all(error)
        effects = self.state.outbox.take()
        return steps.Effects(
            changed=(),
            wake_at=math.inf,
            deliveries=[delivery._replace(messages=[]) for delivery in effects.deliveries],
            answers=[steps.Answer(answer.request, error=error) for answer in effects.answers],
        )
