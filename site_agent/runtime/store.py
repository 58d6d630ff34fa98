"""A site's state folder: the totals of its incarnations, and its sources' bookmarks.

Each process is a new incarnation, and hands in those that it finds in the folder. As the
coordinator keeps only the highest totals of an incarnation, the totals in a folder that was copied
or restored from a backup never count twice.
"""

import json
import os
import sqlite3

from site_agent.core.incarnation import FolderEntry, Snapshot
from tallywire.storage.state_folder import Format, StateFolder, replace_rows, sealed, unsealed

_FORMAT_1 = """
    CREATE TABLE incarnations (
        incarnation TEXT PRIMARY KEY,
        previous_run TEXT NOT NULL,
        checksum INTEGER NOT NULL
    );
    CREATE TABLE totals (
        incarnation TEXT NOT NULL,
        counter TEXT NOT NULL,
        generation INTEGER NOT NULL,
        total INTEGER NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (incarnation, counter)
    ) WITHOUT ROWID;
    CREATE TABLE positions (
        key BLOB PRIMARY KEY,
        position BLOB NOT NULL,
        checksum INTEGER NOT NULL
    ) WITHOUT ROWID
"""
# Adds the previous run's census, the same for each shard, and when totals were dropped. A total's
# `counter` may now be any series' key, with a window's start and era.
_FORMAT_2 = """
    ALTER TABLE incarnations RENAME TO incarnations_1;
    CREATE TABLE incarnations (
        incarnation TEXT PRIMARY KEY,
        previous_run TEXT NOT NULL,
        previous_sites TEXT NOT NULL,
        previous_incomplete INTEGER NOT NULL,
        dropped_from INTEGER NOT NULL,
        dropped_until INTEGER NOT NULL,
        shard_runs TEXT NOT NULL,
        checksum INTEGER NOT NULL
    );
    INSERT INTO incarnations
        SELECT incarnation, previous_run, '0', 0, 0, 0, '[]',
            checksum(incarnation, previous_run, '0', 0, 0, 0, '[]')
        FROM incarnations_1 ORDER BY rowid;
    DROP TABLE incarnations_1
"""
FORMAT = Format("site", 0x54575331, migrations=(_FORMAT_1, _FORMAT_2))


def _blob(text: str) -> bytes:
    # File names need not be valid UTF-8.
    return text.encode(errors="surrogateescape")


def _text(blob: bytes) -> str:
    return str(blob, errors="surrogateescape")


def _snapshot(
    name: str, run: str, sites: str, incomplete: int, since: int, until: int, shard_runs: str
) -> Snapshot:
    runs = tuple(map(tuple, json.loads(shard_runs)))
    return Snapshot(name, int(run), {}, (int(sites), bool(incomplete)), (since, until), runs)


class SiteStore:
    """One thread at a time may use it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = StateFolder(path, FORMAT)
        try:
            self.leftovers, self.positions = self._load()
        except BaseException:
            self.folder.close()
            raise
        self._saved = {snapshot.incarnation: snapshot for snapshot in self.leftovers}

    def holds(self, entries: list[FolderEntry], positions: dict[str, str] | None = None) -> bool:
        """Whether writing these would change nothing."""
        return positions in (None, self.positions) and all(
            self._saved.keys().isdisjoint(drop)
            and (keep is None or self._saved.get(keep.incarnation) == keep)
            for keep, drop in entries
        )

    def write(self, entries: list[FolderEntry], positions: dict[str, str] | None = None) -> None:
        """Writes what has changed, in one transaction."""
        dropped = [incarnation for entry in entries for incarnation in entry.drop]
        kept = [entry.keep for entry in entries if entry.keep is not None]
        with self.folder.transaction() as db:
            for incarnation in dropped:
                db.execute("DELETE FROM incarnations WHERE incarnation = ?", (incarnation,))
                db.execute("DELETE FROM totals WHERE incarnation = ?", (incarnation,))
            for snapshot in kept:
                self._write_snapshot(db, snapshot)
            if positions is not None:
                self._write_positions(db, positions)
        for incarnation in dropped:
            self._saved.pop(incarnation, None)
        self._saved |= {snapshot.incarnation: snapshot for snapshot in kept}
        if positions is not None:
            self.positions = positions

    def _write_snapshot(self, db: sqlite3.Connection, snapshot: Snapshot) -> None:
        name, totals = snapshot.incarnation, snapshot.totals
        old = self._saved[name].totals if name in self._saved else {}
        sites, incomplete = snapshot.census
        # As text, since they can pass SQLite's 63 bits.
        run = (str(snapshot.previous_run), str(sites), int(incomplete))
        row = sealed(name, *run, *snapshot.dropped, json.dumps(snapshot.shard_runs))
        replace_rows(db, "incarnations", [row])
        db.executemany(
            "DELETE FROM totals WHERE incarnation = ? AND counter = ?",
            [(name, counter) for counter in old.keys() - totals.keys()],
        )
        rows = (sealed(name, c, *pair) for c, pair in totals.items() if old.get(c) != pair)
        replace_rows(db, "totals", rows)

    def _write_positions(self, db: sqlite3.Connection, positions: dict[str, str]) -> None:
        db.executemany(
            "DELETE FROM positions WHERE key = ?",
            [(_blob(key),) for key in self.positions.keys() - positions.keys()],
        )
        changed = positions.items() - self.positions.items()
        replace_rows(db, "positions", (sealed(_blob(k), _blob(v)) for k, v in changed))

    def _load(self) -> tuple[list[Snapshot], dict[str, str]]:
        with self.folder.reading() as db:
            rows = unsealed(db.execute("SELECT * FROM incarnations ORDER BY rowid"))
            snapshots = {row[0]: _snapshot(*row) for row in rows}
            for name, counter, generation, total in unsealed(db.execute("SELECT * FROM totals")):
                if name not in snapshots:
                    raise ValueError("a total belongs to no incarnation")
                snapshots[name].totals[counter] = (generation, total)
            rows = unsealed(db.execute("SELECT * FROM positions"))
            positions = {_text(key): _text(position) for key, position in rows}
        return list(snapshots.values()), positions
