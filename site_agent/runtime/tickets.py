"""Lets events that cause no message be counted without a lock."""

import io
import sys

# Taking one is atomic by the interpreter's lock, which a free-threaded build may run without.
MAX_TICKETS = 8192 if getattr(sys, "_is_gil_enabled", lambda: True)() else 0
# Longer runs are cut to one of these, which all counters share until their tickets are withdrawn.
_GRAIN = 256
_RUNS = [bytes(size) for size in range(0, MAX_TICKETS + 1, _GRAIN)]


class Tickets(io.BytesIO):
    """A byte for each event that the core has allowed. `read` takes them, which is atomic.

    Each ticket is taken by one event, or voided by `withdraw`.
    """

    __slots__ = ("heaviest", "since", "until")

    def __init__(self) -> None:
        super().__init__()
        self.heaviest = 0  # The largest weight that may be counted by tickets.
        self.since = self.until = 0.0  # Those of a window are good while the clock is within these.

    def __del__(self) -> None:
        """Stays open, unlike a file: another finalizer may yet count on it."""

    def issue(self, number: int, heaviest: int = 0) -> None:
        """Starts afresh, so the core must have counted those that were used."""
        run = _RUNS[number // _GRAIN] if number >= _GRAIN else bytes(number)
        self.heaviest = min(heaviest, number)
        super().__init__(run)

    def withdraw(self) -> int:
        """Voids the rest, and says how many were used. A second call says the same."""
        return self.truncate()
