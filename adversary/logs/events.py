"""Picks the reader for a file, and makes the checks that all formats share."""

import logging
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from adversary.logs.columns import Columns, name_key
from adversary.logs.decoding import check_encoding
from adversary.logs.faults import Fault, FileFault, MissingValue, Row
from adversary.logs.header import check_delimiter
from adversary.logs.json_lines import is_json_lines, line_records
from adversary.logs.json_records import row_of
from adversary.logs.json_stream import JsonStream, is_json_stream
from adversary.logs.lines import Lines
from adversary.logs.table import table_rows
from adversary.logs.text import Text
from adversary.logs.weights import MAX_TOTAL
from tallywire.errors import TallywireError, UsageError

_log = logging.getLogger(__name__)


def read_events(
    path: Path | None,
    site_column: str,
    weight_column: str | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    skip_bad_rows: bool = False,
) -> Iterator[tuple[str, int]]:
    """Streams each row's site value and weight, which is 1 without a weight column.

    Without a path, it reads standard input. `skip_bad_rows` passes over the rows that lack
    a site or a weight, and logs how many.

    A fault may show only at the end of the file, so read it through before acting on it.
    """
    for flag, name in (("--site-column", site_column), ("--weight-column", weight_column)):
        if name is not None and not name_key(name):
            raise UsageError(f"{flag} is empty; give it the name of a column")
    return _events(
        Text(path, None if encoding is None else check_encoding(encoding)),
        Columns(site_column, weight_column),
        None if delimiter is None else check_delimiter(delimiter),
        skip_bad_rows,
    )


def _events(
    text: Text, columns: Columns, delimiter: str | None, skip_bad_rows: bool
) -> Iterator[tuple[str, int]]:
    lines = Lines(text)
    reader: Lines | JsonStream = lines
    read = skipped = total = 0
    first_skipped = ""
    with closing(text):
        try:
            rows: Iterator[Row]
            if delimiter is None and is_json_stream(text):
                reader = JsonStream(text)
                rows = (row_of(record, columns) for record in reader)
            elif delimiter is None and is_json_lines(lines):
                rows = (row_of(record, columns) for record in line_records(lines))
            else:
                rows = table_rows(lines, columns, delimiter)
            for row in rows:
                read += 1
                if isinstance(row, MissingValue):
                    if not skip_bad_rows:
                        raise Fault(f"{row} (--skip-bad-rows passes over such rows)")
                    skipped += 1
                    first_skipped = first_skipped or row.told(text.name, reader.place)
                    continue
                total += row[1]
                if total > MAX_TOTAL:
                    raise Fault(f"the total passes {MAX_TOTAL:,}; use a larger unit of weight")
                yield row
            if not read:
                holds = "a header" if reader is lines else "an array"
                raise FileFault(f"the file has {holds} but no rows; give one with events")
        except Fault as fault:
            raise TallywireError(fault.told(text.name, reader.place)) from None
    if skipped == read:
        raise TallywireError(f"{first_skipped} (every row lacks a site or a weight)")
    if skipped:
        share = f"{skipped:,} of {read:,} rows"
        _log.warning("skipped %s that lack a site or a weight; first at %s", share, first_skipped)
