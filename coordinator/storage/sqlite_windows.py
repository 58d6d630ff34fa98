"""The tables of windows in a coordinator's state folder."""

import sqlite3
import zlib
from collections.abc import Sequence

from coordinator.core.records import Labelled, Records, WindowRecord, WindowTotal
from tallywire.storage.state_folder import replace_rows, sealed, unsealed

TABLES = """
    CREATE TABLE windows (
        family TEXT NOT NULL,
        start INTEGER NOT NULL,
        state TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (family, start)
    ) WITHOUT ROWID;
    CREATE TABLE window_totals (
        family TEXT NOT NULL,
        start INTEGER NOT NULL,
        labels TEXT NOT NULL,
        part TEXT NOT NULL,
        total INTEGER NOT NULL,
        seal INTEGER NOT NULL,
        PRIMARY KEY (family, start, labels, part)
    ) WITHOUT ROWID
"""
# A seal's low bits check the total, in a way that a sum can test without a call for each row.
_PRIME = 2**31 - 1
_KEEP_HIGHEST = (
    "ON CONFLICT (family, start, labels, part) DO UPDATE "
    "SET total = excluded.total, seal = excluded.seal WHERE excluded.total > total"
)
# In halves, as the sum of many series can pass SQLite's 63 bits.
_SUM = (
    f"SELECT sum(total >> 32), sum(total & {2**32 - 1}), sum(seal & {_PRIME} != total % {_PRIME}) "
    "FROM window_totals WHERE start = ? AND "
)


def load(db: sqlite3.Connection, records: Records) -> None:
    records.windows = [WindowRecord(*row) for row in unsealed(db.execute("SELECT * FROM windows"))]
    load_totals(db, records, "open")


def load_totals(db: sqlite3.Connection, records: Records, of_state: str) -> None:
    query = "SELECT * FROM window_totals WHERE family = ? AND start = ?"
    for family, start, state in records.windows:
        for *row, seal in db.execute(query, (family, start)) if state == of_state else ():
            if seal != _seal(total := WindowTotal(*row)):
                raise ValueError("a row does not match its checksum")
            records.window_totals.append(total)


def save(db: sqlite3.Connection, changes: Records) -> None:
    for series in changes.erased:
        condition, values = _where(series)
        starts = "start IN (SELECT start FROM windows WHERE family = ?)"
        db.execute(
            f"DELETE FROM window_totals WHERE {starts} AND {condition}", [series.family, *values]
        )
    for family, start, state in changes.windows:
        if state == "dropped":
            for table in ("windows", "window_totals"):
                db.execute(f"DELETE FROM {table} WHERE family = ? AND start = ?", (family, start))
        else:
            replace_rows(db, "windows", [sealed(family, start, state)])
    rows = ((*total, _seal(total)) for total in changes.window_totals)
    replace_rows(db, "window_totals", rows, on_conflict=_KEEP_HIGHEST)


def sums(db: sqlite3.Connection, series: Labelled, starts: Sequence[int]) -> list[int | None]:
    condition, values = _where(series)
    totals: list[int | None] = []
    for start in starts:
        high, low, damaged = db.execute(_SUM + condition, [start, *values]).fetchone()
        if damaged:
            raise ValueError("a row does not match its checksum")
        totals.append(((high or 0) << 32) + (low or 0))
    return totals


def _where(series: Labelled) -> tuple[str, list[str]]:
    if series.only is not None:
        return "family = ? AND labels = ?", [series.family, series.only]
    return "family = ?" + " AND instr(labels, ?)" * len(series.marks), [
        series.family,
        *series.marks,
    ]


def _seal(row: WindowTotal) -> int:
    place = f"{row.family}{row.start}{row.labels}{row.part}"
    return zlib.crc32(place.encode()) << 31 | row.total % _PRIME
