"""What a reading of a window may claim, when sites are refused and clocks step."""

import pytest

from coordinator.core import steps
from tallywire.labels import Labels
from tallywire.series import Series
from tests.coordinator.core.cluster import EPOCH, Cluster
from tests.coordinator.core.test_checkpoints import claim
from tests.faultsim.disk import Disk, SimulatedStore

HITS = Series("hits", "10s")
ONE, TWO = (HITS._replace(labels=Labels({"tenant": each})).key for each in "12")
YEAR = 365 * 86_400


def durable_cluster(**limits):
    return Cluster(store=SimulatedStore(Disk(), 100), **limits)


def window(cluster, number=0):
    start = EPOCH + 10 * number
    return cluster.ask(steps.ReadHistory(HITS, [(start, start + 10)])).result[0]


@pytest.mark.parametrize("then", ["stalls", "is cut off", "is lost", "meets a restart"])
def test_a_window_stays_in_doubt_while_a_refused_site_cannot_offer_it_again(then):
    cluster = durable_cluster(max_counters=1, lost_after_seconds=5 if then == "is lost" else 600)
    site = cluster.join(timed=True)
    site.count(3, ONE)
    site.count(4, TWO)
    cluster.run(19)
    if then == "stalls":
        site.hold()
    elif then == "meets a restart":
        cluster.restart()
    else:
        site.cut()
    for _ in range(40):
        cluster.run(1)
        assert claim(window(cluster)) == (3, "at least")


def test_a_refusal_does_not_undo_what_an_earlier_stream_delivered():
    cluster = durable_cluster(max_counters=1)
    site = cluster.join(timed=True)
    site.count(3, ONE)
    cluster.store = Cluster().store
    cluster.restart()
    cluster.join(timed=True).count(1, TWO)
    site.connect()
    assert site.live.refused
    assert site.live.shortfall() == (0, 3)


def test_a_window_that_a_site_has_opened_again_is_not_final():
    cluster = Cluster()
    site = cluster.join(timed=True)
    cluster.run(11)
    cluster.ask(steps.FlushSites())
    assert window(cluster).final
    site.clock_error = -8
    site.count(3, ONE)
    assert not (window(cluster).final or window(cluster).exact)
    cluster.run(8)
    assert (claim(window(cluster)), window(cluster).final) == ((3, "exact"), True)


@pytest.mark.parametrize("restarts", [False, True])
def test_history_is_still_dropped_after_the_clock_has_read_last_year(restarts):
    cluster = durable_cluster(keep_windows=2)
    site = cluster.join(timed=True)
    site.count(3, ONE)
    cluster.clock_error = -YEAR
    cluster.run(2)
    site.count(1, TWO)
    cluster.run(1)
    if restarts:
        cluster.restart()
        site.connect()
    cluster.clock_error = 0
    cluster.run(45)
    assert not cluster.state.series.families


def test_a_site_without_room_still_ends_the_windows_that_it_has_started():
    cluster = Cluster()
    site = cluster.join(timed=True)
    site.live.max_closed = 1
    site.count(3, ONE)
    site.count(4, TWO)
    cluster.run(12)
    assert cluster.state.series.window_counters == 0
    assert claim(window(cluster)) == (7, "exact")


def test_the_current_window_is_exact_once_a_clock_that_read_last_year_is_put_right():
    cluster = durable_cluster()
    site = cluster.join(timed=True)
    cluster.clock_error = -YEAR
    site.count(3, ONE)
    site.cut()
    cluster.run(4)
    cluster.clock_error = 0
    site.connect()
    site.count(4, ONE)
    cluster.run(1)
    cluster.ask(steps.FlushSites())
    [reading] = cluster.ask(steps.ReadHistory(HITS, [(EPOCH, EPOCH + 10)], True)).result
    assert claim(reading) == (7, "exact")


def test_a_window_of_next_year_leaves_memory_once_it_has_had_the_time_to_end():
    cluster = durable_cluster()
    site = cluster.join(timed=True)
    site.clock_error = YEAR
    site.count(3, ONE)
    site.leave()
    assert cluster.state.series.window_counters == 1
    cluster.run(17)
    assert cluster.state.series.window_counters == 0


def test_a_site_that_is_lost_while_the_clock_is_behind_leaves_its_windows_in_doubt():
    cluster = durable_cluster(lost_after_seconds=2)
    site = cluster.join(timed=True)
    site.count(3, ONE)
    cluster.run(2)
    site.cut()
    cluster.clock_error = -600
    cluster.run(4)
    cluster.clock_error = 0
    cluster.run(20)
    assert [claim(window(cluster, number)) for number in (0, 1)] == [(3, "at least"), (0, "exact")]
