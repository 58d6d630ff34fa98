"""Readings in their protobuf form."""

from datetime import datetime
from operator import attrgetter
from typing import Any

from tallywire.labels import NO_LABELS, Labels
from tallywire.reading import QuotaReading, Reading
from tallywire.windows import moment
from tallywire.wire.v1 import read_pb2

# In the order of the classes' fields.
_NUMBERS = ("counter", "estimate", "low", "high", "exact", "sites", "stale_sites", "lost_sites")
_numbers_of = attrgetter(*_NUMBERS)
_OF_A_QUOTA = ("quota", "limit", "used", "held", "refused", "unguaranteed")


def place_to_wire(value: Any) -> dict[str, Any]:
    """The labels and the window."""
    if value.window is None:
        return {"labels": value.labels or None}
    start, end = (int(time.timestamp()) for time in (value.window_start, value.window_end))
    return {
        "labels": value.labels,
        "window": value.window,
        "window_start": start,
        "window_end": end,
    }


def place_from_wire(message: Any) -> tuple[Labels, str | None, datetime | None, datetime | None]:
    labels = Labels(sorted(message.labels.items())) if message.labels else NO_LABELS
    if not message.window:
        return labels, None, None, None
    return labels, message.window, moment(message.window_start), moment(message.window_end)


def to_wire(reading: Reading) -> read_pb2.Reading:
    numbers = dict(zip(_NUMBERS, _numbers_of(reading), strict=True))
    place = place_to_wire(reading)
    return read_pb2.Reading(**numbers, **place, bounded=reading.bounded, final=reading.final)


def from_wire(message: read_pb2.Reading) -> Reading:
    is_old = not message.HasField("bounded")
    bounded = not (message.stale_sites or message.lost_sites) if is_old else message.bounded
    values: tuple[Any, ...] = (
        *_numbers_of(message),
        bounded,
        *place_from_wire(message),
        message.final,
    )
    return Reading(*values)


def quota_to_wire(reading: QuotaReading) -> read_pb2.QuotaReading:
    numbers = {name: getattr(reading, name) for name in _OF_A_QUOTA}
    return read_pb2.QuotaReading(**numbers, **place_to_wire(reading))


def quota_from_wire(message: read_pb2.QuotaReading) -> QuotaReading:
    name, *numbers = (getattr(message, name) for name in _OF_A_QUOTA)
    return QuotaReading(name, *place_from_wire(message), *numbers)
