"""Readings in their protobuf form."""

from typing import Any

from tallywire.labels import Labels
from tallywire.reading import QuotaReading, Reading
from tallywire.windows import moment
from tallywire.wire.v1 import read_pb2

_NUMBERS = ("counter", "estimate", "low", "high", "exact", "sites", "stale_sites", "lost_sites")
_OF_A_QUOTA = ("quota", "limit", "used", "held", "refused", "unguaranteed")


def place_to_wire(value: Any) -> dict[str, Any]:
    """The labels and the window."""
    if value.window is None:
        return {"labels": value.labels}
    start, end = (int(time.timestamp()) for time in (value.window_start, value.window_end))
    return {
        "labels": value.labels,
        "window": value.window,
        "window_start": start,
        "window_end": end,
    }


def place_from_wire(message: Any) -> dict[str, Any]:
    times = (moment(message.window_start), moment(message.window_end))
    start, end = times if message.window else (None, None)
    labels, window = Labels(sorted(message.labels.items())), message.window or None
    return {"labels": labels, "window": window, "window_start": start, "window_end": end}


def to_wire(reading: Reading) -> read_pb2.Reading:
    numbers = {name: getattr(reading, name) for name in (*_NUMBERS, "bounded", "final")}
    return read_pb2.Reading(**numbers, **place_to_wire(reading))


def from_wire(message: read_pb2.Reading) -> Reading:
    numbers = {name: getattr(message, name) for name in (*_NUMBERS, "bounded", "final")}
    if not message.HasField("bounded"):
        numbers["bounded"] = not (
            message.stale_sites or message.lost_sites
        )  # An older coordinator.
    return Reading(**numbers, **place_from_wire(message))


def quota_to_wire(reading: QuotaReading) -> read_pb2.QuotaReading:
    numbers = {name: getattr(reading, name) for name in _OF_A_QUOTA}
    return read_pb2.QuotaReading(**numbers, **place_to_wire(reading))


def quota_from_wire(message: read_pb2.QuotaReading) -> QuotaReading:
    numbers = {name: getattr(message, name) for name in _OF_A_QUOTA}
    return QuotaReading(**numbers, **place_from_wire(message))
