"""What keeps an estimate from staying wrong, and a reading from claiming more than is known."""

import math

import pytest

from coordinator.core import steps
from coordinator.core.backlog import SLICE_MESSAGES
from coordinator.core.limits import FIRST_SITES_SECONDS, RECOVERY_SECONDS, Limits
from site_agent.core import steps as site_steps
from tallywire import messages as m
from tallywire.protocols.settings import Settings
from tests.coordinator.core.cluster import Cluster
from tests.coordinator.core.test_coordinator import STEP, TOTAL, four_sites, only
from tests.faultsim.disk import Disk, SimulatedStore


def claim(reading):
    return (
        reading.estimate,
        "exact" if reading.exact else "about" if reading.bounded else "at least",
    )


def overestimate(cluster, site):
    """One event is sampled, and so stands for a whole step."""
    site.count(STEP)
    site.live.counter("events").half.total -= STEP - 1
    assert cluster.estimate == TOTAL + STEP


class TestCheckpoints:
    def test_only_a_changed_total_is_sent_and_it_raises_the_estimate(self):
        cluster, site, idle, *_ = four_sites(timed=True)
        site.count_unsampled(10)
        cluster.run(3 * m.CHECKPOINT_SECONDS)
        assert only(m.Checkpoint, site.said + idle.said) == [m.Checkpoint(0, TOTAL // 4 + 10)]
        assert claim(cluster.reading()) == (TOTAL + 10, "about")
        assert (cluster.reading().low, only(m.ExactRequest, idle.heard)) == (TOTAL + 10, [])

    def test_under_deterministic_the_error_stays_within_epsilon_after_one(self):
        cluster = Cluster(Settings("deterministic", 0.1))
        site = cluster.join(timed=True, events=1_000)
        for total in range(1_001, 2_000):
            site.count(1)
            if total % 30 == 0:
                cluster.run(m.CHECKPOINT_SECONDS)
            assert cluster.reading().low <= total <= cluster.reading().high
        assert only(m.Checkpoint, site.said)

    def test_sites_that_start_together_do_not_all_fall_behind_at_once(self):
        cluster = Cluster(Settings("auto", 0.01))
        sites = [cluster.join(timed=True, events=10**6) for _ in range(32)]
        errors = []
        for turn in range(1, 121):
            for site in sites:
                site.count(5_000)
            cluster.run(0.25)
            errors.append(abs(cluster.estimate / (32 * (10**6 + 5_000 * turn)) - 1))
        assert max(errors[40:]) < 0.005

    def test_a_sum_that_xzh23_keeps_secret_settles_too_and_so_outlasts_the_sites(self):
        cluster, totals = Cluster(Settings("xzh23", 0.01)), {f"c{n}": 10**9 for n in range(40)}
        site = cluster.join(timed=True, **totals)
        for number, name in enumerate(totals):
            site.count(1_000, name)
            cluster.collect(name)
            site.count(events := 250_000 * (1 + number), name)
            totals[name] += 1_000 + events
        cluster.run(15)
        site.cut()
        assert {name: cluster.reading(name).estimate for name in totals} == totals

    def test_an_estimate_that_is_too_high_settles_once_the_counter_is_quiet(self):
        cluster, site, other, *_ = four_sites(timed=True)
        overestimate(cluster, site)
        for _ in range(20):
            other.count_unsampled(1)
            cluster.run(1)
        assert cluster.estimate == TOTAL + STEP
        cluster.run(14)
        assert claim(cluster.reading()) == (TOTAL + 21, "about")
        assert only(m.ExactRequest, other.heard) == [m.ExactRequest(0)]

    def test_a_site_that_falls_silent_is_stale(self):
        cluster, site, *_ = four_sites(timed=True)
        stream = site.stream
        site.drop_stream()
        cluster.run(m.SILENCE_SECONDS + 1)
        assert (stream.ending.kind, claim(cluster.reading())) == ("silent", (TOTAL, "at least"))


class TestARestartWithoutState:
    def test_an_exact_read_waits_for_the_old_site_that_comes_after_a_new_one(self):
        cluster = Cluster()
        old = cluster.join(timed=True, events=1_000_000)
        cluster.run(1)
        cluster.restart()
        cluster.join(timed=True, events=5)
        assert cluster.ask(request := steps.ReadExactly(["events"])) is None
        assert claim(cluster.reading()) == (5, "at least")
        cluster.run(FIRST_SITES_SECONDS - 0.5)
        old.connect()
        cluster.run(RECOVERY_SECONDS + 1)
        assert claim(cluster.answers[request].result[0]) == (1_000_005, "exact")

    def test_totals_are_missing_until_all_the_sites_of_the_census_are_back(self):
        cluster, last, *others = four_sites(timed=True)
        cluster.restart()
        for site in others:
            site.connect()
        cluster.run(RECOVERY_SECONDS)
        assert claim(cluster.collect()) == (TOTAL * 3 // 4, "at least")
        last.connect()
        cluster.run(RECOVERY_SECONDS)
        assert claim(cluster.collect()) == (TOTAL, "exact")

    def test_a_site_is_not_back_until_it_has_named_its_counters(self):
        cluster, last, *others = four_sites(timed=True)
        cluster.restart()
        for site in others:
            site.connect()
        hello, *_ = last.link.step(site_steps.Connected(), cluster.now).send
        cluster.step(steps.Received(cluster.open_stream(), [hello]))
        cluster.run(RECOVERY_SECONDS + 1)
        assert claim(cluster.collect()) == (TOTAL * 3 // 4, "at least")
        last.drop_stream()
        last.connect()
        assert claim(cluster.collect()) == (TOTAL, "exact")

    @pytest.mark.parametrize("restarts", [1, 2])
    def test_sites_tell_that_one_had_left_until_that_is_written_off(self, restarts):
        cluster = Cluster()
        staying = cluster.join(timed=True, events=40)
        cluster.join(timed=True, events=1_000_520).leave()
        for _ in range(restarts):
            cluster.restart()
            staying.connect()
            cluster.run(RECOVERY_SECONDS)
            assert claim(cluster.collect()) == (40, "at least")
        assert "`tallywire write-off` accepts the loss" in cluster.log[-1]
        assert cluster.ask(steps.WriteOff(None)).error is None
        assert claim(cluster.collect()) == (40, "exact")


class TestAWriteOff:
    @pytest.fixture(params=["memory", "folder"])
    def lost(self, request):
        """A cluster, and a lost site whose last sample is beyond what is known."""
        store = SimulatedStore(Disk(), 100) if request.param == "folder" else None
        cluster, site, other, *_ = four_sites(store=store)
        other.count(3, "other")
        site.count(2, "other")
        site.count(STEP)
        site.cut()
        cluster.wait(Limits.lost_after_seconds)
        assert claim(cluster.collect()) == (TOTAL + STEP, "at least")
        return cluster, site

    def test_keeps_what_is_known_and_a_site_that_returns_adds_the_difference(self, lost):
        cluster, site = lost
        cluster.ask(steps.WriteOff(None))
        assert (claim(cluster.collect()), cluster.state.sites.lost) == ((TOTAL, "exact"), 0)
        site.connect()
        assert claim(cluster.collect()) == (TOTAL + STEP, "exact")

    def test_of_one_counter_leaves_the_others_and_a_deletion_ends_the_last_loss(self, lost):
        cluster, _ = lost
        cluster.ask(steps.WriteOff("events"))
        assert claim(cluster.collect()) == (TOTAL, "exact")
        assert (claim(cluster.collect("other")), cluster.state.sites.lost) == ((5, "at least"), 1)
        cluster.delete("other")
        assert cluster.state.sites.lost == 0


class TestABacklog:
    def test_a_large_frame_holds_up_no_small_one_and_its_site_hears_busy(self):
        cluster, small, *_ = four_sites()
        large = cluster.join(timed=True, events=0).stream
        frame = [m.Checkpoint(0, total + 1) for total in range(2 * SLICE_MESSAGES)]
        effects = cluster.step(steps.Received(large, [*frame, m.ReceiptRequest()]))
        assert (effects.wake_at, cluster.unread[large]) == (-math.inf, [m.Busy()])
        small.live.add(small.live.counter("events"), STEP)
        small.exchange()
        assert cluster.estimate == TOTAL + STEP
        while cluster.step(steps.Tick()).wake_at == -math.inf:
            assert cluster.unread[large] == [m.Busy()]
        assert cluster.unread[large] == [m.Busy(), m.Receipt()]
        assert cluster.reading().low == TOTAL + len(frame)

    def test_what_a_site_sent_before_it_hung_up_still_counts(self):
        cluster = Cluster()
        stream = cluster.join(timed=True, events=0).stream
        cluster.step(steps.Received(stream, [m.Checkpoint(0, total) for total in range(1_001)]))
        cluster.step(steps.Disconnected(stream))
        assert claim(cluster.reading()) == (1_000, "at least")

    def test_a_site_that_waits_for_a_slow_save_hears_busy_and_stays(self):
        cluster = Cluster(store=SimulatedStore(Disk(), 100))
        cluster.disk_is_slow = True
        site = cluster.join(timed=True, events=5)
        cluster.run(m.ANSWER_SECONDS + 2)
        assert site.stream is not None
        assert set(map(type, site.heard)) == {m.Busy}


def test_a_count_that_is_rounded_up_after_the_last_checkpoint_is_settled():
    cluster = Cluster(Settings("robust", 0.5, compact_counts=True))
    site = cluster.join(timed=True, events=5_000)
    counter = cluster.counter()
    cluster.run(3 * m.CHECKPOINT_SECONDS)
    site.hold()
    site.count_unsampled(114)
    site.live.counter("events").told = 5_114
    counter._collect(False, cluster.now)
    cluster.step(steps.Received(site.stream, [m.Checkpoint(0, 5_114)]))
    cluster.run(2)
    unit = 1 << next(iter(counter.books.online)).unit_exponent
    cluster.step(steps.Received(site.stream, [m.ReportCount(0, -(-5_114 // unit))]))
    assert cluster.estimate > 5_114
    site.release()
    cluster.run(10)
    assert cluster.estimate == 5_114


@pytest.mark.parametrize("name", ["events", "events\t\tx=1\t"], ids=["plain", "labelled"])
def test_an_estimate_that_a_new_round_raises_after_its_last_checkpoint_is_settled(name):
    raised = 0
    for seed in range(20):
        cluster = Cluster(Settings("hyz12", 0.5))
        cluster.step(steps.Seed(str(seed)))
        site = cluster.join(timed=True)
        site.count(1_000, name)
        cluster.step(steps.Received(site.stream, [m.ReportTotal(0, 1_001), m.Checkpoint(0, 2_000)]))
        site.live.counter(name).told = site.live.counter(name).half.total = 2_000
        cluster.run(2)
        cluster.join(timed=True).count(5_000, name)
        raised += cluster.reading(name).estimate > 7_000
        cluster.run(10)
        assert cluster.reading(name).estimate == 7_000
    assert raised
