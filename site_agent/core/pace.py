"""Keeps a busy site from sending frames faster than the coordinator handles them.

Frames that wait in TCP's and gRPC's buffers only grow old, whereas messages that wait at the site
merge. So a busy site times its round trip, with a receipt, and sends two frames in each.
"""

import math

# A site whose frames are further apart than this, beyond any hold, asks for no receipts.
BUSY_SECONDS = 0.02
FRAMES_A_RECEIPT = 4
LINGERING_FRAMES_A_RECEIPT = 20
MAX_HOLD_SECONDS = 0.5


class Pace:
    """For one stream."""

    def __init__(self, linger_seconds: float = 0.0) -> None:
        self._linger_seconds = linger_seconds
        is_lingering = linger_seconds > BUSY_SECONDS
        self._frames_a_receipt = LINGERING_FRAMES_A_RECEIPT if is_lingering else FRAMES_A_RECEIPT
        self._sent_at = -math.inf
        self._asked_at: float | None = None
        self._round_trip = 0.0
        self._busy_frames = 0
        self._asked_when_busy = False

    @property
    def awaits_receipt(self) -> bool:
        return self._asked_at is not None

    @property
    def next_frame_at(self) -> float:
        return self._sent_at + max(self._hold_seconds(), self._linger_seconds)

    def wants_receipt(self, now: float) -> bool:
        """Whether a frame that leaves now should ask for one."""
        if self._asked_at is not None:
            return False
        # A long hold is checked at once, as its cause may have passed. A quiet site does so only
        # once, as the cause may be a long link.
        if self._hold_seconds() > max(BUSY_SECONDS, self._linger_seconds):
            return self.is_busy(now) or self._asked_when_busy
        return self.is_busy(now) and self._busy_frames + 1 >= self._frames_a_receipt

    def on_sent(self, now: float, asked: bool) -> None:
        busy = self.is_busy(now)
        self._busy_frames = self._busy_frames + 1 if busy and not asked else 0
        self._sent_at = now
        if asked:
            self._asked_at, self._asked_when_busy = now, busy

    def on_shared_frame(self, now: float) -> None:
        self._sent_at = now

    def on_receipt(self, now: float) -> None:
        assert self._asked_at is not None
        self._round_trip, self._asked_at = now - self._asked_at, None

    def is_busy(self, now: float) -> bool:
        return now < self.next_frame_at + BUSY_SECONDS

    def _hold_seconds(self) -> float:
        # Half of the last round trip, or of the present one as it will stand when the hold ends.
        overdue = 0.0 if self._asked_at is None else self._sent_at - self._asked_at
        return min(max(self._round_trip / 2, overdue), MAX_HOLD_SECONDS)
