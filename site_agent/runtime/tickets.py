"""Lets events that cause no message be counted without a lock."""

import io
import sys

# Taking one is atomic by the interpreter's lock, which a free-threaded build may run without.
MAX_TICKETS = 8192 if getattr(sys, "_is_gil_enabled", lambda: True)() else 0


class Tickets(io.BytesIO):
    """A byte for each event that the core has allowed. `read` takes them, which is atomic.

    Each ticket is taken by one event, or voided by `withdraw`.
    """

    __slots__ = ("heaviest", "issued")

    def __init__(self) -> None:
        super().__init__()
        self.issued = 0
        self.heaviest = 0  # The largest weight that may be counted by tickets.

    def __del__(self) -> None:
        """Stays open, unlike a file: another finalizer may yet count on it."""

    def issue(self, number: int, heaviest: int = 0) -> None:
        """Starts afresh, so the core must have counted those that were used."""
        self.issued, self.heaviest = number, heaviest
        super().__init__(bytes(number))

    def withdraw(self) -> int:
        """Voids the rest, and says how many were used. A second call says the same."""
        return self.truncate()
