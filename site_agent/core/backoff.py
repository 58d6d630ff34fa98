"""When to try again to reach the coordinator, and whether to warn."""

import math
from collections import deque

from tallywire.protocols.coins import Chance

FIRST_RETRY_SECONDS = 0.1
MAX_RETRY_SECONDS = 2.0


class Backoff:
    def __init__(self, chance: Chance, links: int = 1) -> None:
        """Links that take turns share one, and each may have a complaint of its own."""
        self.dial_at = -math.inf
        self._chance = chance
        self._complaints: deque[str] = deque(maxlen=links)
        self._pause = FIRST_RETRY_SECONDS

    def on_welcome(self) -> None:
        self._complaints.clear()

    def is_new(self, complaint: str) -> bool:
        if is_new := complaint not in self._complaints:
            self._complaints.append(complaint)
        return is_new

    def on_failure(self, now: float, lasted_seconds: float, closing: bool) -> None:
        if closing or lasted_seconds > 5 * MAX_RETRY_SECONDS:
            self._pause = FIRST_RETRY_SECONDS
        self.dial_at = now + self._pause * self._chance.rng.uniform(0.5, 1)
        self._pause = min(2 * self._pause, MAX_RETRY_SECONDS)

    def hurry(self) -> None:
        self.dial_at = -math.inf
