import sqlite3
from contextlib import closing

import pytest

from coordinator.storage.sqlite_tables import FORMAT as COORDINATOR
from site_agent.runtime.store import FORMAT as SITE
from tallywire.storage.state_folder import FILE_NAME, StateFolder
from tests.support.faults import ANY_PORT, assert_refused, contents
from tests.support.processes import free_address, tallywire

FORMATS = {"coordinator": COORDINATOR, "site": SITE}
both_roles = pytest.mark.parametrize("role", FORMATS)


def assert_left_alone(role, folder, phrase):
    before = contents(folder)
    flags = {
        "coordinator": ["--listen", ANY_PORT, "--http", ANY_PORT],
        "site": ["--coordinator", free_address()],
    }
    result = tallywire(role, *flags[role], "--state-dir", folder, timeout=60)
    assert_refused(result, 1, str(folder), phrase)
    assert contents(folder) == before


@both_roles
def test_a_damaged_folder_is_refused(role, tmp_path):
    StateFolder(tmp_path, FORMATS[role]).close()
    file = tmp_path / FILE_NAME
    file.write_bytes(file.read_bytes()[:6000])
    assert_left_alone(role, tmp_path, "is damaged")


@both_roles
def test_a_newer_folder_is_refused(role, tmp_path):
    StateFolder(tmp_path, FORMATS[role]).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
    assert_left_alone(role, tmp_path, "from a newer version (format 99")


@pytest.mark.parametrize(("role", "other"), [("coordinator", SITE), ("site", COORDINATOR)])
def test_the_folder_of_the_other_role_is_refused(role, other, tmp_path):
    StateFolder(tmp_path, other).close()
    assert_left_alone(role, tmp_path, f"does not belong to a {role}")


@both_roles
def test_a_folder_in_use_is_refused(role, tmp_path):
    with closing(StateFolder(tmp_path, FORMATS[role])):
        assert_left_alone(role, tmp_path, "in use by another process")
