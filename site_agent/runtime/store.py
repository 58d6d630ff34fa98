"""A site's state folder: the totals of its incarnations, and its sources' bookmarks.

Each process is a new incarnation, and hands in those that it finds in the folder. As the
coordinator keeps only the highest totals of an incarnation, the totals in a folder that was copied
or restored from a backup never count twice.
"""

import os
import sqlite3

from site_agent.core.counters import Snapshot
from tallywire.storage.state_folder import Format, StateFolder, sealed, unsealed

FORMAT = Format(
    owner="site",
    application_id=0x54575331,
    version=1,
    schema="""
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
    """,
)


def _blob(text: str) -> bytes:
    # File names need not be valid UTF-8.
    return text.encode(errors="surrogateescape")


def _text(blob: bytes) -> str:
    return str(blob, errors="surrogateescape")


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

    def holds(self, snapshot: Snapshot, positions: dict[str, str] | None = None) -> bool:
        """Whether saving these would change nothing."""
        same_positions = positions is None or positions == self.positions
        return same_positions and self._saved.get(snapshot.incarnation) == snapshot

    def save(
        self, snapshot: Snapshot, positions: dict[str, str] | None = None, replaces: str = ""
    ) -> None:
        """Writes what has changed, in one transaction. `replaces` is an incarnation to drop."""
        name = snapshot.incarnation
        old = self._saved.get(name)
        positions = self.positions if positions is None else positions
        old_totals = old.totals if old else {}
        with self.folder.transaction() as db:
            if replaces != name:
                _drop(db, replaces)
            db.execute(
                "REPLACE INTO incarnations VALUES (?, ?, ?)",
                sealed(name, str(snapshot.previous_run)),
            )
            db.executemany(
                "DELETE FROM totals WHERE incarnation = ? AND counter = ?",
                [(name, counter) for counter in old_totals.keys() - snapshot.totals.keys()],
            )
            db.executemany(
                "REPLACE INTO totals VALUES (?, ?, ?, ?, ?)",
                [
                    sealed(name, c, *pair)
                    for c, pair in snapshot.totals.items() - old_totals.items()
                ],
            )
            db.executemany(
                "DELETE FROM positions WHERE key = ?",
                [(_blob(key),) for key in self.positions.keys() - positions.keys()],
            )
            db.executemany(
                "REPLACE INTO positions VALUES (?, ?, ?)",
                [sealed(_blob(k), _blob(v)) for k, v in positions.items() - self.positions.items()],
            )
        self._saved[name], self.positions = snapshot, positions

    def drop(self, incarnation: str) -> None:
        with self.folder.transaction() as db:
            _drop(db, incarnation)
        self._saved.pop(incarnation, None)

    def _load(self) -> tuple[list[Snapshot], dict[str, str]]:
        with self.folder.reading() as db:
            rows = unsealed(db.execute("SELECT * FROM incarnations ORDER BY rowid"))
            snapshots = {name: Snapshot(name, int(run)) for name, run in rows}
            for name, counter, generation, total in unsealed(db.execute("SELECT * FROM totals")):
                if name not in snapshots:
                    raise ValueError("a total belongs to no incarnation")
                snapshots[name].totals[counter] = (generation, total)
            rows = unsealed(db.execute("SELECT * FROM positions"))
            positions = {_text(key): _text(position) for key, position in rows}
        return list(snapshots.values()), positions


def _drop(db: sqlite3.Connection, incarnation: str) -> None:
    db.execute("DELETE FROM incarnations WHERE incarnation = ?", (incarnation,))
    db.execute("DELETE FROM totals WHERE incarnation = ?", (incarnation,))
