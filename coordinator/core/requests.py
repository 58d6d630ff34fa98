"""What readers ask that takes time: exact reads, history, deletions and write-offs."""

from collections.abc import Callable, Generator
from typing import Any

from coordinator.core import steps, sums
from coordinator.core.conversation import Conversation
from coordinator.core.counter import GlobalCounter
from coordinator.core.deletions import selection_key
from coordinator.core.flushes import FLUSHED
from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, RECOVERY_SECONDS
from coordinator.core.records import Deletion, Labelled
from coordinator.core.state import State
from coordinator.core.streams import Streams
from coordinator.core.waits import STORE, TIME, Task, Wait
from tallywire.errors import TallywireError, unknown_counter
from tallywire.reading import Reading
from tallywire.series import Series

# Each further site that returns makes a recovery longer.
RECOVERY_WAIT_SECONDS = RECOVERY_SECONDS + 2
# The collection in progress may time out, and then the read's own.
COLLECTION_WAIT_SECONDS = 2 * COLLECTION_TIMEOUT_SECONDS + 2
CONFIRMATION_WAIT_SECONDS = 1.0
SAVE_WAIT_SECONDS = 5.0
SUM_WAIT_SECONDS = 15.0
# For one series. A sum over many takes a call for each window, so that saves get their turn.
WINDOWS_A_CALL = 500


class Requests:
    def __init__(self, state: State, streams: Streams, conversation: Conversation) -> None:
        self._state = state
        self._streams = streams
        self._conversation = conversation
        self.tasks: dict[type[steps.Request], Callable[[Any], Task]] = {
            steps.ReadExactly: self._read_exactly,
            steps.FlushSites: self._flush_sites,
            steps.ReadHistory: self._read_history,
            steps.Delete: self._delete,
            steps.DeleteSeries: self._delete_series,
            steps.WriteOff: self._write_off,
            steps.WriteOffSeries: self._write_off_series,
        }

    def _read_exactly(self, request: steps.ReadExactly) -> Task:
        state, table = self._state, self._state.counters

        def has_recovered() -> bool:
            counters = [table.by_name.get(name) for name in request.names] or [None]
            return not any(state.recovery.expects_sites(c, state.now) for c in counters)

        yield self._until(TIME, has_recovered, RECOVERY_WAIT_SECONDS)
        # Requests that overlap share one collection.
        numbers = {}
        for counter in filter(None, map(table.by_name.get, request.names)):
            numbers[counter] = counter.request_exact(state.now)
            table.touch(counter, state.now)
        readings = []
        for counter, number in numbers.items():
            readings.append((yield from self._collected(counter, number)))
        yield from self._confirmed()
        return [reading for reading in readings if reading is not None]

    def _collected(
        self, counter: GlobalCounter, number: int
    ) -> Generator[Wait, bool, Reading | None]:
        state = self._state

        def is_over() -> bool:
            return counter.exact_reads >= number or not state.counters.holds(counter)

        in_time = yield self._until(counter.name, is_over, COLLECTION_WAIT_SECONDS)
        if not state.counters.holds(counter):
            return None
        return state.reading(counter, counter.exact_reading if in_time else None)

    def _flush_sites(self, request: steps.FlushSites) -> Task:
        state = self._state

        def has_recovered() -> bool:
            restored = [s for s in state.coverage.absent if s.away_since == state.recovery.started]
            is_early = state.now < state.recovery.started + RECOVERY_SECONDS
            return not (state.recovery.expects_sites(None, state.now) or (is_early and restored))

        yield self._until(TIME, has_recovered, RECOVERY_WAIT_SECONDS)
        yield from self._flushed()
        yield from self._confirmed()

    def _read_history(self, request: steps.ReadHistory) -> Task:
        state, selection = self._state, request.selection
        family = state.series.families.get(selection.family)
        readings, doubts = {}, {}
        # All at one moment, and before the store is asked: what is final now is saved by then.
        for span in request.spans:
            if family and sums.is_in_store(family, span):
                doubt, late = sums.doubt_of(state, selection, span), family.periods.get(span[0])
                is_bounded = doubt.is_bounded and not (late and late.open_accounts)
                doubts[span] = doubt._replace(is_bounded=is_bounded)
            else:
                is_current = span[1] > state.wall
                readings[span] = sums.total(state, selection, span, request.flushed and is_current)
        if family and doubts:
            has_late = any(start in family.periods for start, _ in doubts)
            if has_late and not (yield self._saved(SAVE_WAIT_SECONDS)):
                raise TallywireError("its store does not answer, and has the closed windows")
            totals = yield from self._summed(family.labelled(selection), [s for s, _ in doubts])
            for (span, doubt), total in zip(doubts.items(), totals, strict=True):
                is_kept = span[0] >= family.kept_from
                readings[span] = sums.stored(state, selection, span, doubt, total, is_kept)
        return [readings[span] for span in request.spans]

    def _summed(self, series: Labelled, starts: list[int]) -> Task:
        size, totals = 1 if series.only is None else WINDOWS_A_CALL, []
        for first in range(0, len(starts), size):
            call = steps.SumWindows(series, starts[first : first + size])
            self._state.store.sums.append(call)
            yield self._until(STORE, lambda call=call: call.result is not None, SUM_WAIT_SECONDS)  # type: ignore[misc]
            if not isinstance(call.result, list):
                raise TallywireError("its store does not answer, and has the closed windows")
            totals += call.result
        return totals

    def _delete(self, request: steps.Delete) -> Task:
        self._require_store("deleted")
        counter = self._counter(request.name)
        self._state.counters.delete(counter)
        self._state.writes.note_deleted(counter)
        self._conversation.withdraw([counter])
        yield from self._deletion_saved()
        yield self._deletion_heard(request.name)

    def _delete_series(self, request: steps.DeleteSeries) -> Task:
        state, selection = self._state, request.selection
        self._require_store("deleted")
        deletion = Deletion(selection_key(selection), state.counters.next_generation())
        state.counters.deletions.add(deletion)
        state.writes.note_deletion(deletion)
        if family := state.series.families.get(selection.family):
            self._conversation.withdraw(state.series.remove(family, selection))
        if not selection.labels:
            self._accept_losses(selection)
        yield from self._deletion_saved()
        # That tells the sites a generation that this deletion does not void.
        yield from self._flushed()
        yield self._deletion_heard(selection.name)

    def _deletion_saved(self) -> Task:
        if not (yield self._saved(SAVE_WAIT_SECONDS)):
            raise TallywireError("the deletion is not saved yet, and a crash would undo it")

    def _deletion_heard(self, name: str) -> Wait:
        """So that an event after the call counts: a site drops all it has when it hears."""
        streams = [stream for stream in self._streams.live if stream.deleting]
        return self._until(
            name,
            lambda: not any(name in stream.deleting.values() for stream in streams),
            COLLECTION_TIMEOUT_SECONDS,
        )

    def _write_off(self, request: steps.WriteOff) -> Task:
        state, recovery = self._state, self._state.recovery
        yield from self._ready_to_write_off()
        if request.name is None:
            recovery.write_off()
            state.coverage.write_off_all()
            state.review_doubts()
            counters = [c for c in state.counters.by_name.values() if c.write_off()]
        else:
            counters = [counter := self._counter(request.name)]
            counter.write_off()
            counter.is_written_off |= recovery.has_forgotten
        yield from self._written_off(counters)

    def _write_off_series(self, request: steps.WriteOffSeries) -> Task:
        yield from self._ready_to_write_off()
        counters = []
        for series in request.families:
            self._accept_losses(series)
            if family := self._state.series.families.get(series.family):
                counters += [counter for counter in family.counters.values() if counter.write_off()]
        yield from self._written_off(counters)

    def _accept_losses(self, series: Series) -> None:
        state = self._state
        if state.coverage.gaps or state.recovery.has_forgotten:
            state.coverage.write_off(series.family, state.counters.next_generation())

    def _ready_to_write_off(self) -> Task:
        state = self._state
        # Until then it is not known what is missing.
        yield self._until(
            TIME, lambda: state.now >= state.recovery.unsure_until, RECOVERY_WAIT_SECONDS
        )
        self._require_store("written off")

    def _written_off(self, counters: list[GlobalCounter]) -> Task:
        state = self._state
        state.writes.note_written_off(counters)
        for counter in counters:
            state.counters.touch(counter, state.now)
        if not (yield self._saved(SAVE_WAIT_SECONDS)):
            raise TallywireError("the write-off is not saved yet, and a crash would undo it")

    def _flushed(self) -> Task:
        flushes = self._streams.flushes
        number = flushes.request()
        if not (
            yield self._until(FLUSHED, lambda: flushes.done >= number, COLLECTION_WAIT_SECONDS)
        ):
            raise TallywireError("it is too busy to ask the sites for their totals; try again")

    def _confirmed(self) -> Task:
        """So that the confirmed total agrees with what the reader is about to see."""
        if self._state.store.fault is None and self._state.writes.durable:
            yield self._saved(CONFIRMATION_WAIT_SECONDS)

    def _require_store(self, done: str) -> None:
        if fault := self._state.store.fault:
            raise TallywireError(f"it {fault}, so nothing was {done}; see its log")

    def _counter(self, name: str) -> GlobalCounter:
        if (counter := self._state.counters.by_name.get(name)) is None:
            raise unknown_counter(name)
        return counter

    def _saved(self, seconds: float) -> Wait:
        writes = self._state.writes
        number = writes.hurry()
        return self._until(STORE, lambda: writes.saved >= number, seconds)

    def _until(self, topic: str, condition: Callable[[], object], seconds: float) -> Wait:
        return Wait(topic, condition, self._state.now + seconds)
