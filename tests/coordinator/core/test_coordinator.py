"""The rules that keep the promise on a network where messages are late and processes fail."""

import pytest

from coordinator.core.limits import (
    COLLECTION_GRACE_SECONDS,
    COLLECTION_TIMEOUT_SECONDS,
    RECOVERY_SECONDS,
    RESYNC_INTERVAL_SECONDS,
    Limits,
)
from coordinator.storage.memory import MemoryStore
from tallywire import messages as m
from tests.coordinator.core.cluster import Cluster
from tests.faultsim.disk import Disk, SimulatedStore

TOTAL, STEP, ROUND = 1024, 64, 4 * 64


def four_sites(timed=False, **options):
    """At the start of a round, with a total of TOTAL and a step of STEP."""
    cluster = Cluster(**options)
    sites = [cluster.join(timed=timed, events=TOTAL // 4) for _ in range(4)]
    cluster.collect()
    cluster.wait(1)
    assert (cluster.estimate, cluster.protocol.step) == (TOTAL, STEP)
    for site in sites:
        site.said, site.heard = [], []
    return cluster, *sites


def only(kind, messages):
    return [message for message in messages if isinstance(message, kind)]


def summary(reading):
    return reading.estimate, reading.exact, reading.stale_sites, reading.lost_sites


@pytest.fixture
def folder():
    return SimulatedStore(Disk(), max_retired_sites=100)


class TestOneStreamCarriesEveryCounter:
    def test_a_name_is_sent_once_and_an_id_after_that(self):
        cluster, site, *_ = four_sites()
        site.count(5, "other")
        site.count(STEP)
        assert site.said == [m.Open(1, "other"), m.OpeningCount(1, 5), m.ReportSample(0, 0, 6)]
        assert (cluster.estimate, cluster.reading("other").estimate) == (TOTAL + STEP, 5)

    def test_a_reconnect_gives_the_absolute_exponent(self):
        cluster, away, other, *_ = four_sites()
        away.cut()
        other.count(15 * TOTAL)
        away.connect()
        assert 2 ** only(m.Opened, away.heard)[0].exponent == cluster.protocol.step == 16 * STEP

    def test_a_deleted_total_does_not_return_with_a_site_that_was_away(self):
        cluster, away, other, *_ = four_sites()
        away.cut()
        cluster.delete()
        other.count(3)
        away.connect()
        away.count(4)
        assert summary(cluster.collect()) == (7, True, 0, 0)


class TestASampleKeepsItsStep:
    def test_when_the_coordinator_has_moved_on(self):
        cluster, slow, other, *_ = four_sites()
        slow.hold()
        slow.count(STEP)
        other.count(3 * TOTAL)
        cluster.wait(COLLECTION_TIMEOUT_SECONDS)
        assert cluster.protocol.step == 4 * STEP
        slow.release()
        assert cluster.estimate == 4 * TOTAL + STEP

    def test_the_change_is_from_the_last_sample_that_was_written(self):
        cluster, site, other, *_ = four_sites()
        for total in (TOTAL, 2 * TOTAL):  # The exponent goes 0, 6, 7, 8.
            other.count(total)
        site.count(4 * STEP)
        site.count(4 * STEP)
        assert only(m.ReportSample, site.said) == [m.ReportSample(0, 0, 8), m.ReportSample(0, 0, 0)]
        assert cluster.estimate == 4 * TOTAL + 8 * STEP


class TestCountsAreSwappedInTogether:
    """In the sampled estimate. The published one is raised to what is known at once."""

    def test_a_count_waits_for_the_last(self):
        cluster, quick, slow, *_ = four_sites()
        quick.count_unsampled(10)
        slow.hold()
        quick.count(ROUND)
        assert only(m.ReportCount, quick.said)
        assert cluster.sampled == TOTAL + ROUND
        slow.release()
        assert cluster.sampled == TOTAL + ROUND + 10

    def test_a_later_sample_stays_on_top_of_it(self):
        cluster, quick, slow, *_ = four_sites()
        slow.hold()
        quick.count(ROUND)
        quick.count(STEP)
        slow.release()
        assert (cluster.sampled, cluster.confirmed) == (TOTAL + ROUND + STEP, TOTAL + ROUND)

    def test_a_goodbyes_count_waits_for_the_next_collection(self):
        cluster, leaving, other, *_ = four_sites()
        leaving.count_unsampled(10)
        leaving.leave()
        assert (cluster.sampled, cluster.confirmed) == (TOTAL, TOTAL + 10)
        other.count(ROUND)
        assert cluster.sampled == TOTAL + ROUND + 10

    def test_a_reconnect_starts_a_collection_but_not_too_often(self):
        cluster, flapping, other, *_ = four_sites()
        for _ in range(5):
            flapping.cut()
            flapping.count(10)
            flapping.connect()
        assert (len(only(m.ExactRequest, other.heard)), cluster.sampled) == (1, TOTAL + 10)
        cluster.wait(RESYNC_INTERVAL_SECONDS)
        assert (len(only(m.ExactRequest, other.heard)), cluster.sampled) == (2, TOTAL + 50)

    def test_a_new_sites_opening_total_goes_in_at_once(self):
        cluster, other, *_ = four_sites()
        cluster.join(events=7)
        assert (cluster.estimate, other.heard) == (TOTAL + 7, [])


class TestASlowSiteCannotStallTheRest:
    def test_a_collection_ends_without_it_after_the_timeout(self):
        cluster, quick, slow, *_ = four_sites()
        slow.count(STEP)
        slow.hold()
        quick.count_unsampled(10)
        quick.count(ROUND - STEP)
        cluster.wait(COLLECTION_TIMEOUT_SECONDS - 1)
        assert summary(cluster.reading()) == (TOTAL + ROUND, False, 0, 0)
        cluster.wait(1)
        assert summary(cluster.reading()) == (TOTAL + ROUND + 10, False, 1, 0)

    def test_or_once_another_round_has_passed(self):
        cluster, quick, slow, *_ = four_sites()
        slow.hold()
        quick.count(ROUND)
        quick.count(ROUND)
        assert cluster.reading().stale_sites == 0
        cluster.wait(COLLECTION_GRACE_SECONDS)
        assert cluster.reading().stale_sites == 1

    def test_it_is_not_waited_for_again_and_is_stale_until_it_answers(self):
        cluster, _, slow, *_ = four_sites()
        slow.hold()
        slow.count_unsampled(10)
        assert cluster.collect() is None
        cluster.wait(COLLECTION_TIMEOUT_SECONDS)
        assert summary(cluster.collect()) == (TOTAL, False, 1, 0)
        assert cluster.unread[slow.stream] == [m.ExactRequest(0)]
        slow.release()
        assert summary(cluster.collect()) == (TOTAL + 10, True, 0, 0)

    def test_a_late_answer_goes_in_as_the_site_stops_being_stale(self):
        cluster, quick, slow, *_ = four_sites()
        slow.count_unsampled(10)
        slow.hold()
        quick.count(ROUND)
        cluster.wait(COLLECTION_TIMEOUT_SECONDS)
        assert summary(cluster.reading()) == (TOTAL + ROUND, False, 1, 0)
        slow.release()
        assert summary(cluster.reading()) == (TOTAL + ROUND + 10, False, 0, 0)

    def test_one_whose_answer_is_rounds_old_is_asked_again_and_stays_stale_but_not_lost(self):
        cluster, quick, slow, *_ = four_sites(lost_after_seconds=8)
        slow.hold(hears=True)
        quick.count(ROUND)
        cluster.wait(COLLECTION_TIMEOUT_SECONDS)
        slow.count_unsampled(10)
        quick.count(ROUND)
        cluster.wait(7)
        slow.write_once()
        cluster.wait(7)
        assert summary(cluster.reading()) == (TOTAL + 2 * ROUND, False, 1, 0)
        slow.release()
        assert summary(cluster.reading()) == (TOTAL + 2 * ROUND + 10, False, 0, 0)

    def test_a_lost_site_keeps_its_estimate_and_returns_with_the_difference(self):
        cluster, away, *_ = four_sites()
        away.count(STEP)
        away.cut()
        away.count(10)
        cluster.wait(Limits.lost_after_seconds - 1)
        assert summary(cluster.reading()) == (TOTAL + STEP, False, 1, 0)
        assert summary(cluster.collect()) == (TOTAL + STEP, False, 0, 1)
        away.connect()
        assert summary(cluster.collect()) == (TOTAL + STEP + 10, True, 0, 0)


class TestTheOutboxHoldsState:
    def test_waiting_samples_of_one_step_are_one_message(self):
        _, site, *_ = four_sites()
        site.hold()
        for _ in range(1_000):
            site.count(STEP)
        assert site.write_once() == [m.ReportSample(0, extra=999, exponent_change=6)]

    def test_an_outage_of_any_length_leaves_one_total_to_send(self):
        _, site, *_ = four_sites()
        site.cut()
        for _ in range(1_000):
            site.count(STEP)
        assert not site.live.has_news
        site.connect()
        assert only(m.OpeningCount, site.said) == [m.OpeningCount(0, TOTAL // 4 + 1_000 * STEP)]
        assert not only(m.ReportSample, site.said)


class TestCountsAreTotalsPerIncarnation:
    def test_a_second_stream_replaces_the_first_and_adds_nothing(self):
        cluster, site, *_ = four_sites()
        half_open = site.stream
        site.drop_stream()
        site.connect()
        assert half_open.ending[0] == "replaced"
        assert summary(cluster.collect()) == (TOTAL, True, 0, 0)

    def test_a_goodbye_whose_answer_was_lost_counts_once(self):
        cluster, site, *_ = four_sites()
        site.count_unsampled(10)
        snapshot = site.live.snapshot()
        site.leave()
        assert cluster.join(snapshot).live.handed_in
        assert summary(cluster.collect()) == (TOTAL + 10, True, 0, 0)

    def test_a_coordinator_rebuilds_and_calls_nothing_exact_while_sites_may_return(self):
        cluster, first, *others = four_sites()
        cluster.restart()
        first.connect()
        assert cluster.collect() is None
        assert summary(cluster.reading()) == (TOTAL // 4, False, 0, 0)
        for site in others:
            site.connect()
        cluster.wait(RECOVERY_SECONDS)
        assert summary(cluster.collect()) == (TOTAL, True, 0, 0)

    def test_a_site_whose_record_was_dropped_brings_only_what_is_new(self):
        cluster, first, second, *_ = four_sites(store=MemoryStore({"departed": 2, "lost": 2}))
        for site in (first, second):
            site.cut()
            cluster.wait(Limits.lost_after_seconds)
        first.count(10)
        first.connect()
        assert first.heard == [m.Forgotten()]
        first.connect()
        assert summary(cluster.collect()) == (TOTAL + 10, False, 0, 2)


class TestSaveBeforeYouTell:
    def test_a_site_is_welcomed_once_it_is_saved(self, folder):
        cluster = Cluster(store=folder)
        cluster.disk_is_slow = True
        site = cluster.join(events=5)
        assert site.heard == []
        cluster.disk_is_slow = False
        cluster.settle()
        assert cluster.confirmed == 5
        cluster.restart()
        assert summary(cluster.reading()) == (5, False, 1, 0)

    def test_a_count_is_confirmed_once_it_is_saved(self, folder):
        cluster, site, *_ = four_sites(store=folder)
        cluster.disk_is_slow = True
        site.count(ROUND)
        assert (cluster.estimate, cluster.confirmed) == (TOTAL + ROUND, TOTAL)
        cluster.disk_is_slow = False
        cluster.settle()
        assert cluster.confirmed == TOTAL + ROUND
        cluster.restart()
        assert cluster.confirmed == TOTAL + ROUND

    def test_a_goodbye_is_answered_once_it_is_saved(self, folder):
        cluster, site, *_ = four_sites(store=folder)
        cluster.disk_is_slow = True
        site.count_unsampled(10)
        site.leave()
        assert not site.live.handed_in
        cluster.disk_is_slow = False
        cluster.settle()
        assert site.live.handed_in
        cluster.restart()
        assert (cluster.confirmed, cluster.reading().stale_sites) == (TOTAL + 10, 3)


class TestLimits:
    def test_a_total_that_would_pass_63_bits_is_refused_and_other_counters_go_on(self):
        cluster = Cluster()
        cluster.join(events=2**62)
        late = cluster.join(events=2**62, other=5)
        assert list(late.live.refused.values()) == ["its total would pass 2^63; delete it"]
        assert summary(cluster.collect()) == (2**62, False, 1, 0)
        assert summary(cluster.collect("other")) == (5, True, 0, 0)

    def test_counters_times_sites(self, monkeypatch):
        monkeypatch.setattr("coordinator.core.conversation.MAX_ACCOUNTS", 4)
        cluster, leaving, *_ = four_sites()
        late = cluster.join(events=7)
        assert "limit of 4 counters times sites" in only(m.Refused, late.heard)[0].reason
        leaving.leave()
        late.leave()
        assert summary(cluster.collect()) == (TOTAL + 7, True, 0, 0)
