"""Reads events from a table, and tells them from rows that only repeat or sum up the others."""

import re
from collections.abc import Iterator

from adversary.logs.cells import is_blank
from adversary.logs.columns import Columns, name_key, tidy
from adversary.logs.faults import Fault, MissingValue, Row, shown
from adversary.logs.header import take_header
from adversary.logs.lines import Lines
from adversary.logs.rows import Rows
from adversary.logs.weights import parse_weight

# Site values that passed their checks are remembered, for speed alone.
_REMEMBERED_SITES = 20_000
_REMEMBERED_CHARS = 200

# With fewer weighted rows, a last weight can well equal the sum of the others by chance.
_ROWS_FOR_A_SUM = 10

_TOTALS = (
    "(grand |sub[- ]?)?totals?|total g[eé]n[eé]ral|totale|totaal|totalt|gesamt(ergebnis|summe)?"
    "|итого|всего|合計|合计|总计|総計|합계"
)
_TOTAL_LABEL = re.compile(rf"({_TOTALS})\s*(:.*|\(.*\))?", re.IGNORECASE)
# Elsewhere these may be values: SUM is an airport.
_FOOTER_LABEL = re.compile(
    rf"({_TOTALS}|sum|summ[ae]|somm[ae]|suma)\s*(:.*|\(.*\))?|\(\d+ rows?( affected)?\)",
    re.IGNORECASE,
)


def table_rows(lines: Lines, columns: Columns, delimiter: str | None) -> Iterator[Row]:
    header = take_header(lines, columns, delimiter)
    site_at, weight_at = columns.locate(header.names)
    names = _keys(header.names)
    sites: dict[str, str] = {}
    before_last: list[str] = []
    last: list[str] = []
    site_above = ""
    last_line = weight = total = weighted_rows = 0

    for cells in Rows(lines, header, site_at, weight_at):
        value = cells[site_at]
        site = sites.get(value)
        if site is None:
            site = tidy(value)
            if not site or name_key(site) in names:
                if is_blank(cells) or _repeats_header(cells, names):
                    continue
            elif len(sites) < _REMEMBERED_SITES and len(value) <= _REMEMBERED_CHARS:
                sites[value] = site
            _refuse_total(site, cells, site_above)
        site_above = site
        try:
            if not site:
                raise MissingValue(f"the site {shown(columns.site)} is empty; fill it in")
            weight = 1 if weight_at is None else parse_weight(cells[weight_at])
        except MissingValue as missing:
            yield missing
            continue
        total += weight
        weighted_rows += weight > 0
        before_last, last, last_line = last, cells, lines.number
        yield site, weight

    if label := _footer_label(last, before_last, site_at):
        raise _sums_up(label, last_line)
    if weighted_rows > _ROWS_FOR_A_SUM and 2 * weight == total:
        raise Fault(
            f"the last weight, {weight}, is the total of all the others; "
            "delete the row, or move it up if it is an event",
            last_line,
        )


def _keys(cells: list[str]) -> list[str]:
    keys = [name_key(cell) for cell in cells]
    while keys and not keys[-1]:
        keys.pop()
    return keys


def _repeats_header(cells: list[str], names: list[str]) -> bool:
    """Files that were joined repeat their header. Only an equal one is safe to pass over."""
    keys = _keys(cells)
    if keys == names:
        if len(names) == 1:
            raise Fault(
                f"{shown(cells[0])} may be a repeated header or a site; "
                "delete the row, or rename the column"
            )
        return True
    if len(set(keys).intersection(names) - {""}) > max(1, len(names) // 2):
        raise Fault("a second header has other columns than the first; split the file here")
    return False


def _refuse_total(site: str, cells: list[str], site_above: str) -> None:
    if not site:
        for cell in cells:
            if _FOOTER_LABEL.fullmatch(cell.strip()):
                raise _sums_up(cell)
    # A spreadsheet labels a subtotal with the value above it, as in "Oslo Total".
    if _TOTAL_LABEL.fullmatch(site.removeprefix(site_above + " ")):
        raise _sums_up(site)


def _footer_label(last: list[str], before_last: list[str], site_at: int) -> str | None:
    for at in (0, site_at) if before_last else ():
        if last[at] != before_last[at] and _FOOTER_LABEL.fullmatch(last[at].strip()):
            return last[at]
    return None


def _sums_up(label: str, line: int | None = None) -> Fault:
    return Fault(
        f"the row {shown(label)} looks like a total of other rows; "
        "delete it, or rename the value if it is an event",
        line,
    )
