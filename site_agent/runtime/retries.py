"""What follows a failed attempt to reach the coordinator: a warning, and a pause."""

import logging
import random
from collections import deque

log = logging.getLogger("tallywire.site")

FIRST_RETRY_SECONDS = 0.1
MAX_RETRY_SECONDS = 2.0


class Retries:
    def __init__(self, links: int = 1) -> None:
        """Links that take turns share one, and each may have a complaint of its own."""
        self._complaints: deque[str] = deque(maxlen=links)
        self._pause = FIRST_RETRY_SECONDS
        # Not the shared generator, which the application may have seeded.
        self._jitter = random.Random()

    def on_connected(self) -> None:
        self._complaints.clear()

    def on_failure(self, complaint: str, lasted_seconds: float, closing: bool) -> float:
        """Returns the seconds to wait."""
        if complaint not in self._complaints:
            self._complaints.append(complaint)
            log.warning("%s (still counting, and trying again)", complaint)
        if closing or lasted_seconds > 5 * MAX_RETRY_SECONDS:
            self._pause = FIRST_RETRY_SECONDS
        pause, self._pause = self._pause, min(2 * self._pause, MAX_RETRY_SECONDS)
        return pause * self._jitter.uniform(0.5, 1)
