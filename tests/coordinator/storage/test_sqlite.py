"""How the state folder fails, and what it prunes."""

import asyncio
import sqlite3
import threading
from contextlib import closing

import pytest

from coordinator.core.records import (
    CounterRecord,
    Deletion,
    Records,
    SiteRecord,
    StoreUnavailableError,
)
from coordinator.storage.sqlite import SqliteStore
from coordinator.storage.sqlite_tables import Tables

CHANGES = Records([], [CounterRecord("events", 1)], [SiteRecord("a", "web", "active", {1: (5, 6)})])


@pytest.fixture
def store(tmp_path):
    store = SqliteStore(tmp_path)
    yield store
    asyncio.run(store.close())


def test_a_save_that_fails_half_way_leaves_nothing_and_can_be_repeated(store, tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as other:
        other.execute("CREATE TRIGGER t BEFORE INSERT ON totals BEGIN SELECT raise(FAIL, ''); END")
        with pytest.raises(StoreUnavailableError, match="cannot save to the state folder"):
            asyncio.run(store.save(CHANGES, 60))
        assert asyncio.run(store.load()) == Records()
        other.execute("DROP TRIGGER t")
    asyncio.run(store.save(CHANGES, 60))
    assert asyncio.run(store.load()) == CHANGES


def test_calls_to_a_disk_that_hangs_end_on_time_and_the_save_is_done_once(store, monkeypatch):
    disk_answers, saves, save = threading.Event(), [], Tables.save

    def hanging(tables, changes):
        saves.append(changes)
        disk_answers.wait()
        save(tables, changes)

    async def scenario():
        for call in (store.save(CHANGES, 0.01), store.find(["a"], 0.01), store.save(CHANGES, 0.01)):
            with pytest.raises(StoreUnavailableError, match=r"has not answered for 0\.01 seconds"):
                await call
        disk_answers.set()
        await store.save(CHANGES, 60)
        return await store.load()

    monkeypatch.setattr(Tables, "save", hanging)
    assert asyncio.run(scenario()) == CHANGES
    assert len(saves) == 1


def test_the_newest_deletions_are_kept_however_often_one_name_is_deleted(store, monkeypatch):
    monkeypatch.setattr("coordinator.storage.sqlite_tables.MAX_DELETIONS", 3)

    def delete(*names):
        for generation, name in enumerate(names, 1):
            asyncio.run(store.save(Records([Deletion(name, generation)]), 60))
        return [deletion.name for deletion in asyncio.run(store.load()).deletions]

    assert delete("a", "b", *["often"] * 10) == ["a", "b", "often"]
    assert delete("c") == ["b", "often", "c"]
