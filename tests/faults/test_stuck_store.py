"""A state folder that is sound, but that the coordinator cannot get at."""

import contextlib
import os
import sqlite3

import pytest

from tests.support.faults import confirmed, fed_site, request
from tests.support.processes import eventually


@contextlib.contextmanager
def hanging(folder):
    """Puts a named pipe in the place of SQLite's journal. Opening that waits, as on a dead disk."""
    journal = folder / "state.sqlite3-journal"
    os.mkfifo(folder / "pipe")
    (folder / "pipe").rename(journal)
    yield
    writer = os.open(journal, os.O_RDWR)
    journal.unlink()
    os.close(writer)


def health(coordinator):
    return request(coordinator.http, "/healthz")[0], coordinator.metric("tallywire_store_healthy")


def start_with_100_saved(processes, folder):
    coordinator = processes.coordinator("--state-dir", folder)
    site = fed_site(processes, coordinator, events=100)
    coordinator.wait_for_total(100)
    eventually(lambda: confirmed(coordinator) == 100)
    assert health(coordinator) == (200, 1)
    return coordinator, site


@pytest.mark.slow
def test_a_store_that_hangs_is_reported_and_turns_greetings_away(processes, tmp_path):
    coordinator, _ = start_with_100_saved(processes, tmp_path)
    with hanging(tmp_path):
        newcomer = fed_site(processes, coordinator, events=20)
        eventually(lambda: health(coordinator) == (503, 0))
        coordinator.wait_for_log("has not answered for 5 seconds; check its disk")
        newcomer.wait_for_log(r"refused: it cannot (read|save to) the state folder")
        coordinator.wait_for_total(100)

    eventually(lambda: health(coordinator) == (200, 1))
    coordinator.wait_for_total(120)
    eventually(lambda: confirmed(coordinator) == 120)


@pytest.mark.slow
def test_a_coordinator_whose_store_hangs_can_still_be_stopped(processes, tmp_path):
    coordinator, site = start_with_100_saved(processes, tmp_path)
    with hanging(tmp_path):
        site.feed(20)
        coordinator.wait_for_total(120)
        assert coordinator.stop() == 1
    assert "error: the last changes could not be saved" in coordinator.log


def test_another_program_that_reads_the_file_is_named(processes, tmp_path):
    coordinator, site = start_with_100_saved(processes, tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "state.sqlite3")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM sqlite_master").fetchall()
        site.feed(20)
        coordinator.wait_for_total(120)
        coordinator.wait_for_log("another program has state.sqlite3 locked; end that program")
        assert (health(coordinator), confirmed(coordinator)) == ((503, 0), 100)
    eventually(lambda: (health(coordinator), confirmed(coordinator)) == ((200, 1), 120))
    assert "free some space" not in coordinator.log
