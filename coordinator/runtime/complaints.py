"""Warnings about peers, who try again every second and must not fill the log."""

import logging
from collections import OrderedDict

log = logging.getLogger("tallywire.coordinator")

QUIET_SECONDS = 60.0
MAX_COMPLAINTS = 1_000  # Different ones, within that time.


class Complaints:
    def __init__(self) -> None:
        self._logged: OrderedDict[str, float] = OrderedDict()

    def warn(self, text: str, now: float) -> None:
        """Logs the text, unless it has been logged lately."""
        while self._logged and next(iter(self._logged.values())) <= now - QUIET_SECONDS:
            self._logged.popitem(last=False)
        if text not in self._logged and len(self._logged) < MAX_COMPLAINTS:
            self._logged[text] = now
            log.warning("%s", text)
