"""Decimal amounts, and their way into the sink's whole-number counters."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter

from site_agent.sources.base import Sink
from site_agent.sources.notices import Notice
from tallywire.series import describe_key, is_plain

log = logging.getLogger(__name__)

# Amounts are integers in units of 10⁻¹⁸ events. In floats, ten times 0.1 would fall short of 1.
_PLACES = 18
ONE = 1_000_000_000_000_000_000
MAX_AMOUNT = (2**63 - 1) * ONE
MAX_NUMBER_LENGTH = 64
MAX_CARRIED_NAMES = 100_000
# A pattern for rare lines is no mistake, so a few lines without a match prove nothing.
UNMATCHED_LINES_TO_WARN = 1000

# A fraction this small was not sent: it comes from rounding up at a sample rate such as 0.3.
_ROUNDING = ONE // 10**6
_LINES = itemgetter(2)
_NUMBER = re.compile(r"\s*([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d{1,3}))?\s*", re.ASCII)


def parse_amount(text: str) -> int | None:
    """Reads a decimal number that is not negative, or gives None. Further places round up."""
    if len(text) > MAX_NUMBER_LENGTH:
        return None
    if text.isdigit() and text.isascii():
        return int(text) * ONE
    if not (number := _NUMBER.fullmatch(text)):
        return None
    sign, whole, places, exponent = number.groups("")
    digits = int(whole + places)
    if sign == "-" and digits:
        return None
    shift = _PLACES - len(places) + int(exponent or 0)
    scale: int = 10 ** abs(shift)
    return digits * scale if shift >= 0 else -(-digits // scale)


def why_no_amount(text: str) -> Notice:
    """For text that `parse_amount` refused."""
    is_negative = text.lstrip().startswith("-") and parse_amount(text.replace("-", "+", 1))
    return Notice.NEGATIVE if is_negative else Notice.NOT_A_NUMBER


def _shown(key: str) -> str:
    return key if is_plain(key) else describe_key(key)


# A function where the example takes a search to find, since only the first is ever shown.
Example = str | Callable[[], str]


@dataclass
class Batch:
    """What one burst of packets or one chunk of a file came to."""

    # A series' key, the amount on one line, and the number of such lines.
    entries: list[tuple[str, int, int]] = field(default_factory=list)
    rejected: Counter[str] = field(default_factory=Counter)
    unmatched: int = 0
    notices: dict[Notice, Example] = field(default_factory=dict)

    def note(self, notice: Notice, example: Example, lines: int = 1) -> None:
        """Records input that is not counted."""
        self.notices.setdefault(notice, example)
        if notice.reason:
            self.rejected[notice.reason] += lines
        elif notice is Notice.UNMATCHED:
            self.unmatched += lines


class Tally:
    """Hands one source's batches to the sink, and carries fractions over to the next batch.

    It logs the first notice of each kind. A name that the sink refuses is logged by the sink.
    """

    def __init__(self, sink: Sink) -> None:
        self.counted_lines = self.rejected_lines = self.unmatched_lines = 0
        self._sink = sink
        self._carry: dict[str, int] = {}
        self._examples: dict[Notice, str] = {}

    def hand_in(self, batch: Batch, positions: Mapping[str, str | None] | None = None) -> None:
        for notice, example in batch.notices.items():
            self._tell(notice, example)
        sums: dict[str, int] = {}
        for name, amount, lines in batch.entries:
            sums[name] = sums.get(name, 0) + amount * lines
        if "\ufffd" in "".join(sums):
            self._tell(Notice.NOT_UTF8, lambda: _shown(next(k for k in sums if "\ufffd" in k)))
        rejected = batch.rejected.copy()
        if (sums or positions) and (refused := self._count(sums, positions)):
            for name, amount, lines in sorted(e for e in batch.entries if e[0] in refused):
                # Only the sum was too much. Smallest first, so that one giant costs no other line.
                while lines and refused[name] == "overflow" and not self._count({name: amount}):
                    lines -= 1
                rejected[refused[name]] += lines
                self.counted_lines -= lines
        for reason, lines in rejected.items():
            if lines:
                self._sink.reject(reason, lines)
                self.rejected_lines += lines
        self.counted_lines += sum(map(_LINES, batch.entries))
        self.unmatched_lines += batch.unmatched
        if self.unmatched_lines >= UNMATCHED_LINES_TO_WARN:
            self._tell_if_never_matched()

    def finish(self) -> None:
        """Tells what only the end of the input shows."""
        self._tell_if_never_matched()
        for name, fraction in self._carry.items():
            if fraction > _ROUNDING:
                self._tell(Notice.FRACTION_LEFT, partial(_shown, name))

    def _tell_if_never_matched(self) -> None:
        if self.unmatched_lines and not (self.counted_lines or self.rejected_lines):
            self._tell(Notice.NEVER_MATCHED, self._examples[Notice.UNMATCHED])

    def _tell(self, notice: Notice, example: Example) -> None:
        if notice not in self._examples:
            self._examples[notice] = text = example if isinstance(example, str) else example()
            log.log(notice.level, "%s", notice.message(text))

    def _count(
        self, sums: Mapping[str, int], positions: Mapping[str, str | None] | None = None
    ) -> Mapping[str, str]:
        wholes = {name: amount // ONE for name, amount in sums.items()}
        if sum(wholes.values()) * ONE == sum(sums.values()):
            return self._sink.count(wholes, positions)
        carry, fractions = self._carry, {}
        for name, amount in sums.items():
            if amount % ONE:
                wholes[name], fractions[name] = divmod(amount + carry.get(name, 0), ONE)
        refused = self._sink.count(wholes, positions)
        for name, fraction in fractions.items():
            if name not in refused:
                carry.pop(name, None)
                if fraction and len(carry) < MAX_CARRIED_NAMES:
                    carry[name] = fraction
                elif fraction:
                    self._tell(Notice.TOO_MANY_FRACTIONS, partial(_shown, name))
        return refused
