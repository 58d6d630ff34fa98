import shutil
import sqlite3
from contextlib import closing

import pytest

from tallywire import TallywireError
from tallywire.storage.state_folder import FILE_NAME, Format, StateFolder, sealed, unsealed
from tests.support.faults import contents

FORMAT = Format("tester", 1, ("CREATE TABLE rows (text TEXT)",))
STEPS = (
    "CREATE TABLE names (name TEXT, checksum INTEGER); CREATE TABLE old (name TEXT)",
    "DROP TABLE old; ALTER TABLE names RENAME TO people",
    "CREATE TABLE sizes (name TEXT, size INTEGER, checksum INTEGER);"
    "INSERT INTO sizes SELECT name, length(name), checksum(name, length(name)) FROM people",
)


def rows(path):
    with closing(StateFolder(path, FORMAT)) as folder, folder.reading() as db:
        return db.execute("SELECT count(*) FROM rows").fetchone()[0]


@pytest.fixture
def crashed(tmp_path):
    """A folder as kill -9 leaves it: one row is saved, and a large transaction is half written."""
    with closing(StateFolder(tmp_path / "live", FORMAT)) as folder:
        with folder.transaction() as db:
            db.execute("INSERT INTO rows VALUES ('saved')")
        db.execute("PRAGMA cache_size = 1")
        db.executemany("INSERT INTO rows VALUES (?)", [("x" * 1000,)] * 100)
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    assert (tmp_path / "crashed" / FILE_NAME).stat().st_size > 50_000
    return tmp_path / "crashed"


def test_a_half_written_save_is_undone(crashed):
    assert rows(crashed) == 1


def test_removing_the_file_starts_afresh_despite_its_journal(crashed):
    (crashed / FILE_NAME).unlink()
    assert rows(crashed) == 0


@pytest.mark.parametrize("data", [b"", b"not a database\n" * 100, bytes(8192)], ids=len)
def test_what_is_no_database_is_damage(tmp_path, data):
    (tmp_path / FILE_NAME).write_bytes(data)
    with pytest.raises(TallywireError, match="is damaged"):
        rows(tmp_path)
    assert contents(tmp_path) == {FILE_NAME: data}


@pytest.mark.parametrize(
    ("statement", "message"),
    [("DROP TABLE rows", "a table or a column is missing"), ("BEGIN EXCLUSIVE", "in use")],
)
def test_what_another_program_does_is_named(tmp_path, statement, message):
    rows(tmp_path)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as other:
        other.execute(statement)
        with pytest.raises(TallywireError, match=message):
            StateFolder(tmp_path, FORMAT)


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TallywireError, match="as a state folder: it is a file"):
        rows(tmp_path / "file")


def test_a_tilde_is_the_home_folder_and_others_cannot_read_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert rows("~/new/state") == 0
    assert (tmp_path / "new" / "state").stat().st_mode & 0o777 == 0o700


def first_version(path, row):
    with closing(StateFolder(path, Format("tester", 1, STEPS[:1]))) as folder:
        with folder.transaction() as db:
            db.execute("INSERT INTO names VALUES (?, ?)", row)
        return contents(path)


@pytest.mark.parametrize("stops", [[3], [2, 3], [3, 3]])
def test_an_older_folder_is_migrated_in_order_and_once(tmp_path, stops):
    first_version(tmp_path, sealed("größe"))
    for version in stops:
        StateFolder(tmp_path, Format("tester", 1, STEPS[:version])).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert list(unsealed(db.execute("SELECT * FROM sizes"))) == [("größe", 5)]
        assert db.execute("PRAGMA user_version").fetchone() == (3,)


def test_a_migration_that_fails_leaves_the_old_version_whole(tmp_path):
    before = first_version(tmp_path, sealed("a"))
    with pytest.raises(TallywireError, match="no such table"):
        StateFolder(tmp_path, Format("tester", 1, (*STEPS, "DELETE FROM nowhere")))
    assert contents(tmp_path) == before


def test_a_damaged_folder_is_not_migrated(tmp_path):
    before = first_version(tmp_path, ("a", 0))
    with pytest.raises(TallywireError, match="does not match its checksum"):
        StateFolder(tmp_path, Format("tester", 1, STEPS))
    assert contents(tmp_path) == before
