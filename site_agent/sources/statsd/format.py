"""Reads the counters out of StatsD text, in its original and DogStatsD forms. No I/O."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from site_agent.sources.amounts import MAX_AMOUNT, ONE, Batch, parse_amount, why_no_amount
from site_agent.sources.labelling import PLAIN, Labelling
from site_agent.sources.notices import Notice
from site_agent.sources.statsd.tags import TagReader, cut_out_tags

# Few different endings occur, such as `c|@0.1`. Long ones stay out, to bound the memory.
MAX_CACHED_ENDINGS = 1024
MAX_CACHED_ENDING_LENGTH = 256

_OTHER_TYPES = frozenset({"ms", "g", "s", "h", "d"})
_EVENTS_AND_CHECKS = ("_e{", "_sc|")
_PADDING = " \t\r\0\ufeff"
_TAGS = re.compile(r"\|#(?<=\S\|#)[^|\n]*")
# Most lines, once their tags are gone.
_PLAIN = re.compile(r"([\w.-]+):([0-9]{1,18})\|c", re.ASCII)


class _BadLineError(Exception):
    """Its argument is the Notice that the line is rejected with."""


class StatsdParser:
    """Turns packets into amounts by series. The values of the `split` tags extend the names."""

    def __init__(self, split: Sequence[str] = (), labelling: Labelling = PLAIN) -> None:
        self._split = TagReader(split) if split else None
        self._kept = TagReader(list(labelling.tags.values())) if labelling.tags else None
        self._label_keys = {tag: key for key, tag in labelling.tags.items()}
        self._labelling, self._untagged = labelling, labelling.ending()

    def parse(self, packets: bytes) -> Batch:
        """Reads one packet, or several joined by line breaks."""
        batch = Batch()
        # Invalid UTF-8 becomes unprintable: harmless in a tag, and refused in a name.
        text = packets.decode(errors="surrogateescape")
        split, kept = self._split, self._kept
        # Equal lines are read once, and without their tags far more of them are equal.
        lines = Counter((text if split or kept else _TAGS.sub("", text)).split("\n"))
        # One flat loop: at this rate, every further call for each line shows.
        is_plain, add = _PLAIN.fullmatch, batch.entries.append
        keeps_names = not (split or kept or "\t" in text)
        other_metric = ""
        for sent, times in lines.items():
            if "#" not in sent and (plain := is_plain(sent)):
                add((plain[1], int(plain[2]) * ONE, times))
                continue
            if not (line := sent.strip(_PADDING)) or line.startswith(_EVENTS_AND_CHECKS):
                other_metric = other_metric or line
                continue
            line, _, tags = line.partition("|#")
            if "|" in tags:
                tags, _, later = tags.partition("|")
                line = f"{line}|{later}"
            start, _, ending = line.partition("|")
            name, colon, values = start.partition(":")
            if colon and ending in _OTHER_TYPES:
                other_metric = other_metric or sent
                continue
            name_tags = ""
            if "=" in start:
                name, name_tags, colon, values = cut_out_tags(start)
            amount: int | None
            if ending == "c" and values.isdigit() and values.isascii() and len(values) < 19:
                amount = int(values) * ONE
            elif not colon:
                batch.note(Notice.NOT_STATSD, sent, times)
                continue
            else:
                try:
                    if (amount := _amount(values, ending)) is None:
                        other_metric = other_metric or sent
                        continue
                except _BadLineError as error:
                    batch.note(error.args[0], sent, times)
                    continue
            if keeps_names:
                add((name, amount, times))
                continue
            if split and name:
                for _, value in split.pairs(tags, name_tags):
                    name = f"{name}.{value}"
            if "\t" in name:
                batch.note(Notice.TAB_IN_NAME, name, times)
            elif kept:
                values_by_key = [(self._label_keys[t], v) for t, v in kept.pairs(tags, name_tags)]
                add((name + self._labelling.ending(values_by_key), amount, times))
            else:
                add((name, amount, times))
        if untagged := self._untagged:
            batch.entries = [
                (key if "\t" in key else key + untagged, amount, times)
                for key, amount, times in batch.entries
            ]
        if other_metric:
            batch.note(Notice.OTHER_METRIC, other_metric)
        return batch


def _amount(values: str, ending: str) -> int | None:
    """What a line adds to its counter, or None if it is about another kind of metric."""
    read = _cached_ending if len(ending) <= MAX_CACHED_ENDING_LENGTH else _read_ending
    rate, amount = read(ending)
    if rate is not None:
        amount = _scaled(values, rate) + (amount or 0)
    if amount is not None and amount > MAX_AMOUNT:
        raise _BadLineError(Notice.TOO_LARGE)
    return amount


def _read_ending(text: str) -> tuple[int | None, int | None]:
    """Reads what follows a line's first `|`.

    Gives the rate of the values before it, if they are a counter's, and the sum of any further
    counter values, as in `orders:1|c:2|c`.
    """
    # Each sample is a type, a rate and values. The first one's values stand before `text`.
    samples: list[list[str]] = []
    values: str | None = ""
    for field in text.split("|"):
        if values is not None:
            kind, more, following = field.partition(":")
            if kind != "c" and kind not in _OTHER_TYPES:
                raise _BadLineError(Notice.NOT_STATSD)
            samples.append([kind, "1", values])
        elif field.startswith("@"):
            samples[-1][1], more, following = field[1:].partition(":")
        else:
            continue  # Unknown fields pass, because DogStatsD keeps gaining new ones.
        values = following if more else None
    if values is not None:
        raise _BadLineError(Notice.NOT_STATSD)
    first_rate = _rate(samples[0][1]) if samples[0][0] == "c" else None
    further = [_scaled(values, _rate(rate)) for kind, rate, values in samples[1:] if kind == "c"]
    return first_rate, sum(further) if further else None


_cached_ending = lru_cache(MAX_CACHED_ENDINGS)(_read_ending)


def _rate(text: str) -> int:
    rate = parse_amount(text)
    if not rate or rate > ONE:
        raise _BadLineError(Notice.BAD_RATE)
    return rate


def _scaled(values: str, rate: int) -> int:
    total = 0
    for value in values.split(":"):
        if (amount := parse_amount(value)) is None:
            raise _BadLineError(why_no_amount(value))
        total += amount
    # Rounded up, so that three events at a rate of 0.3 are ten, and not a hair under.
    return total if rate == ONE else -(-total * ONE // rate)
