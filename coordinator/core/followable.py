"""The ids on one stream that a Start may name in place of a series' key."""

from tallywire.errors import PeerError
from tallywire.tables import shrink

MAX_FOLLOWABLE = 5_000_000


class Followable:
    def __init__(self) -> None:
        self._by_id: dict[int, tuple[str, int]] = {}
        self._by_expiry: dict[int, list[int]] = {}

    def add(self, counter_id: int, key: str, end: int, expiry: int) -> None:
        if len(self._by_id) >= MAX_FOLLOWABLE:
            raise PeerError("the site starts series without end")
        self._by_id[counter_id] = (key, end)
        self._by_expiry.setdefault(expiry, []).append(counter_id)

    def find(self, counter_id: int) -> tuple[str, int]:
        """The series' key, and the start of the window that follows."""
        if (found := self._by_id.get(counter_id)) is None:
            raise PeerError(f"the id {counter_id} cannot be followed")
        return found

    def expire(self, time: float) -> None:
        before = len(self._by_id)
        for expiry in [each for each in self._by_expiry if each <= time]:
            for counter_id in self._by_expiry.pop(expiry):
                del self._by_id[counter_id]
        if len(self._by_id) * 4 < before:
            shrink(self._by_id)
