"""The bits and bytes of one message.

Bytes are those of its protobuf envelope. For whole numbers and text they are added up here, because
encoding a message only to measure it would add half to the work of booking a sample:
`python -m benchmarks tricks` compares the two.
"""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor as Field

from tallywire.messages import PROTOCOL_MESSAGES, Message
from tallywire.wire.codec import KINDS, Kind, encoded_size

TAG_BITS = 3
# Types outside the protocols share one tag, and follow it with a longer one.
LONG_TAG_BITS = TAG_BITS + 4

_UNSIGNED = (Field.TYPE_BOOL, Field.TYPE_UINT32, Field.TYPE_UINT64)
_ZIGZAG = (Field.TYPE_SINT32, Field.TYPE_SINT64)
_SIGNED = (*_ZIGZAG, Field.TYPE_INT32, Field.TYPE_INT64, Field.TYPE_SFIXED32, Field.TYPE_SFIXED64)
_ADDED_UP = (*_UNSIGNED, *_ZIGZAG, Field.TYPE_STRING)
_MAX_SHORT_TAG = 15  # A higher field number takes two bytes.


def gamma_bits(number: int) -> int:
    """The length of the Elias-gamma code of number + 1, as the code has no zero."""
    return 2 * (number + 1).bit_length() - 1


def _field_bits(value: Any, signed: bool) -> int:
    if isinstance(value, int):
        return gamma_bits(2 * abs(value) if signed else value)
    if isinstance(value, float):
        return 64
    if isinstance(value, tuple):
        return gamma_bits(len(value)) + sum(_field_bits(item, signed) for item in value)
    size = len(value.encode() if isinstance(value, str) else value)
    return gamma_bits(size) + 8 * size


def _envelope_bytes(kind: Kind) -> int | None:
    """Its tag and a byte of its length, or None if the sum in `size_of` does not hold for it."""
    fields = kind.slot.message_type.fields
    by_name = kind.slot.message_type.fields_by_name
    if any(by_name[name].type not in _UNSIGNED for name in kind.lists):
        return None
    if any(f.type not in _ADDED_UP for f in fields):
        return None
    return 2 if kind.slot.number <= _MAX_SHORT_TAG else 3


def _layout(kind: Kind) -> tuple[Any, list[bool], list[int], int, int | None]:
    fields = kind.slot.message_type.fields_by_name
    signs = [fields[name].type in _SIGNED for name in kind.fields]
    tag_bits = TAG_BITS if kind.plain in PROTOCOL_MESSAGES else LONG_TAG_BITS
    tags = [1 if fields[name].number <= _MAX_SHORT_TAG else 2 for name in kind.fields]
    return kind.values, signs, tags, tag_bits, _envelope_bytes(kind)


_LAYOUTS = {plain: _layout(kind) for plain, kind in KINDS.items()}


def size_by_encoding(message: Message) -> tuple[int, int]:
    """What `size_of` must equal."""
    values, signs, _, bits, _ = _LAYOUTS[type(message)]
    return bits + sum(map(_field_bits, values(message), signs)), encoded_size(message)


def size_of(message: Message) -> tuple[int, int]:
    """A message's bits and bytes."""
    values, signs, tags, bits, envelope = _LAYOUTS[type(message)]
    if envelope is None:
        return size_by_encoding(message)
    # Protobuf leaves out a zero. Any other number takes a tag, and a byte for each seven bits.
    size = place = 0
    for value in values(message):
        if not value:
            bits += 1
        elif signs[place]:
            bits += 2 * value.bit_length() + 1
            size += tags[place] + 1 + (value if value > 0 else ~value).bit_length() // 7
        elif type(value) is tuple:
            packed = sum((item.bit_length() + 6) // 7 or 1 for item in value)
            bits += _field_bits(value, False)
            size += tags[place] + (packed.bit_length() + 6) // 7 + packed
        else:
            if type(value) is str:
                value = len(value.encode())
                bits += 8 * value
                size += value
            bits += 2 * (value + 1).bit_length() - 1
            size += tags[place] + 1 + (value.bit_length() - 1) // 7
        place += 1  # noqa: SIM113
    return bits, envelope + size + ((size.bit_length() - 1) // 7 if size > 127 else 0)
