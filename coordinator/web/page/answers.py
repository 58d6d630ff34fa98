"""Keeps answers for longer the longer they took, so that polling stays cheap at any size."""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

MAX_ANSWERS = 64
KEEP_FACTOR = 30
MAX_KEEP_SECONDS = 60.0
MAX_KEEP_ERROR_SECONDS = 1.0
PATIENCE_SECONDS = 0.25

_Value = TypeVar("_Value")


class _Answer(Generic[_Value]):
    def __init__(
        self, ask: Callable[[], Awaitable[_Value]], before: "_Answer[_Value] | None"
    ) -> None:
        self.latest: _Value | None = before.latest if before else None
        self.seconds: float = before.seconds if before else math.inf  # What `latest` took.
        self.expires = math.inf
        self.task = asyncio.create_task(self._find(ask))
        # Whoever asked may have gone by the time that it fails.
        self.task.add_done_callback(lambda task: task.cancelled() or task.exception())

    async def _find(self, ask: Callable[[], Awaitable[_Value]]) -> _Value:
        started, most = time.monotonic(), MAX_KEEP_ERROR_SECONDS
        try:
            self.latest = await ask()
            # One slow answer has waited, as for a shard that changed hands. Only two show a cost.
            most = min(MAX_KEEP_SECONDS, KEEP_FACTOR * self.seconds)
            self.seconds = time.monotonic() - started
            return self.latest
        finally:
            now = time.monotonic()
            self.expires = now + min(most, KEEP_FACTOR * (now - started))


class Answers(Generic[_Value]):
    """All who ask under one key share an answer, or an error. The least recent key makes room."""

    def __init__(self) -> None:
        self._answers: OrderedDict[Hashable, _Answer[_Value]] = OrderedDict()

    async def get(self, key: Hashable, ask: Callable[[], Awaitable[_Value]]) -> _Value:
        return await asyncio.shield(self._answer(key, ask).task)

    async def latest(self, key: Hashable, ask: Callable[[], Awaitable[_Value]]) -> _Value | None:
        """While an answer is slow to come, it gives the one before, or None."""
        answer = self._answer(key, ask)
        await asyncio.wait([answer.task], timeout=PATIENCE_SECONDS)
        return answer.task.result() if answer.task.done() else answer.latest

    def _answer(self, key: Hashable, ask: Callable[[], Awaitable[_Value]]) -> _Answer[_Value]:
        answer = self._answers.get(key)
        if answer is None or time.monotonic() >= answer.expires:
            answer = self._answers[key] = _Answer(ask, answer)
        self._answers.move_to_end(key)
        if len(self._answers) > MAX_ANSWERS:
            self._answers.popitem(last=False)
        return answer
