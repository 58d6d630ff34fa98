"""Splits one row into cells, which quotes may carry over several lines."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator

_QUOTED_CELL = re.compile(r' *"((?:[^"]|"")*+)" *')


def is_blank(cells: Iterable[str]) -> bool:
    return not "".join(cells).strip()


def is_prose(line: str, delimiter: str) -> bool:
    """Says whether every separator is punctuation: a comma or semicolon with a space after it."""
    return delimiter in ",;" and line.count(delimiter) == line.count(delimiter + " ") > 0


def split_row(lines: Iterable[str], delimiter: str) -> tuple[list[str], list[str]] | None:
    """Gives the first row's cells and the lines that it spans, or None if its quotes are astray."""
    spanned: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            spanned.append(line)
            yield line + "\n"

    try:
        return next(_reader(feed(), delimiter, strict=True)), spanned
    except csv.Error:
        if delimiter == "\t":
            return None
    # In CSV, text after a closing quote is harmless, as long as the row ends with its line.
    try:
        cells = next(_reader([spanned[0] + "\n"], delimiter, strict=False))
    except csv.Error:
        return None
    return None if cells[-1].endswith("\n") else (cells, spanned[:1])


def split_literally(line: str, delimiter: str) -> list[str]:
    """Splits at every separator, and takes quotes as text unless they enclose a whole cell."""
    return [
        quoted[1].replace('""', '"') if (quoted := _QUOTED_CELL.fullmatch(cell)) else cell
        for cell in line.split(delimiter)
    ]


def line_splitter(delimiter: str) -> Callable[[str], list[str]]:
    """Makes a quick splitter for well-quoted rows of one line. It gives other lines no cells."""
    waiting: list[str] = []
    reader = _reader(iter(waiting.pop, None), delimiter, strict=True)

    def split(line: str) -> list[str]:
        waiting.append(line)
        try:
            return next(reader)
        except (csv.Error, IndexError):  # IndexError: the reader asked for a second line.
            return []

    return split


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)
