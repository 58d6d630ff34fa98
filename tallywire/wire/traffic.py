"""Counting messages, bits and bytes by type."""

from collections.abc import Iterable
from typing import NamedTuple

from tallywire.messages import PROTOCOL_MESSAGES, Message
from tallywire.wire.codec import KINDS
from tallywire.wire.sizes import TAG_BITS, gamma_bits, size_of

__all__ = ["TAG_BITS", "Cost", "Traffic", "gamma_bits", "size_of"]


class Cost(NamedTuple):
    messages: int = 0
    bits: int = 0
    bytes: int = 0


class Traffic:
    """Each direction must be recorded by one thread at a time."""

    def __init__(self) -> None:
        self._rows = {plain: [0, 0, 0] for plain in KINDS}
        self._protocol_rows = [self._rows[plain] for plain in PROTOCOL_MESSAGES]
        self._calls: dict[tuple[str, str], Cost] = {}

    def record(self, messages: Iterable[Message]) -> None:
        for message in messages:
            bits, size = size_of(message)
            row = self._rows[type(message)]
            row[0] += 1
            row[1] += bits
            row[2] += size

    def record_call(self, direction: str, name: str, size: int) -> None:
        """Counts a message of a read or a lab call, whose bits are simply those of its bytes."""
        old = self._calls.get((direction, name), Cost())
        self._calls[direction, name] = Cost(old.messages + 1, old.bits + 8 * size, old.bytes + size)

    def of_protocol(self) -> Cost:
        """What the protocols have cost, without set-up, reads and lab calls."""
        return Cost(*map(sum, zip(*self._protocol_rows, strict=True)))

    def messages_of(self, types: Iterable[type[Message]]) -> int:
        return sum(self._rows[plain][0] for plain in types)

    def by_type(self) -> dict[tuple[str, str], Cost]:
        """The cost by direction and type."""
        rows = self._rows.items()
        return {(KINDS[t].direction, KINDS[t].name): Cost(*row) for t, row in rows} | self._calls
