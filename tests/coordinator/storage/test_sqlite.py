from contextlib import closing

from coordinator.core.records import CounterRecord, Deletion, Records, SiteRecord
from coordinator.storage.sqlite import SqliteStore

EVENTS = CounterRecord("events", 1)


def site(incarnation, state, totals=None):
    return SiteRecord(incarnation, "web", state, totals or {1: (5, 6)})


def test_the_oldest_retired_sites_make_room_and_a_restart_remembers_that(tmp_path):
    with closing(SqliteStore(tmp_path, max_retired_sites=1)) as store:
        store.save(Records([], [EVENTS], [site("a", "active"), site("l", "lost")]))
        store.save(Records([], [], [site("old", "departed")]))
        assert not store.has_evicted
        store.save(Records([], [], [site("new", "departed")]))
    with closing(SqliteStore(tmp_path)) as store:
        assert store.load() == Records([], [EVENTS], [site("a", "active")], lost_sites=1)
        assert store.has_evicted
        found = [store.find(incarnation) for incarnation in ("old", "new", "l", "a")]
        assert found == [None, site("new", "departed"), site("l", "lost"), None]


def test_a_deletion_removes_totals_and_a_late_one_is_not_written(tmp_path):
    again = CounterRecord("events", 2)
    with closing(SqliteStore(tmp_path)) as store:
        store.save(Records([], [EVENTS], [site("a", "active")]))
        changes = Records(
            [Deletion("events", 1)], [again], [site("a", "active", {1: (8, 8), 2: (1, 1)})]
        )
        # Twice, as when the process is stopped before it hears that the first save worked.
        store.save(changes)
        store.save(changes)
        assert store.load() == Records(
            changes.deletions, [again], [site("a", "active", {2: (1, 1)})]
        )
