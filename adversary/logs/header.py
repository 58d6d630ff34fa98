"""Finds a table's header and its separator, below any title."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from adversary.logs.cells import is_blank, is_prose, split_literally, split_row
from adversary.logs.columns import Columns, no_column
from adversary.logs.faults import GIVE_A_LOG, Fault, FileFault, shown
from adversary.logs.lines import Lines
from tallywire.errors import UsageError

MAX_HEADER_LINE = 100

_DELIMITERS = ",\t;|"
_EXCEL_SEP_LINE = re.compile(r'"?sep=([^"])"?[,;\t ]*', re.IGNORECASE)
_NUMBER = re.compile(r"\d[\d.:/ TZ+-]*")
# The marks of a program's log or of prose: a time, key=value, or a sentence.
_NO_NAME = re.compile(r"\d:\d\d|\w=\S|^\s*+(\S++\s++){7}\S")


@dataclass(frozen=True)
class Header:
    """One line read as a header. `start` and `end` count the lines above it and through it."""

    names: list[str]
    delimiter: str
    start: int
    end: int

    @property
    def named(self) -> int:
        return sum(1 for name in self.names if name.strip())


def check_delimiter(delimiter: str) -> str:
    if delimiter.lower() in ("tab", "\\t"):
        return "\t"
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise UsageError(
            f"cannot separate cells by {delimiter!r}; give --delimiter one character, or 'tab'"
        )
    return delimiter


def take_header(lines: Lines, columns: Columns, delimiter: str | None) -> Header:
    """Takes the lines up to and including the first that names the columns."""
    top = list(islice(lines.peek(), MAX_HEADER_LINE))
    if top and (declared := _EXCEL_SEP_LINE.fullmatch(top[0])):
        delimiter = delimiter or declared[1]
        top[0] = ""
    header = None
    passed: list[Header] = []
    for reading in _readings(lines, top, columns, delimiter or _DELIMITERS):
        complete = not columns.missing_from(reading.names)
        # A title may mention a column; the true header then follows it, and is wider.
        if header and not (complete and reading.named > header.named):
            break
        if complete:
            header = reading
        else:
            passed.append(reading)
    if header is None:
        raise _not_found(passed, columns, lines, top)
    if passed and _is_among_rows(header, passed, top):
        raise Fault(
            f"{no_column(columns.missing_from(passed[0].names)[0], passed[0].names)}; "
            f"if line {header.start + 1} is the header, remove the rows above it",
            passed[0].start + 1,
        )
    lines.skip(header.end)
    return header


def _readings(lines: Lines, top: list[str], columns: Columns, delimiters: str) -> Iterator[Header]:
    """Reads each line that is not blank with the separator that suits it best."""
    for start, line in enumerate(top):
        if not line.strip(delimiters + ' "'):
            continue
        readings = []
        for delimiter in delimiters:
            row = split_row(lines.peek(start), delimiter)
            names, spanned = row or (split_literally(line, delimiter), [line])
            readings.append(Header(names, delimiter, start, start + len(spanned)))
        best = max(readings, key=lambda it: (-len(columns.missing_from(it.names)), len(it.names)))
        if not is_blank(best.names):
            yield best


def _is_among_rows(header: Header, passed: list[Header], top: list[str]) -> bool:
    """Says whether what stands above is data, which taking it for a title would lose."""
    delimiter = header.delimiter
    spaced = is_prose(top[header.start], delimiter)
    above = [
        reading
        for reading in passed
        if not top[reading.start].startswith("#")
        and (spaced or not is_prose(top[reading.start], delimiter))
    ]
    if header.named == 1:
        return len(above) > 1 and above[-2].end == header.start - 1
    if header.named == 2:
        # Notes such as "Exported,2024-05-01" are as wide as this table: only a gap tells them.
        above = [reading for reading in above if reading.end == header.start]
    fewest_filled = min(header.named, max(3, header.named // 2 + 1))
    return any(
        reading.delimiter == delimiter
        and len(reading.names) >= header.named
        and reading.named >= fewest_filled
        for reading in above
    )


def _not_found(readings: list[Header], columns: Columns, lines: Lines, top: list[str]) -> Fault:
    if not readings:
        if any(line.strip(_DELIMITERS + ' "') for line in islice(lines, MAX_HEADER_LINE, None)):
            return FileFault(f"no header in the first {MAX_HEADER_LINE} lines; move it to the top")
        return FileFault("the file is empty; give one with a header and rows")
    tables = [it for at, it in enumerate(readings) if _may_head(it, readings[at + 1 :], at == 0)]
    asked = len(columns.missing_from([]))
    candidates = [it for it in readings if len(columns.missing_from(it.names)) < asked] or tables
    if not candidates:
        first = shown(top[readings[0].start])
        return FileFault(
            f"the file is no table: it starts with {first}, and has no header above rows of "
            f"equal width; {GIVE_A_LOG}, or name its --delimiter"
        )
    likeliest = max(candidates, key=lambda it: (-len(columns.missing_from(it.names)), it.named))
    cause = no_column(columns.missing_from(likeliest.names)[0], likeliest.names)
    if lines.text.guessed_code_page and not "".join(likeliest.names).isascii():
        cause += "; if these look garbled, give --encoding"
    elif likeliest.named == 1:
        cause += f"; check --delimiter, and that the header is in the first {MAX_HEADER_LINE} lines"
    elif any(_NUMBER.fullmatch(name.strip()) for name in likeliest.names):
        cause += "; if these are values, add a header line above them"
    return Fault(cause, likeliest.start + 1)


def _may_head(reading: Header, below: list[Header], is_first: bool) -> bool:
    """Says whether a line reads as names, with rows below it. It only chooses an error's words."""
    if reading.named == 1:
        return is_first and all(it.named == 1 and _reads_as_names(it) for it in (reading, *below))
    rows = sum(
        it.delimiter == reading.delimiter and len(it.names) >= reading.named >= it.named
        for it in below
    )
    return _reads_as_names(reading) and (2 * rows > len(below) or (is_first and not below))


def _reads_as_names(reading: Header) -> bool:
    return 2 * sum(1 for name in reading.names if _NO_NAME.search(name)) < reading.named
