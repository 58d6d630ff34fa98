"""What a link warns of beside a failed connection. Each is said once, not at every step."""

from collections import deque

from site_agent.core.incarnation import Incarnation
from tallywire.messages import MAX_CLOCK_GAP_SECONDS, Status
from tallywire.names import printable
from tallywire.series import describe_key

_QUOTA_FAULTS_REMEMBERED = 8


class Warnings:
    def __init__(self, incarnation: Incarnation, peer: str) -> None:
        self._incarnation = incarnation
        self._peer = peer
        self._has_told_of_refusal = self._has_told_of_clock = False
        # As of the last Welcome, and None if it has warned since.
        self._dropped_events: int | None = 0
        self._quota_faults: deque[str] = deque(maxlen=_QUOTA_FAULTS_REMEMBERED)

    def on_welcome(self) -> None:
        self._dropped_events = self._incarnation.dropped_events

    def due(self, is_connected: bool) -> list[str]:
        incarnation, texts = self._incarnation, []
        if self._dropped_events not in (None, incarnation.dropped_events):
            self._dropped_events = None
            texts.append(
                f"dropping the oldest windows that {self._peer} has yet to save, as this site has "
                "no room for more; their readings will be lower bounds"
            )
        if incarnation.refused and not self._has_told_of_refusal:
            self._has_told_of_refusal = True
            counter, reason = next(iter(incarnation.refused.items()))
            text = f"the counter {describe_key(counter.name)!r}, whose total waits at this site"
            texts.append(f"the coordinator refused {text}: {printable(reason[:400])}")
        if (claims := incarnation.claims).by_number:
            fault, claims.fault = claims.fault, None
            if is_connected and not claims.is_open:
                fault = "it is too old for quotas; upgrade it"
            if fault and fault not in self._quota_faults:
                self._quota_faults.append(fault)
                text = f"deciding quotas by on_outage, without {self._peer}"
                texts.append(f"{text}: {printable(fault[:400])}")
        return texts

    def of_clock(self, status: Status) -> str | None:
        calendar, desk = self._incarnation.calendar, self._incarnation.claims.desk
        has_windows = calendar.is_used or bool(desk and desk.calendar.is_used)
        # Each of the two can only be too small, however long the messages took.
        ahead, behind = status.ahead_ms / 1_000, status.time_ms / 1_000 - calendar.clock
        is_off = max(ahead, behind) > MAX_CLOCK_GAP_SECONDS
        if self._has_told_of_clock or not (is_off and has_windows):
            return None
        self._has_told_of_clock = True
        gap = f"{ahead:.0f} seconds ahead of" if ahead > 0 else f"{behind:.0f} seconds behind"
        return (
            f"this machine's clock is {gap} that of {self._peer}, so events may land in the wrong "
            "window; synchronise the clocks"
        )
