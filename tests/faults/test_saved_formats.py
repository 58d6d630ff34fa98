"""Every release has to open the folders of all earlier ones."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from coordinator.storage.sqlite_tables import Tables
from site_agent.core.incarnation import Snapshot
from site_agent.runtime.store import SiteStore
from tallywire import TallywireError
from tests.support.faults import confirmed, contents, fed_site


def restore(name, parent):
    folder = parent / name
    folder.mkdir()
    with closing(sqlite3.connect(folder / "state.sqlite3")) as db:
        db.executescript((Path(__file__).parent / "formats" / f"{name}.sql").read_text("utf-8"))
    return folder


def read_site(folder):
    store = SiteStore(folder)
    store.folder.close()
    return store.leftovers, store.positions


def read_coordinator(folder):
    tables = Tables(folder)
    with closing(tables.folder):
        return tables.load(), tables.find(["bb", "cc"])


def test_a_cluster_carries_on_from_folders_of_format_1(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", restore("coordinator-1", tmp_path))
    reading = coordinator.reading()
    assert (reading.estimate, reading.stale_sites, reading.lost_sites) == (1284, 1, 1)
    assert confirmed(coordinator) == 1250

    # It holds the later totals of the stale and the lost site, and one of a deleted counter.
    site = fed_site(processes, coordinator, "--state-dir", restore("site-1", tmp_path))
    assert site.finish() == 0
    coordinator.wait_for_total(55 + 1000 + 207)
    coordinator.wait_for_total(2**62, "größe")
    coordinator.wait_for_total(3, "new")
    assert coordinator.reading("gone") is None


def test_a_site_of_format_1_keeps_its_runs_and_bookmarks(tmp_path):
    leftovers, positions = read_site(restore("site-1", tmp_path))
    assert leftovers[1] == Snapshot("cc", 2**64 - 1, {"events": (10, 207)})
    assert positions == {"caf\udce9.log": "a bookmark"}


@pytest.mark.parametrize(
    ("name", "read"), [("coordinator-1", read_coordinator), ("site-1", read_site)]
)
def test_a_flipped_bit_is_refused_or_harmless(tmp_path, name, read):
    folder = restore(name, tmp_path)
    file = folder / "state.sqlite3"
    truth = read(folder)  # This also migrates it, so that later reads have nothing to write.
    sound, refusals = file.read_bytes(), 0
    # Every byte that is in use, but only some of the first page's, which are mostly SQL text.
    for place in [i for i, byte in enumerate(sound) if byte and (i >= 4096 or i % 7 == 0)]:
        with file.open("r+b") as stream:
            stream.write(
                sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :]
            )
        before = contents(folder)
        try:
            assert read(folder) == truth, place
        except TallywireError as error:
            refusals += 1
            assert str(error).isprintable()
        assert contents(folder) == before
    assert refusals > 100
