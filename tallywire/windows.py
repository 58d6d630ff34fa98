"""Windows of time: those of a fixed length, and the days, weeks and months of a time zone."""

import math
import re
import zoneinfo
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache

from tallywire.errors import UsageError

MAX_WINDOW_SECONDS = 366 * 86_400
MAX_TIME = 253_000_000_000  # A little before the year 10000, where the calendar ends.

_UNITS = {"h": 3_600, "m": 60, "s": 1}
# The longest that each can be, but for changes of the clocks.
_CALENDAR = {"1d": 86_400, "1w": 7 * 86_400, "1mo": 31 * 86_400}
_FIXED = re.compile(r"([0-9]{1,9})([hms])")
_ZONE = re.compile(r"[A-Za-z][A-Za-z0-9_+/-]{0,63}")


@dataclass(frozen=True, slots=True)
class Window:
    """How time is cut up. Times are seconds since the Unix epoch."""

    length: str  # In its largest unit, so that 60s and 1m are one window.
    timezone: str
    seconds: int

    @property
    def id(self) -> str:
        return self.length if self.timezone == "UTC" else f"{self.length} {self.timezone}"

    def around(self, moment: float) -> tuple[int, int]:
        """The start and the end of the window that holds the moment."""
        second = min(math.floor(moment), MAX_TIME)
        if self.length not in _CALENDAR:
            start = second - second % self.seconds
            return start, start + self.seconds
        zone = UTC if self.timezone == "UTC" else zoneinfo.ZoneInfo(self.timezone)
        first, following = self._days(datetime.fromtimestamp(second, zone).date())
        start, end = (
            int(datetime.combine(d, time(), zone).timestamp()) for d in (first, following)
        )
        # Where the clocks go back across midnight, the old date returns for a while.
        if second >= end:
            return end, int(datetime.combine(self._days(following)[1], time(), zone).timestamp())
        return start, end

    def starting_near(self, start: int) -> tuple[int, int]:
        """The window that a peer means, whose time zone rules may be older or newer than ours."""
        return self.around(start + self.seconds // 2 if self.length in _CALENDAR else start)

    def up_to(self, moment: float, count: int) -> list[tuple[int, int]]:
        """So many windows since 1970, oldest first, ending with the one that holds the moment."""
        spans = [self.around(moment)]
        while len(spans) < count and spans[-1][0] > 0:
            spans.append(self.around(spans[-1][0] - 1))
        return spans[::-1]

    def start_before(self, moment: float, count: int) -> int:
        """The start of the window that lies so many before the one that holds the moment."""
        if self.length in _CALENDAR:
            return self.up_to(moment, count + 1)[0][0]
        return self.around(moment)[0] - count * self.seconds

    def _days(self, day: date) -> tuple[date, date]:
        if self.length == "1d":
            return day, day + timedelta(1)
        if self.length == "1w":
            monday = day - timedelta(day.weekday())
            return monday, monday + timedelta(7)
        first = day.replace(day=1)
        return first, (first + timedelta(31)).replace(day=1)


def parse_window(length: str | None, timezone: str | None = None) -> Window | None:
    """Reads a setting as users write it. None stands for no window."""
    for name, value in (("window", length), ("timezone", timezone)):
        if not isinstance(value, str | None):
            raise TypeError(f"a {name} must be text, not {type(value).__name__}")
    zone = _checked_zone(timezone or "UTC")
    if length is not None and (text := length.strip()) in _CALENDAR:
        return Window(text, zone, _CALENDAR[text])
    window = None if length is None else _fixed(length)
    if zone != "UTC":
        raise UsageError(
            f"the time zone {zone} has no effect without a window of 1d, 1w or 1mo; "
            "shorter ones are aligned to the Unix epoch"
        )
    return window


@lru_cache(maxsize=1_024)
def window_of(window_id: str) -> Window:
    """The reverse of `Window.id`."""
    length, _, timezone = window_id.partition(" ")
    window = parse_window(length, timezone)
    if window is None or window.id != window_id:
        raise UsageError(f"{window_id[:80]!r} is no window")
    return window


def moment(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _fixed(length: str) -> Window:
    match = _FIXED.fullmatch(length.strip())
    seconds = int(match[1]) * _UNITS[match[2]] if match else 0
    if not 0 < seconds <= MAX_WINDOW_SECONDS:
        raise UsageError(
            f"{length[:40]!r} is no window; give a whole number of s, m or h up to a year, "
            "such as 5m, or else 1d, 1w or 1mo"
        )
    unit = next(unit for unit, size in _UNITS.items() if seconds % size == 0)
    return Window(f"{seconds // _UNITS[unit]}{unit}", "UTC", seconds)


def _checked_zone(name: str) -> str:
    if name.upper() in ("UTC", "ETC/UTC"):
        return "UTC"
    try:
        # `localtime` would mean something else on each machine.
        if _ZONE.fullmatch(name) and name != "localtime":
            return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        pass
    raise UsageError(f"no time zone {name[:80]!r}; give an IANA name, such as Europe/Berlin")
