"""What Queries gives, beside readings. These are plain values, which nothing changes later."""

from typing import NamedTuple

from tallywire.reading import Reading


class CounterFigures(NamedTuple):
    name: str  # The series' key.
    generation: int  # It differs after a deletion.
    estimate: int
    confirmed: int  # The highest total that is known exactly, and saved.
    bounded: bool
    rounds: int
    step: int
    last_window: int | None = None  # The total of the window before, if that is final.


class Kind(NamedTuple):
    """What a name has under one window setting."""

    window_id: str
    has_plain: bool  # A counter without labels or a window.
    label_keys: tuple[str, ...] | None  # None if it has no other series.


class Ranking(NamedTuple):
    total: int
    matching: int
    readings: list[Reading]


class SiteFigures(NamedTuple):
    name: str
    stale_seconds: float | None
    estimate: int | None  # Its share of the counter that was asked about.
    incarnation: str


class LabSite(NamedTuple):
    incarnation: str
    name: str
    host: str  # Where its stream comes from.
    lab_address: str


class Observation(NamedTuple):
    """What an eavesdropper sees of a counter, once it is at rest."""

    estimate: int
    rounds: int
    sent: dict[str, tuple[object, int]]  # Each incarnation's stream, and the messages sent on it.
