"""Requests in progress. Each is a generator that yields what it waits for."""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

from coordinator.core.limits import MAX_WAITING_CALLS
from coordinator.core.state import State
from coordinator.core.steps import Answer, Request
from tallywire.errors import LimitError, TallywireError

_POLL_SECONDS = 0.1

# Topics that no counter can have as its name.
STORE, TIME = "\0store", "\0time"


class Wait(NamedTuple):
    topic: str  # The condition can only change with it.
    condition: Callable[[], object]
    deadline: float


# It is resumed with whether the condition of its last wait came true.
Task = Generator[Wait, bool, Any]


class Waits:
    """Answers each request exactly once. Every wait has a deadline, so none hangs."""

    def __init__(self, state: State) -> None:
        self.by_topic: dict[str, dict[Request, tuple[Task, Wait]]] = {}
        self._state = state
        self._in_progress = 0

    def start(self, request: Request, task: Task) -> None:
        if self._in_progress >= MAX_WAITING_CALLS:
            limit = f"{MAX_WAITING_CALLS} exact reads and deletions at once"
            error = LimitError(f"it has its limit of {limit}; try again")
            self._state.outbox.answers.append(Answer(request, error=error))
        else:
            self._in_progress += 1
            self._run(request, task, None)

    def wake(self, topics: Iterable[str]) -> None:
        for topic in [topic for topic in topics if topic in self.by_topic]:
            for request, (task, wait) in self.by_topic.pop(topic).items():
                self._run(request, task, wait)

    def fail_all(self, error: TallywireError) -> None:
        for requests in self.by_topic.values():
            self._state.outbox.answers += [Answer(request, error=error) for request in requests]
        self.by_topic.clear()

    def _run(self, request: Request, task: Task, wait: Wait | None) -> None:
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
            outbox.wake_by(now + _POLL_SECONDS if wait.topic == TIME else wait.deadline)
            return
        self._in_progress -= 1
        outbox.answers.append(answer)
