"""Splits the lines below a header into rows whose cells lie under the right names."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

from adversary.logs.cells import is_blank, is_prose, line_splitter, split_literally, split_row
from adversary.logs.faults import Fault, shown
from adversary.logs.header import Header
from adversary.logs.lines import FENCE, Lines
from adversary.logs.weights import is_weight

_RULE = re.compile(r"[\s|+:,;]*[-=]{3}[-=\s|+:,;]*")


class Rows:
    """Yields each row's cells. A blank row may be among them, if it has the table's width."""

    def __init__(self, lines: Lines, header: Header, site_at: int, weight_at: int | None) -> None:
        self._lines = lines
        self._header = header
        self._weight_at = weight_at
        self._width = max(at for at, name in enumerate(header.names) if name.strip()) + 1
        # One trailing separator more than the other rows have may mean that a value such as
        # 1,234 has pushed an empty last cell along. That cannot be if the last cell is needed.
        self._widths_may_differ = self._width - 1 in (site_at, weight_at)

    def __iter__(self) -> Iterator[list[str]]:
        lines, delimiter = self._lines, self._header.delimiter
        if _RULE.fullmatch(next(lines.peek(), "")):
            lines.skip(1)
        split_line = line_splitter(delimiter)
        usual = None
        for line in lines:
            cells = split_line(line) if '"' in line else line.split(delimiter)
            if len(cells) != usual:
                start = lines.number
                if '"' in line:
                    cells = self._split_quoted(line)
                if is_blank(cells) or (line == FENCE and self._width > 1):
                    continue
                self._check_width(cells, usual, line, start)
                usual = usual or len(cells)
            yield cells

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) >= self._width and is_blank(cells[len(self._header.names) :])

    def _check_width(self, cells: list[str], usual: int | None, line: str, number: int) -> None:
        if not is_blank(cells[self._width :]):
            self._widths_may_differ = False
        if self._fits(cells) and (usual in (None, len(cells)) or self._widths_may_differ):
            return
        expected, other = self._width, "the header"
        if usual and self._fits(cells):
            expected, other = usual, "the first row"
        mend = (
            f"put quotes round values that hold {self._header.delimiter!r}, or even out the rows"
            if len(cells) > expected
            else "complete the row, or delete it"
        )
        count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        raise Fault(f"{shown(line)} has {count}, but {other} has {expected}; {mend}", number)

    def _split_quoted(self, line: str) -> list[str]:
        delimiter = self._header.delimiter
        cells, spanned = split_row(chain([line], self._lines.peek()), delimiter) or ([], [])
        swallows = sum(map(self._is_row, spanned)) > 1
        # Most programs that write TSV do not quote, so a quote there may be plain text.
        if delimiter == "\t" and (swallows or not self._fits(cells)):
            literal = split_literally(line, delimiter)
            if self._fits(literal):
                return literal
        if not spanned:
            raise Fault(
                "a quote is not closed, or its cell is longer than "
                f"{csv.field_size_limit():,} characters; close or remove the quote"
            )
        if swallows:
            raise Fault(
                f"a quote runs on to line {self._lines.number + len(spanned) - 1}, over lines "
                "that look like rows; close or remove the quote"
            )
        self._lines.skip(len(spanned) - 1)
        return cells

    def _is_row(self, line: str) -> bool:
        """Says whether a line inside quotes would make a row of its own."""
        delimiter = self._header.delimiter
        cells = split_literally(line, delimiter)
        if len(cells) < self._width or is_blank(cells):
            return False
        if self._weight_at is not None:
            return is_weight(cells[self._weight_at].strip('"'))
        spaced = any(name.startswith(" ") for name in self._header.names)
        return spaced or not is_prose(line, delimiter)
