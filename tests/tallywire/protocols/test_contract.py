"""What every registered protocol must do."""

import random

import pytest

from adversary.simulation import SimulatedCluster
from adversary.target import Batch
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings

EPSILON = 0.1
# Small enough that no seeded check below fails by chance.
DELTA = 1e-5

CHOICES = {name: {"protocol": name} for name in PROTOCOLS} | {
    "robust-p-grid": {"p_grid": 16},
    "robust-compact": {"compact_counts": True},
    "robust-horizon": {"horizon": 10**6},
}


class Scene:
    """A cluster, and the truth about it."""

    def __init__(self, choice, coins, sites=6):
        self.cluster = SimulatedCluster(
            Settings(epsilon=EPSILON, delta=DELTA, **choice), sites, 1, coins
        )
        self.total = 0
        self._rng = random.Random(2)

    def count(self, events, sites=range(6)):
        for _ in range(20):
            self.cluster.inject(Batch(singles={self._rng.choice(sites): events // 20}))
        self.total += events

    def assert_within_band(self):
        reading = self.cluster.reading()
        assert reading.low <= self.total <= reading.high
        assert (reading.stale_sites, reading.lost_sites) == (0, 0)

    def assert_exact(self):
        reading = self.cluster.reading(exact=True)
        assert (reading.low, reading.estimate, reading.high) == (self.total,) * 3
        assert reading.exact


@pytest.fixture(params=["skip", "fresh"])
def coins(request):
    return request.param


@pytest.fixture(params=CHOICES.values(), ids=CHOICES)
def scene(request, coins):
    return Scene(request.param, coins)


def test_the_estimate_follows_a_fixed_stream_on_few_messages(scene):
    for events in (200, 2_000, 20_000, 200_000):
        scene.count(events)
        scene.assert_within_band()
    assert scene.cluster.traffic.messages < scene.total / 10


def test_a_reading_is_called_exact_only_while_it_is(scene):
    seen = set()
    for total in range(1, 1_500):
        scene.cluster.feed(total % 6, 1)
        reading = scene.cluster.reading()
        seen.add(reading.exact)
        assert not reading.exact or reading.estimate == total
    assert seen == {True, False}


def test_an_exact_read_gives_the_true_total_and_counting_goes_on(scene):
    for _ in range(3):
        scene.count(20_000)
        scene.assert_exact()
        scene.assert_within_band()


def test_an_exact_read_is_no_part_of_the_protocols_traffic(scene):
    scene.count(20_000)
    scene.assert_exact()
    before = scene.cluster.traffic
    scene.assert_exact()
    assert scene.cluster.traffic == before


def test_a_new_sites_opening_total_counts_at_once(scene):
    scene.count(20_000)
    # At the start of a round, so that the total is too little to end it.
    scene.assert_exact()
    before, traffic = scene.cluster.estimate, scene.cluster.traffic
    site = scene.cluster.join(total=100)
    scene.total += 100
    assert (scene.cluster.estimate, scene.cluster.traffic) == (before + 100, traffic)
    scene.count(100_000, sites=[site])
    scene.assert_within_band()
    assert scene.cluster.reading().sites == 7
    scene.assert_exact()


def test_a_site_that_leaves_takes_nothing_with_it(scene):
    scene.count(20_000)
    scene.cluster.leave(0)
    scene.assert_within_band()
    scene.count(40_000, sites=range(1, 6))
    scene.assert_within_band()
    assert scene.cluster.reading().sites == 5
    scene.assert_exact()


def test_the_total_is_exact_once_every_site_has_left(scene):
    scene.count(20_000)
    for site in range(6):
        scene.cluster.leave(site)
    reading = scene.cluster.reading()
    assert (reading.estimate, reading.exact, reading.sites) == (scene.total, True, 0)


def test_a_reconnect_brings_in_the_events_of_the_outage_once(scene):
    scene.count(20_000)
    for _ in range(3):
        scene.cluster.disconnect(0)
        scene.count(50_000, sites=[0])
        scene.count(20_000, sites=range(1, 6))
        reading = scene.cluster.reading(exact=True)
        assert (reading.exact, reading.stale_sites) == (False, 1)
        scene.cluster.connect(0)
        scene.cluster.wait(1)
        scene.assert_within_band()
    scene.assert_exact()


def test_a_silent_site_stalls_neither_rounds_nor_exact_reads(scene):
    scene.count(2_000)
    scene.cluster.hold(0)
    for _ in range(8):
        scene.count(40_000, sites=range(1, 6))
        scene.cluster.wait(1)
    reading = scene.cluster.reading(exact=True)
    assert (reading.exact, reading.stale_sites) == (False, 1)
    assert reading.low <= scene.total <= reading.high
    scene.cluster.release(0)
    scene.assert_exact()


def test_weights_of_any_size_stay_within_the_band(scene):
    rng = random.Random(3)
    for digits in range(1, 17):
        for _ in range(10):
            weight = rng.randrange(10**digits)
            scene.cluster.add(rng.randrange(6), weight)
            scene.total += weight
        scene.assert_within_band()
    scene.assert_exact()


def test_a_site_that_cannot_write_keeps_only_a_few_messages(scene):
    scene.count(2_000)
    scene.cluster.hold(0)
    before = scene.cluster.traffic.messages
    scene.count(200_000, sites=[0])
    scene.cluster.release(0)
    assert scene.cluster.traffic.messages - before < 100
    scene.assert_exact()
