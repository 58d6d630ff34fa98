"""Reads the counters out of StatsD text, in its original, DogStatsD and Influx forms. No I/O."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from site_agent.sources.amounts import MAX_AMOUNT, ONE, Batch, parse_amount

# Names and endings repeat even where values do not. Long ones stay out, to bound the memory.
MAX_CACHED_PARTS = 16_384
MAX_CACHED_LINE_LENGTH = 512

_OTHER_TYPES = frozenset({"ms", "g", "s", "h", "d"})
_EVENTS_AND_CHECKS = ("_e{", "_sc|")
_PADDING = " \t\r\0\ufeff"
# Influx writes `orders,shop=north`, and Graphite `orders;shop=north`.
_TAGS_IN_NAME = re.compile(r"[,;](?=[^,;=]+=)")

_Tags = dict[str, str]


class _BadLineError(Exception):
    """Its argument is the reason that the line is rejected for."""


class _Ending(NamedTuple):
    """All that follows a line's first `|`."""

    rate: int | None  # For the values before the `|`; None if they are not a counter's.
    further: int | None  # The sum of further counter values, as in `orders:1|c:2|c`.
    tags: _Tags


class StatsdParser:
    """Turns packets into amounts by name. The values of the `split` tags extend the names."""

    def __init__(self, split: Sequence[str] = ()) -> None:
        self._split = tuple(dict.fromkeys(split))
        self._cached_name = lru_cache(MAX_CACHED_PARTS)(self._name)
        self._cached_ending = lru_cache(MAX_CACHED_PARTS)(self._ending)

    def parse(self, packets: bytes) -> Batch:
        """Reads one packet, or several joined by line breaks."""
        batch = Batch()
        # Invalid UTF-8 becomes unprintable: harmless in a tag, and refused in a name.
        text = packets.decode(errors="surrogateescape")
        cached = self._cached_name, self._cached_ending
        for line, times in Counter(text.split("\n")).items():
            name, ending = (
                cached if len(line) <= MAX_CACHED_LINE_LENGTH else (self._name, self._ending)
            )
            try:
                if entry := self._line(line.strip(_PADDING), times, name, ending):
                    batch.entries.append(entry)
            except _BadLineError as error:
                batch.rejected[error.args[0]] += times
        return batch

    def _line(
        self,
        line: str,
        times: int,
        read_name: Callable[[str], tuple[str, _Tags]],
        read_ending: Callable[[str], _Ending],
    ) -> tuple[str, int, int] | None:
        if not line or (line[0] == "_" and line.startswith(_EVENTS_AND_CHECKS)):
            return None
        start, _, ending = line.partition("|")
        name, colon, values = start.partition(":")
        if not colon:
            raise _BadLineError("bad_line")
        rate, amount, tags = read_ending(ending)
        if rate is not None:
            amount = _scaled(values, rate) + (amount or 0)
        elif amount is None:
            return None
        if amount > MAX_AMOUNT:
            raise _BadLineError("overflow")
        name, tags_in_name = read_name(name)
        for key in self._split:
            if value := tags.get(key) or tags_in_name.get(key):
                name = f"{name}.{value}"
        return name, amount, times

    def _name(self, text: str) -> tuple[str, _Tags]:
        name, *tags = _TAGS_IN_NAME.split(text)
        if not (name := name.strip()):
            raise _BadLineError("bad_name")
        return name, self._wanted(tags, "=")

    def _ending(self, text: str) -> _Ending:
        tags: list[str] = []
        # Each sample is a type, a rate and values. The first one's values stand before `text`.
        samples: list[list[str]] = []
        values: str | None = ""
        for field in text.split("|"):
            if values is not None:
                kind, more, following = field.partition(":")
                if kind != "c" and kind not in _OTHER_TYPES:
                    raise _BadLineError("bad_line")
                samples.append([kind, "1", values])
            elif (mark := field[:1]) == "@":
                samples[-1][1], more, following = field[1:].partition(":")
            else:
                # Unknown fields pass, because DogStatsD keeps gaining new ones.
                if mark == "#" and self._split:
                    tags += field[1:].split(",")
                continue
            values = following if more else None
        if values is not None:
            raise _BadLineError("bad_line")
        first_rate = _rate(samples[0][1]) if samples[0][0] == "c" else None
        further = None
        for kind, rate, values in samples[1:]:
            if kind == "c":
                further = (further or 0) + _scaled(values, _rate(rate))
        return _Ending(first_rate, further, self._wanted(tags, ":"))

    def _wanted(self, tags: list[str], separator: str) -> _Tags:
        wanted: _Tags = {}
        for tag in tags:
            key, _, value = tag.partition(separator)
            if value and (key := key.strip()) in self._split:
                wanted.setdefault(key, value.strip())
        return wanted


def _rate(text: str) -> int:
    rate = ONE if text == "1" else parse_amount(text)
    if not rate or rate > ONE:
        raise _BadLineError("bad_rate")
    return rate


def _scaled(values: str, rate: int) -> int:
    total = 0
    for value in values.split(":"):
        if (amount := parse_amount(value)) is None:
            raise _BadLineError("bad_value")
        total += amount
    # Rounded up, so that three events at a rate of 0.3 are ten, and not a hair under.
    return total if rate == ONE else -(-total * ONE // rate)
