"""Notices a connection that has died without a word.

HTTP/2's own pings would not, as a proxy answers those by itself. So a site asks for a receipt.
"""

import math

from tallywire.messages import ANSWER_SECONDS, HEARTBEAT_SECONDS, SILENCE_SECONDS

# A coordinator that cannot say that it is busy gets longer.
OLD_ANSWER_SECONDS = 15.0


class Watchdog:
    """For one stream."""

    def __init__(self, now: float) -> None:
        self.answer_seconds = ANSWER_SECONDS
        # What the number of counters adds: this site's, and the coordinator's when it was busy.
        self.own_seconds = self.busy_seconds = 0.0
        self.heartbeat_at = now + HEARTBEAT_SECONDS
        self.give_up_at = math.inf

    @property
    def extra_seconds(self) -> float:
        return max(self.own_seconds, self.busy_seconds)

    def has_overslept(self, now: float) -> bool:
        """Whether the process was frozen for so long that the coordinator has given up on it."""
        return now > self.heartbeat_at + SILENCE_SECONDS - HEARTBEAT_SECONDS + self.own_seconds

    def on_asked(self, now: float) -> None:
        self.heartbeat_at = now + HEARTBEAT_SECONDS

    def on_receipt(self, now: float) -> None:
        """A site cannot ask again while it waits, and a long wait must not pass for sleep."""
        self.heartbeat_at = max(self.heartbeat_at, now)

    def on_heard(self) -> None:
        self.give_up_at = math.inf

    def watch(self, is_waiting: bool, now: float) -> None:
        if not is_waiting:
            self.give_up_at = math.inf
        elif self.give_up_at == math.inf:
            self.give_up_at = now + self.answer_seconds + self.extra_seconds
