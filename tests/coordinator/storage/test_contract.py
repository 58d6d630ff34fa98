"""What every store has to do, the simulation's included."""

import asyncio
import itertools
from dataclasses import replace

import pytest

from coordinator.core.leases import Beat
from coordinator.core.records import (
    CounterRecord,
    Deletion,
    DeposedError,
    Found,
    Labelled,
    Records,
    SiteRecord,
    WindowRecord,
    WindowTotal,
)
from coordinator.storage.memory import MemoryStore
from coordinator.storage.postgres.database import Database
from coordinator.storage.postgres.store import PostgresStore
from coordinator.storage.sqlite import SqliteStore
from tests.faultsim.disk import Disk, SimulatedStore

EVENTS, AGAIN = CounterRecord("events", 1), CounterRecord("events", 2)
HITS, OTHER = "hits\t1m", "hits\t1h"
NORTH_1, NORTH_2, SOUTH_1 = "\tshop=n\ttill=1\t", "\tshop=n\ttill=2\t", "\tshop=s\ttill=1\t"
NORTH = Labelled(HITS, ("\tshop=n\t",))
DURABLE = ["sqlite", "simulated", "postgres", "pgbouncer"]
SHARDS = 64
every_store = pytest.mark.parametrize("bench", [*DURABLE, "memory"], indirect=True)
every_durable_store = pytest.mark.parametrize("bench", DURABLE, indirect=True)


class Bench:
    """A store that has room for two retired sites of each kind, with one total each."""

    def __init__(self, kind, folder, run, database=None, shard=None):
        disk, epochs, self._run = Disk(), itertools.count(), run

        def take_shard():
            roll = run(database.beat("me", "here:1", Beat({}, {shard: next(epochs)})))
            return PostgresStore(database, shard, roll.leases[shard].epoch, max_retired_sites=2)

        self._open = {
            "sqlite": lambda: SqliteStore(folder, max_retired_sites=2),
            "simulated": lambda: SimulatedStore(disk, max_retired_sites=2),
            "memory": lambda: MemoryStore({"departed": 4, "lost": 4}),
            "postgres": take_shard,
            "pgbouncer": take_shard,
        }[kind]
        self.store = self._open()
        assert self._run(self.store.load()) == Records()

    def save(self, deletions=(), counters=(), sites=(), store=None, **others):
        """Returns the number of sites that have losses."""
        changes = Records(list(deletions), list(counters), list(sites), **others)
        return self._run((store or self.store).save(changes, 60))

    def find(self, *incarnations, store=None):
        return self._run((store or self.store).find(incarnations, 60))

    def sums(self, series, *starts, store=None):
        return self._run((store or self.store).sum_windows(series, starts, 60))

    def restart(self):
        """Returns what the next run loads."""
        self._run(self.store.close())
        self.store = self._open()
        return self._run(self.store.load())


@pytest.fixture(scope="module")
def run():
    with asyncio.Runner() as runner:
        yield runner.run


@pytest.fixture(scope="module")
def databases(postgres, run):
    """Each test has a shard of one database, so it also shows that shards do not mix."""
    with postgres.pooled(url := postgres.new_database()) as pooled:
        ways = {"postgres": Database(url), "pgbouncer": Database(pooled)}
        for way in ("pgbouncer", "postgres"):
            run(ways[way].set_up(SHARDS))
        yield ways, iter(range(SHARDS))
        for database in ways.values():
            database.close()
        run(asyncio.sleep(0))


@pytest.fixture
def bench(request, tmp_path, run):
    place = ()
    if request.param in ("postgres", "pgbouncer"):
        ways, shards = request.getfixturevalue("databases")
        place = ways[request.param], next(shards)
    bench = Bench(request.param, tmp_path, run, *place)
    yield bench
    run(bench.store.close())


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
    with pytest.raises(DeposedError):
        bench.sums(Labelled(HITS), 0, store=old)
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


def windows(state, *totals):
    """The changes that save these totals, and put their windows in that state."""
    totals = [WindowTotal(*total) for total in totals]
    states = {WindowRecord(total.family, total.start, state) for total in totals}
    return {"windows": sorted(states), "window_totals": totals}


@every_store
def test_a_window_sums_the_highest_total_of_each_part_of_the_selected_series(bench):
    odd = ["\tshop=N\t", "\tshop=nn\t", "\tshop=%\t"]
    for total in (4, 8, 8, 2):
        bench.save(**windows("closed", (HITS, 60, NORTH_1, "a", total)))
    bench.save(**windows("open", (HITS, 60, NORTH_1, "a\t1", 16), (HITS, 60, NORTH_2, "a", 32)))
    bench.save(**windows("closed", (HITS, 120, SOUTH_1, "a", 1), (OTHER, 60, NORTH_1, "a", 64)))
    bench.save(**windows("closed", *[(HITS, 120, labels, "b", 100) for labels in odd]))
    assert bench.sums(Labelled(HITS), 0, 120, 60) == [0, 301, 56]
    assert bench.sums(NORTH, 60, 120) == [56, 0]
    assert bench.sums(Labelled(HITS, ("\tshop=%\t",)), 60, 120) == [0, 100]
    assert bench.sums(Labelled(HITS, (*NORTH.marks, "\ttill=1\t")), 60, 120) == [24, 0]
    assert bench.sums(NORTH._replace(only=NORTH_2), 60, 120) == [32, 0]


@every_store
def test_the_sum_of_a_window_can_pass_64_bits(bench):
    bench.save(**windows("closed", *[(HITS, 0, NORTH_1, part, 2**63 - 1) for part in "abc"]))
    assert bench.sums(NORTH, 0) == [3 * (2**63 - 1)]


@every_store
def test_erasing_and_dropping_take_only_their_own_and_come_before_new_totals(bench):
    places = [(HITS, 0), (HITS, 60), (HITS, 120), (OTHER, 0)]
    old = [(*place, labels, "a", 100) for place in places for labels in (NORTH_1, SOUTH_1)]
    bench.save(**windows("closed", *old))
    for _ in range(2):
        bench.save(erased=[NORTH], **windows("open", (HITS, 60, NORTH_1, "a", 1)))
        bench.save(windows=[WindowRecord(HITS, 0, "dropped")])
    assert bench.sums(Labelled(HITS), 0, 60, 120) == [0, 101, 100]
    assert bench.sums(Labelled(OTHER), 0) == [200]


@every_store
def test_a_retired_site_keeps_whether_it_has_series(bench):
    sites = [replace(site("new", "lost"), has_series=True), site("old", "lost")]
    bench.save([], [EVENTS], sites)
    assert bench.find("new", "old").sites == {each.incarnation: each for each in sites}


@every_durable_store
def test_the_next_run_gets_every_window_but_the_totals_of_open_ones_alone(bench):
    totals = [WindowTotal(HITS, start, NORTH_1, "a", 5) for start in (0, 60, 120)]
    bench.save(**windows("open", *totals))
    bench.save(windows=[WindowRecord(HITS, 0, "dropped"), WindowRecord(HITS, 60, "closed")])
    kept = [WindowRecord(HITS, 60, "closed"), WindowRecord(HITS, 120, "open")]
    assert bench.restart() == Records(windows=kept, window_totals=totals[2:])
    assert bench.sums(NORTH, 0, 60, 120) == [0, 5, 5]


@every_durable_store
def test_the_next_run_gets_the_last_value_of_each_entry(bench):
    value = [["größe'; --"], 2**63, 1.5, None]
    bench.save(entries={("gap", "a"): [1], ("gap", "b"): [2], ("family", "a"): [3]})
    for _ in range(2):
        bench.save(entries={("gap", "a"): value, ("gap", "b"): None, ("gap", "never"): None})
    assert bench.restart() == Records(entries={("gap", "a"): value, ("family", "a"): [3]})


@every_durable_store
def test_a_removed_series_leaves_no_total_and_no_deletion_of_its_own(bench):
    here = replace(site("a", "active", {1: (5, 6), 3: (7, 8)}), has_series=True)
    bench.save([], [EVENTS, CounterRecord(f"hits\t{NORTH_1}", 3)], [here])
    for _ in range(2):
        bench.save(removed=[3])
    assert bench.restart() == Records([], [EVENTS], [replace(here, totals={1: (5, 6)})])
