"""Shards that disagree, which running sites bring about too seldom for a test of processes."""

import itertools

import pytest

from coordinator.core.counter_table import CounterTable
from coordinator.core.coverage import Coverage
from coordinator.core.outbox import Outbox
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.records import (
    CounterRecord,
    Deletion,
    Dump,
    Records,
    SiteRecord,
    WindowRecord,
)
from coordinator.core.resharding import merge, spread
from tallywire import TallywireError
from tallywire.protocols.settings import Settings
from tallywire.series import shard_of

WALL = 1_000.0


def merged(*shards):
    return merge([Dump(each) for each in shards], WALL).records


def series_in(shard, shards):
    keys = (f"hits\t\tt={number}\t" for number in itertools.count())
    return next(key for key in keys if shard_of(key, shards) == shard)


def test_generations_that_collide_rise_and_take_their_totals_and_losses_along():
    def shard(name, known):
        site = SiteRecord("i", "n", "lost", {7: (known, known + 1)}, frozenset({7}))
        return Records(counters=[CounterRecord(name, 7, known, 1, 1)], sites=[site])

    whole = merged(shard("a", 10), shard("b", 20), Records(deletions=[Deletion("c", 90)]))
    a, b = (counter.generation for counter in whole.counters)
    assert a == 7 and 91 < b < whole.entries["times", ""][0]
    assert whole.sites == [SiteRecord("i", "n", "lost", {a: (10, 11), b: (20, 21)}, {a, b})]
    for number, (part, _) in enumerate(spread(Dump(whole), 3)):
        own = {c.generation for c in whole.counters if shard_of(c.name, 3) == number}
        [site] = part.sites
        assert {c.generation for c in part.counters} == site.totals.keys() == site.losses == own


def test_a_site_that_is_active_in_one_shard_takes_its_totals_back_from_the_others():
    def shard(generation, state, retired, excess, entries):
        losses = frozenset([generation] * (state == "lost"))
        site = SiteRecord("i", "n", state, {generation: (10, 12)}, losses)
        counter = CounterRecord(state, generation, retired, excess, len(losses))
        return Records(counters=[counter], sites=[site], entries=entries)

    gap = {("gap", "i"): [400, 900, 5, "lost"]}
    whole = merged(
        shard(1, "departed", 110, 0, {}),
        shard(2, "lost", 110, 2, gap),
        shard(3, "active", 100, 0, {}),
    )
    assert whole.sites == [SiteRecord("i", "n", "active", {1: (10, 10), 2: (10, 12), 3: (10, 12)})]
    assert {(c.retired_total, c.lost_excess, c.lost_sites) for c in whole.counters} == {(100, 0, 0)}
    assert ("gap", "i") not in whole.entries
    assert whole.entries["times", ""][1] == 400


def test_a_retired_site_that_one_shard_has_evicted_is_forgotten_by_all():
    both, one = (SiteRecord(name, name, "departed", {}) for name in ("both", "one"))
    whole = merge([Dump(Records(sites=[one, both])), Dump(Records(sites=[both]), True)], WALL)
    assert [(part.records.sites, part.has_evicted) for part in spread(whole, 2)] == [
        ([both], True)
    ] * 2


def test_a_deleted_selection_voids_just_what_it_did_in_each_shard_however_often_it_moves():
    whole = merged(*(Records(deletions=[Deletion("hits\t\t", each)]) for each in (100, 900)))
    for shards in (1, 3, 2):
        parts = list(spread(Dump(whole), shards))
        for old_shard, deleted_at in enumerate((100, 900)):
            key = series_in(old_shard, 2)
            table = CounterTable(Settings(), parts[shard_of(key, shards)].records, 0, Outbox())
            assert table.is_series_void(key, deleted_at)
            assert not table.is_series_void(key, deleted_at + 1)
        whole = merge(parts, WALL).records


def test_a_gap_stays_written_off_only_where_every_shard_has_written_it_off():
    def shard(base, **write_offs):
        saved = {("gap", "x"): [1, 2, base + 2, "lost"], ("gap", "y"): [3, 4, base + 4, "lost"]}
        saved["times", ""] = [base + 5, 0, 0, 0]
        return Records(
            entries=saved | {("write-off", f): [base + g] for f, g in write_offs.items()}
        )

    whole = merged(
        shard(100, both=5, first=3, mixed=5, half=5), shard(900, both=5, first=3, mixed=3)
    )
    coverage = Coverage(whole.entries, PendingWrites(True))
    families = ("both", "first", "mixed", "half")
    starts = [[gap.since for gap in coverage.gaps_in(family, None)] for family in families]
    assert starts == [[], [3], [3], [1, 3]]


def test_doubt_prevails():
    first = Records(history="whole", windows=[WindowRecord("f\t1s", 5, "open")])
    first.entries = {
        ("times", ""): [50, 700, 10, 800],
        ("family", "f\t1s"): [["a"], 3],
        ("quotas", ""): [60],
        ("write-off", "f\t1s"): [40],
    }
    second = Records(history="partial", windows=[WindowRecord("f\t1s", 5, "closed")])
    second.entries = {
        ("times", ""): [80, 600, 20, 900],
        ("family", "f\t1s"): [["b"], 2],
        ("quotas", ""): [30],
    }
    for whole in (merged(first, second), merged(second, first)):
        assert (whole.history, whole.windows) == ("partial", first.windows)
        assert whole.entries == {
            ("times", ""): [82, 600, 20, 800],
            ("family", "f\t1s"): [["a", "b"], 3],
            ("quotas", ""): [60],
        }


def test_a_site_that_has_only_greeted_one_shard_is_waited_for_by_all():
    site = SiteRecord("i", "n", "active", {})
    whole = merged(Records(sites=[site], entries={("greeted", "i"): [True]}), Records(sites=[site]))
    assert whole.sites == [site] and ("greeted", "i") not in whole.entries


def test_an_entry_of_an_unknown_kind_is_refused():
    with pytest.raises(TallywireError, match="'novelty'; upgrade"):
        merged(Records(entries={("novelty", ""): [1]}))
