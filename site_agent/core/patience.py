"""How long a site that is closing goes on trying."""

import math

# Closing gives up after this long without a word from the coordinator.
CLOSE_PATIENCE_SECONDS = 1.5
MAX_CLOSE_SECONDS = 9.0


class Patience:
    """All links of a site share one, so that the progress of any keeps the others going."""

    def __init__(self) -> None:
        self.give_up_at = math.inf
        self._seconds = 0.0
        self._at_the_latest = math.inf

    @property
    def is_closing(self) -> bool:
        return self.give_up_at < math.inf

    def begin(self, now: float, seconds: float) -> None:
        self._seconds, self._at_the_latest = seconds, now + MAX_CLOSE_SECONDS
        self.give_up_at = min(now + seconds, self._at_the_latest)

    def on_progress(self, now: float) -> None:
        self.give_up_at = min(max(self.give_up_at, now + self._seconds), self._at_the_latest)

    def give_up(self) -> None:
        self.give_up_at = self._at_the_latest = -math.inf
