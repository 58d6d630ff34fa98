"""How long a site that is closing goes on trying."""

import math

# Closing gives up after this long without progress.
CLOSE_PATIENCE_SECONDS = 1.5
MAX_CLOSE_SECONDS = 300.0
FAILOVER_SECONDS = 10.0  # For a shard of a cluster that is otherwise there.


class Patience:
    """All links of a site share one, so that the progress of any keeps the others going."""

    def __init__(self) -> None:
        self.give_up_at = math.inf
        self._seconds = 0.0
        self._at_the_latest = math.inf
        self._has_connected = False

    @property
    def is_closing(self) -> bool:
        return self.give_up_at < math.inf

    def begin(self, now: float, seconds: float) -> None:
        self._seconds, self._at_the_latest = seconds, now + MAX_CLOSE_SECONDS
        self.give_up_at, self._has_connected = min(now + seconds, self._at_the_latest), False

    def on_connected(self, now: float) -> None:
        """Only the first time is progress: a proxy with nothing behind it accepts every time."""
        if not self._has_connected:
            self._has_connected = True
            self.on_progress(now)

    def on_progress(self, now: float, at_least_seconds: float = 0.0, extra: float = 0.0) -> None:
        """`extra` is what many counters add, at either end."""
        self._put_off(now + max(self._seconds, at_least_seconds) + extra)

    def on_shard_moving(self) -> None:
        if self.is_closing:
            self._put_off(self._at_the_latest - MAX_CLOSE_SECONDS + FAILOVER_SECONDS)

    def on_own_work(self, seconds: float) -> None:
        """The time that the site itself takes to save and to write is not the coordinator's."""
        self._put_off(self.give_up_at + seconds)

    def give_up(self) -> None:
        self.give_up_at = self._at_the_latest = -math.inf

    def _put_off(self, until: float) -> None:
        self.give_up_at = min(max(self.give_up_at, until), self._at_the_latest)
