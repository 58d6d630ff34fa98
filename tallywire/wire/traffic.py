"""Counting messages, bits and bytes by type."""

from collections.abc import Iterable
from dataclasses import fields
from typing import NamedTuple

from tallywire.messages import PROTOCOL_MESSAGES, Message
from tallywire.wire.codec import KINDS, encoded_size

TAG_BITS = 3
# Types outside the protocols share one tag, and follow it with a longer one.
LONG_TAG_BITS = TAG_BITS + 4


class Cost(NamedTuple):
    messages: int = 0
    bits: int = 0
    bytes: int = 0


def gamma_bits(number: int) -> int:
    """The length of the Elias-gamma code of number + 1, as the code has no zero."""
    return 2 * (number + 1).bit_length() - 1


def _field_bits(value: int | float | str | tuple[str, ...]) -> int:
    if isinstance(value, tuple):
        return gamma_bits(len(value)) + sum(map(_field_bits, value))
    if isinstance(value, str):
        size = len(value.encode())
        return gamma_bits(size) + 8 * size
    if isinstance(value, float):
        return 64
    return gamma_bits(value)


# For each type that holds only whole numbers, which of them have a sign.
_SIGNED = {
    plain: [name.endswith("_change") for name in kind.fields]
    for plain, kind in KINDS.items()
    if all(field.type in (int, bool) for field in fields(plain))
}


def size_of(message: Message) -> tuple[int, int]:
    """A message's bits and bytes."""
    kind = KINDS[type(message)]
    tag = TAG_BITS if kind.plain in PROTOCOL_MESSAGES else LONG_TAG_BITS
    values, signs = kind.values(message), _SIGNED.get(kind.plain)
    if signs is None:
        return tag + sum(map(_field_bits, values)), encoded_size(message)
    # Added up by hand, as encoding a message only to size it is slow.
    bits, size = tag, 2  # The envelope's tag, and the length.
    for value, signed in zip(values, signs, strict=True):
        if not value:
            bits += 1
        elif signed:
            bits += 2 * value.bit_length() + 1
            size += 2 + (value if value > 0 else ~value).bit_length() // 7
        else:
            bits += 2 * (value + 1).bit_length() - 1
            size += 2 + (value.bit_length() - 1) // 7
    return bits, size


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

    def by_type(self) -> dict[tuple[str, str], Cost]:
        """The cost by direction and type."""
        rows = self._rows.items()
        return {(KINDS[t].direction, KINDS[t].name): Cost(*row) for t, row in rows} | self._calls
