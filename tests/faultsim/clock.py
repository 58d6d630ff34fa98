"""Simulated time."""

import heapq
import itertools
from collections.abc import Callable


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._agenda: list[tuple[float, int, Callable[..., None], tuple]] = []
        self._order = itertools.count()

    def after(self, seconds: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._agenda, (self.now + seconds, next(self._order), action, arguments))

    def run(self, seconds: float) -> None:
        agenda, end = self._agenda, self.now + seconds
        while agenda and agenda[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(agenda)
            action(*arguments)
        self.now = end
