"""Between plain messages and protobuf frames. Names and fields match those in site.proto."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import lru_cache
from operator import attrgetter
from typing import Any, get_origin

from google.protobuf.message import DecodeError

from tallywire import messages
from tallywire.errors import PeerError
from tallywire.messages import Message
from tallywire.wire.v1 import site_pb2

MAX_FRAME_MESSAGES = 2_000
MAX_FRAME_BYTES = 900_000  # Under gRPC's limit on a message, as both ends set it.
# Most frames hold just one of these, and the very same as many frames before. Remembering them
# saves up to a tenth of a round trip's work at either end: see `python -m benchmarks tricks`.
_REPEATED = (
    messages.CountRequest,
    messages.Broadcast,
    messages.ExactRequest,
    messages.ReportSample,
    messages.ReceiptRequest,
    messages.Receipt,
)


class Kind:
    """One type of message."""

    def __init__(self, direction: str, slot: Any) -> None:
        """`slot` describes its field in the envelope, Up or Down."""
        plain: type[Message] = getattr(messages, slot.message_type.name)
        self.direction = direction
        self.slot = slot
        self.name: str = slot.name
        self.plain = plain
        self.fields = [field.name for field in fields(plain)]
        self.values: Callable[[Any], Sequence[Any]] = (
            attrgetter(*self.fields)
            if len(self.fields) > 1
            else lambda message: [getattr(message, field) for field in self.fields]
        )
        self.lists = [field.name for field in fields(plain) if get_origin(field.type) is tuple]


def _kinds(direction: str, envelope: Any) -> dict[str, Kind]:
    return {slot.name: Kind(direction, slot) for slot in envelope.DESCRIPTOR.fields}


_BY_NAME = _kinds("up", site_pb2.Up) | _kinds("down", site_pb2.Down)
KINDS = {kind.plain: kind for kind in _BY_NAME.values()}
_ENVELOPES: dict[str, Any] = {"up": site_pb2.Up, "down": site_pb2.Down}
_FRAMES: dict[str, Any] = {"up": site_pb2.LinkRequest, "down": site_pb2.LinkResponse}


def _fill(envelope: Any, message: Message) -> None:
    kind = KINDS[type(message)]
    body = getattr(envelope, kind.name)
    body.SetInParent()
    for field, value in zip(kind.fields, kind.values(message), strict=True):
        if isinstance(value, tuple):
            getattr(body, field).extend(value)
        elif value:
            setattr(body, field, value)


def encoded_size(message: Message) -> int:
    envelope = _ENVELOPES[KINDS[type(message)].direction]()
    _fill(envelope, message)
    return int(envelope.ByteSize())


def encode(batch: Sequence[Message]) -> Iterator[bytes]:
    """Packs messages of one direction into as few frames as fit."""
    if len(batch) == 1 and type(batch[0]) in _REPEATED:
        yield _lone_frame(batch[0])
        return
    for start in range(0, len(batch), MAX_FRAME_MESSAGES):
        some = batch[start : start + MAX_FRAME_MESSAGES]
        if len(frame := _frame(some)) <= MAX_FRAME_BYTES or len(some) == 1:
            yield frame
        else:
            yield from encode(some[: len(some) // 2])
            yield from encode(some[len(some) // 2 :])


def _frame(batch: Sequence[Message]) -> bytes:
    frame = _FRAMES[KINDS[type(batch[0])].direction]()
    for message in batch:
        _fill(frame.messages.add(), message)
    data: bytes = frame.SerializeToString()
    return data


@lru_cache(maxsize=256)
def _lone_frame(message: Message) -> bytes:
    return _frame([message])


def decode(direction: str, data: bytes) -> list[Message]:
    try:
        frame = _FRAMES[direction].FromString(data)
    except DecodeError:
        raise PeerError("a frame is not valid protobuf") from None
    if len(frame.messages) > MAX_FRAME_MESSAGES:
        raise PeerError(f"a frame holds more than {MAX_FRAME_MESSAGES} messages")
    batch = []
    for envelope in frame.messages:
        name = envelope.WhichOneof("kind")
        if name is None:
            raise PeerError("a message is of an unknown type; is the peer a newer version?")
        kind = _BY_NAME[name]
        values = kind.values(getattr(envelope, name))
        if kind.lists:
            values = list(values)
            for place in map(kind.fields.index, kind.lists):
                values[place] = tuple(values[place])
        batch.append(kind.plain(*values))
    return batch
