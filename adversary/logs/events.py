"""Picks the reader for a file, and makes the checks that all formats share."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from adversary.logs.columns import Columns, name_key
from adversary.logs.decoding import check_encoding
from adversary.logs.faults import Fault, FileFault
from adversary.logs.header import check_delimiter
from adversary.logs.json_lines import is_json, json_events
from adversary.logs.lines import Lines
from adversary.logs.table import table_events
from adversary.logs.weights import MAX_TOTAL
from tallywire.errors import UsageError


def read_events(
    path: Path,
    site_column: str,
    weight_column: str | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Iterator[tuple[str, int]]:
    """Streams each row's site value and weight, which is 1 without a weight column.

    A fault may show only at the end of the file, so read it through before acting on it.
    """
    for flag, name in (("--site-column", site_column), ("--weight-column", weight_column)):
        if name is not None and not name_key(name):
            raise UsageError(f"{flag} is empty; give it the name of a column")
    return _events(
        path,
        Columns(site_column, weight_column),
        None if encoding is None else check_encoding(encoding),
        None if delimiter is None else check_delimiter(delimiter),
    )


def _events(
    path: Path, columns: Columns, encoding: str | None, delimiter: str | None
) -> Iterator[tuple[str, int]]:
    with closing(Lines(path, encoding)) as lines:
        try:
            if delimiter is None and is_json(lines):
                events = json_events(lines, columns)
            else:
                events = table_events(lines, columns, delimiter)
            event, total = None, 0
            for event in events:
                total += event[1]
                if total > MAX_TOTAL:
                    raise Fault(f"the total passes {MAX_TOTAL:,}; use a larger unit of weight")
                yield event
            if event is None:
                raise FileFault("the file has a header but no rows; give one with events")
        except Fault as fault:
            raise fault.in_file(path, lines.number) from None
