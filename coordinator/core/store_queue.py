"""Decides what the store is asked next, and when."""

import math
from collections import deque
from collections.abc import Callable

from coordinator.core.limits import RETRY_SAVE_SECONDS, SAVE_SECONDS
from coordinator.core.outbox import Outbox
from coordinator.core.pending_writes import PendingWrites, Transaction
from coordinator.core.steps import LookUp, Save, StoreCall, SumWindows
from coordinator.core.stream import Stream
from tallywire.errors import TallywireError
from tallywire.notices import ERROR, INFO


class StoreQueue:
    """Has one call out at a time, and repeats a save that failed until it works.

    So no save ends while a look-up is out, and a retired site is always found: either in the
    store's answer, or still among the pending writes.
    """

    def __init__(
        self, writes: PendingWrites, take: Callable[[], Transaction], outbox: Outbox, name: str
    ) -> None:
        self.fault: str | None = None  # In words that anyone may see.
        self.greeting: dict[Stream, None] = {}  # Those that wait for the next look-up.
        self.unsaved: Transaction | None = None
        self._writes = writes
        self.sums: deque[SumWindows] = deque()
        self._take = take
        self._name = name
        self._outbox = outbox
        self._call: StoreCall | None = None
        self._looking_up: list[Stream] = []
        self._saves_turn = False
        self._save_at = math.inf

    @property
    def is_idle(self) -> bool:
        return not (self._call or self.unsaved or self.greeting or self.sums or self._writes.dirty)

    def waiting_streams(self) -> list[Stream]:
        held = [stream for stream, _ in self.unsaved.held] if self.unsaved else []
        return [*self.greeting, *self._looking_up, *self._writes.streams, *held]

    def next_call(self, now: float) -> StoreCall | None:
        if self._call is not None:
            return None
        writes = self._writes
        if writes.dirty and self.fault is None:
            self._save_at = min(self._save_at, now if writes.urgent else now + SAVE_SECONDS)
        if now >= self._save_at and (self._saves_turn or not (self.greeting or self.sums)):
            self.unsaved = self.unsaved or self._take()
            self._call = Save(self.unsaved.changes)
            self._save_at, self._saves_turn = math.inf, False
        elif self.greeting:
            self._looking_up, self.greeting, self._saves_turn = list(self.greeting), {}, True
            self._call = LookUp([stream.hello.incarnation for stream in self._looking_up])
        elif self.sums:
            self._call, self._saves_turn = self.sums.popleft(), True
        else:
            self._outbox.wake_by(self._save_at)
        return self._call

    def retry_now(self) -> None:
        if self.fault is not None and self._call is None:
            self._save_at = -math.inf

    def on_saved(self) -> Transaction:
        transaction, self.unsaved, self._call = self.unsaved, None, None
        assert transaction is not None
        if self.fault is not None:
            self.fault = None
            self._outbox.note(INFO, f"{self._name} can be written again")
        self._writes.on_saved(transaction)
        return transaction

    def on_looked_up(self) -> list[Stream]:
        streams, self._looking_up, self._call = self._looking_up, [], None
        return streams

    def on_summed(self, totals: list[int | None] | TallywireError) -> None:
        call, self._call = self._call, None
        assert isinstance(call, SumWindows)
        call.result = totals

    def on_failure(self, error: TallywireError, now: float) -> list[Stream]:
        """Returns the streams that were waiting for a look-up. Only a save ends the fault."""
        if self.fault is None:
            consequence = "until a save succeeds, no counter opens and no goodbye is confirmed"
            self._outbox.note(ERROR, f"{error}; {consequence}")
        verb = "save to" if isinstance(self._call, Save) else "read"
        self.fault = f"cannot {verb} {self._name}"
        self._save_at = now + RETRY_SAVE_SECONDS
        streams, self.greeting = [*self.on_looked_up(), *self.greeting], {}
        return streams
