"""Decimal amounts, and their way into the sink's whole-number counters."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from site_agent.sources.base import Sink

log = logging.getLogger(__name__)

# Amounts are integers in units of 10⁻¹⁸ events. In floats, ten times 0.1 would fall short of 1.
_PLACES = 18
ONE = 1_000_000_000_000_000_000
MAX_AMOUNT = (2**63 - 1) * ONE
MAX_NUMBER_LENGTH = 64
MAX_CARRIED_NAMES = 100_000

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


@dataclass
class Batch:
    """What one burst of packets or one chunk of a file came to."""

    # A counter's name, the amount on one line, and the number of such lines.
    entries: list[tuple[str, int, int]] = field(default_factory=list)
    rejected: Counter[str] = field(default_factory=Counter)


class Tally:
    """Hands one source's batches to the sink, and carries fractions over to the next batch."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._carry: dict[str, int] = {}
        self._warned = False

    def hand_in(self, batch: Batch, positions: Mapping[str, str | None] | None = None) -> None:
        sums: dict[str, int] = {}
        for name, amount, lines in batch.entries:
            sums[name] = sums.get(name, 0) + amount * lines
        if not self._warned and "\ufffd" in "".join(sums):
            self._warned = True
            log.warning(
                "the name %r stands for bytes that are not UTF-8, so different names may share "
                "a counter; write the input as UTF-8, or convert it with iconv",
                next(name for name in sums if "\ufffd" in name)[:200],
            )
        rejected = batch.rejected.copy()
        if (sums or positions) and (refused := self._count(sums, positions)):
            for name, amount, lines in sorted(e for e in batch.entries if e[0] in refused):
                # Only the sum was too much. Smallest first, so that one giant costs no other line.
                while lines and refused[name] == "overflow" and not self._count({name: amount}):
                    lines -= 1
                rejected[refused[name]] += lines
        for reason, lines in rejected.items():
            if lines:
                self._sink.reject(reason, lines)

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
        return refused
