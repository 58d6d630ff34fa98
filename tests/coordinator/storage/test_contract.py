"""What every store has to do, the simulation's included."""

import asyncio
from dataclasses import replace

import pytest

from coordinator.core.records import (
    CounterRecord,
    Deletion,
    DeposedError,
    Found,
    Records,
    SiteRecord,
)
from coordinator.storage.memory import MemoryStore
from coordinator.storage.sqlite import SqliteStore
from tests.faultsim.disk import Disk, SimulatedStore

EVENTS, AGAIN = CounterRecord("events", 1), CounterRecord("events", 2)
DURABLE = ["sqlite", "simulated"]
every_store = pytest.mark.parametrize("bench", [*DURABLE, "memory"], indirect=True)
every_durable_store = pytest.mark.parametrize("bench", DURABLE, indirect=True)


class Bench:
    """A store that has room for two retired sites of each kind, with one total each."""

    def __init__(self, kind, folder):
        disk = Disk()
        self._open = {
            "sqlite": lambda: SqliteStore(folder, max_retired_sites=2),
            "simulated": lambda: SimulatedStore(disk, max_retired_sites=2),
            "memory": lambda: MemoryStore({"departed": 4, "lost": 4}),
        }[kind]
        self.store = self._open()
        assert asyncio.run(self.store.load()) == Records()

    def save(self, deletions=(), counters=(), sites=(), store=None, **others):
        """Returns the number of sites that have losses."""
        changes = Records(list(deletions), list(counters), list(sites), **others)
        return asyncio.run((store or self.store).save(changes, 60))

    def find(self, *incarnations, store=None):
        return asyncio.run((store or self.store).find(incarnations, 60))

    def restart(self):
        """Returns what the next run loads."""
        asyncio.run(self.store.close())
        self.store = self._open()
        return asyncio.run(self.store.load())


@pytest.fixture
def bench(request, tmp_path):
    bench = Bench(request.param, tmp_path)
    yield bench
    asyncio.run(bench.store.close())


def site(incarnation, state, totals=None):
    totals = totals or {1: (5, 6)}
    losses = frozenset(totals if state == "lost" else ())
    return SiteRecord(incarnation, "web", state, totals, losses)


@every_store
def test_only_retired_sites_are_found(bench):
    gone, lost = site("gone", "departed"), site("lost", "lost")
    bench.save([], [EVENTS], [site("here", "active"), gone, lost])
    assert bench.find("here", "gone", "lost", "never") == Found({"gone": gone, "lost": lost})
    bench.save(sites=[site("lost", "active")])
    assert bench.find("lost") == Found({})


@every_store
def test_the_oldest_retired_sites_make_room_and_that_is_told(bench):
    bench.save([], [EVENTS], [site("lost", "lost")])
    for number in range(6):
        assert number > 2 or not bench.find().has_evicted
        bench.save(sites=[site(str(number), "departed")])
    found = bench.find("0", "4", "5", "lost")
    assert (set(found.sites), found.has_evicted) == ({"4", "5", "lost"}, True)


@every_store
def test_a_save_can_be_repeated(bench):
    sites = [site("first", "departed"), site("second", "departed")]
    for _ in range(5):
        bench.save([Deletion("other", 9)], [EVENTS], sites)
    assert bench.find("first", "second") == Found({each.incarnation: each for each in sites})


@every_store
def test_a_site_counts_as_lost_until_it_returns_or_makes_room(bench):
    for _ in range(2):
        assert bench.save([], [EVENTS], [site("a", "lost"), site("b", "departed")]) == 1
    assert bench.save() == 1
    assert bench.save(sites=[site("a", "active")]) == 0
    for number in range(6):
        lost = bench.save(sites=[site(str(number), "lost")])
        assert lost == len(bench.find(*"012345").sites) > 0


@every_store
def test_a_write_off_ends_the_losses_of_its_counters_and_keeps_the_totals(bench):
    both = site("both", "lost", {1: (5, 6), 3: (7, 8)})
    assert bench.save([], [EVENTS, CounterRecord("other", 3)], [both]) == 1
    assert bench.save(write_offs=frozenset({1})) == 1
    assert bench.find("both").sites == {"both": replace(both, losses=frozenset({3}))}
    assert bench.save(write_offs=frozenset({3})) == 0
    assert bench.find("both").sites == {"both": replace(both, losses=frozenset())}


@every_store
def test_a_site_that_is_lost_after_a_write_off_stays_lost_when_the_save_is_repeated(bench):
    bench.save([], [EVENTS], [site("before", "lost")])
    for _ in range(2):
        assert bench.save(sites=[site("after", "lost")], write_offs=frozenset({1})) == 1
    found = bench.find("before", "after").sites
    assert (found["before"].losses, found["after"].losses) == (set(), {1})


@every_store
def test_a_store_that_has_been_replaced_says_so_and_writes_nothing(bench):
    old = bench.store
    bench.restart()
    with pytest.raises(DeposedError):
        bench.save([], [EVENTS], [site("late", "departed")], store=old)
    with pytest.raises(DeposedError):
        bench.find("late", store=old)
    assert bench.find("late") == Found({})


@every_durable_store
def test_the_next_run_gets_all_but_the_retired_sites(bench):
    counter = CounterRecord("größe'; --", 1, 2**63 - 1, 7, 1, is_written_off=True)
    bench.save([Deletion("old", 9)], [counter], [site("here", "active"), site("lost", "lost")])
    expected = Records([Deletion("old", 9)], [counter], [site("here", "active")])
    assert bench.restart() == replace(expected, lost_sites=1, has_retired=True)
    assert bench.find("lost").sites == {"lost": site("lost", "lost")}


@every_durable_store
def test_an_active_site_keeps_the_totals_that_a_save_leaves_out(bench):
    counters = [CounterRecord(str(number), number) for number in range(1, 2_500)]
    totals = {counter.generation: (1, 1) for counter in counters}
    bench.save([], counters, [site("a", "active", totals)])
    bench.save(sites=[site("a", "active", {2: (8, 9)})])
    assert bench.restart() == Records([], counters, [site("a", "active", totals | {2: (8, 9)})])


@every_durable_store
def test_a_restart_remembers_that_sites_made_room(bench):
    for number in range(6):
        bench.save([], [EVENTS], [site(str(number), "departed")])
    bench.restart()
    assert bench.find().has_evicted


@every_durable_store
def test_a_deletion_removes_totals_and_a_late_one_is_not_written(bench):
    bench.save([], [EVENTS], [site("a", "active")])
    for _ in range(2):
        bench.save([Deletion("events", 1)], [AGAIN], [site("a", "active", {1: (8, 8), 2: (1, 1)})])
    expected = Records([Deletion("events", 1)], [AGAIN], [site("a", "active", {2: (1, 1)})])
    assert bench.restart() == expected


@every_durable_store
def test_the_next_run_gets_the_history_of_the_last_save(bench):
    for history in ("whole", "partial", "written_off"):
        bench.save(history=history)
        assert bench.restart() == Records(history=history)


@every_durable_store
def test_a_write_off_outlasts_a_restart(bench):
    bench.save([], [EVENTS], [site("a", "lost")])
    bench.save(write_offs=frozenset({1}))
    assert bench.restart() == Records([], [EVENTS], has_retired=True)
