"""What readers ask that takes time: exact reads, deletions and write-offs."""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

from coordinator.core.conversation import Conversation
from coordinator.core.counter import GlobalCounter
from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, MAX_WAITING_CALLS, RECOVERY_SECONDS
from coordinator.core.state import State
from coordinator.core.steps import Answer, Delete, ReadExactly, Request, WriteOff
from tallywire.errors import LimitError, TallywireError, unknown_counter
from tallywire.reading import Reading

# Each further site that returns makes a recovery longer.
RECOVERY_WAIT_SECONDS = RECOVERY_SECONDS + 2
# The collection in progress may time out, and then the read's own.
COLLECTION_WAIT_SECONDS = 2 * COLLECTION_TIMEOUT_SECONDS + 2
CONFIRMATION_WAIT_SECONDS = 1.0
SAVE_WAIT_SECONDS = 5.0
_POLL_SECONDS = 0.1

# Topics that no counter can have as its name.
SAVED, _TIME = "\0saved", "\0time"


class _Wait(NamedTuple):
    topic: str  # The condition can only change with it.
    condition: Callable[[], object]
    deadline: float


# A request in progress. It is resumed with whether the condition of its last wait came true.
_Task = Generator[_Wait, bool, Any]


class Requests:
    """Answers each request exactly once. Every wait has a deadline, so none hangs."""

    def __init__(self, state: State, conversation: Conversation) -> None:
        self.by_topic: dict[str, dict[Request, tuple[_Task, _Wait]]] = {}
        self._state = state
        self._conversation = conversation
        self._in_progress = 0
        self.tasks: dict[type[Request], Callable[[Any], _Task]] = {
            ReadExactly: self._read_exactly,
            Delete: self._delete,
            WriteOff: self._write_off,
        }

    def start(self, request: Request) -> None:
        if self._in_progress >= MAX_WAITING_CALLS:
            limit = f"{MAX_WAITING_CALLS} exact reads and deletions at once"
            error = LimitError(f"it has its limit of {limit}; try again")
            self._state.outbox.answers.append(Answer(request, error=error))
        else:
            self._in_progress += 1
            self._run(request, self.tasks[type(request)](request), None)

    def wake(self, topics: Iterable[str]) -> None:
        for topic in [topic for topic in topics if topic in self.by_topic]:
            for request, (task, wait) in self.by_topic.pop(topic).items():
                self._run(request, task, wait)

    def fail_all(self, error: TallywireError) -> None:
        for requests in self.by_topic.values():
            self._state.outbox.answers += [Answer(request, error=error) for request in requests]
        self.by_topic.clear()

    def _run(self, request: Request, task: _Task, wait: _Wait | None) -> None:
        now, outbox = self._state.now, self._state.outbox
        try:
            wait = wait or next(task)
            while (met := bool(wait.condition())) or now >= wait.deadline:
                wait = task.send(met)
        except StopIteration as end:
            answer = Answer(request, end.value)
        except TallywireError as error:
            answer = Answer(request, error=error)
        else:
            self.by_topic.setdefault(wait.topic, {})[request] = (task, wait)
            outbox.wake_by(now + _POLL_SECONDS if wait.topic == _TIME else wait.deadline)
            return
        self._in_progress -= 1
        outbox.answers.append(answer)

    def _read_exactly(self, request: ReadExactly) -> _Task:
        state, table = self._state, self._state.counters

        def has_recovered() -> bool:
            counters = [table.by_name.get(name) for name in request.names] or [None]
            return not any(state.recovery.expects_sites(c, state.now) for c in counters)

        yield self._until(_TIME, has_recovered, RECOVERY_WAIT_SECONDS)
        # Requests that overlap share one collection.
        numbers = {}
        for counter in filter(None, map(table.by_name.get, request.names)):
            numbers[counter] = counter.request_exact(state.now)
            table.touch(counter, state.now)
        readings = []
        for counter, number in numbers.items():
            readings.append((yield from self._collected(counter, number)))
        if state.store.fault is None and state.writes.durable:
            # So that the confirmed total agrees with what the reader is about to see.
            yield self._saved(CONFIRMATION_WAIT_SECONDS)
        return [reading for reading in readings if reading is not None]

    def _collected(
        self, counter: GlobalCounter, number: int
    ) -> Generator[_Wait, bool, Reading | None]:
        state = self._state

        def is_over() -> bool:
            return counter.exact_reads >= number or not state.counters.holds(counter)

        in_time = yield self._until(counter.name, is_over, COLLECTION_WAIT_SECONDS)
        if not state.counters.holds(counter):
            return None
        return state.reading(counter, counter.exact_reading if in_time else None)

    def _delete(self, request: Delete) -> _Task:
        name = request.name
        self._require_store("deleted")
        counter = self._counter(name)
        streams = self._conversation.delete(counter)
        if not (yield self._saved(SAVE_WAIT_SECONDS)):
            raise TallywireError("the deletion is not saved yet, and a crash would undo it")
        # So that an event after this call counts: a site drops all it has when it hears.
        yield self._until(
            name,
            lambda: not any(name in stream.deleting.values() for stream in streams),
            COLLECTION_TIMEOUT_SECONDS,
        )

    def _write_off(self, request: WriteOff) -> _Task:
        state, recovery = self._state, self._state.recovery
        # Until then it is not known what is missing.
        yield self._until(_TIME, lambda: state.now >= recovery.unsure_until, RECOVERY_WAIT_SECONDS)
        self._require_store("written off")
        if request.name is None:
            recovery.write_off()
            state.review_doubts()
            counters = [c for c in state.counters.by_name.values() if c.write_off()]
        else:
            counters = [counter := self._counter(request.name)]
            counter.write_off()
            counter.is_written_off |= recovery.has_forgotten
        state.writes.note_written_off(counters)
        for counter in counters:
            state.counters.touch(counter, state.now)
        if not (yield self._saved(SAVE_WAIT_SECONDS)):
            raise TallywireError("the write-off is not saved yet, and a crash would undo it")

    def _require_store(self, done: str) -> None:
        if fault := self._state.store.fault:
            raise TallywireError(f"it {fault}, so nothing was {done}; see its log")

    def _counter(self, name: str) -> GlobalCounter:
        if (counter := self._state.counters.by_name.get(name)) is None:
            raise unknown_counter(name)
        return counter

    def _saved(self, seconds: float) -> _Wait:
        writes = self._state.writes
        number = writes.hurry()
        return self._until(SAVED, lambda: writes.saved >= number, seconds)

    def _until(self, topic: str, condition: Callable[[], object], seconds: float) -> _Wait:
        return _Wait(topic, condition, self._state.now + seconds)
