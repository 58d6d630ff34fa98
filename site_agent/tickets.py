"""Lets events that cause no message be counted without a lock."""

import io

MAX_TICKETS = 8192


class Tickets(io.BytesIO):
    """A byte for each event that the core has allowed. `read` takes them, which is atomic.

    Each ticket is taken by one event, or voided by `withdraw`.
    """

    __slots__ = ("heaviest", "issued")

    def __init__(self) -> None:
        super().__init__()
        self.issued = 0
        self.heaviest = 0  # The largest weight that may be counted by tickets.

    def issue(self, number: int, heaviest: int = 0) -> None:
        """Starts afresh, so the core must have counted those that were used."""
        self.issued, self.heaviest = number, heaviest
        super().__init__(bytes(number))

    def withdraw(self) -> int:
        """Voids the rest, and says how many were used. A second call says the same."""
        return self.truncate()
