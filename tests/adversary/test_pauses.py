"""An adversary who also chooses when to pause, and so when checkpoints and settling happen."""

import itertools
import os
import random

import pytest

from adversary.simulation import SimulatedCluster
from site_agent.core.steps import Tick
from tallywire.messages import CHECKPOINT_SECONDS
from tallywire.protocols.base import CoordinatorHalf, SiteHalf
from tallywire.protocols.deterministic import DeterministicSite
from tallywire.protocols.settings import Settings

RUNS = int(os.environ.get("PAUSE_RUNS", 40))
SETTLED_SECONDS = 15
START = 1_000_000
EPSILON, DELTA = 0.1, 0.05
# The totals at which the promise is judged. They are fixed before the adversary begins.
COUNTS = range(START + 100_000, START + 600_001, 100_000)


class TimedCluster(SimulatedCluster):
    """Its sites send checkpoints, each at moments of its own. It notes the errors that it shows."""

    def __init__(self, settings, sites, seed):
        self.total, self.worst_errors, self._planned_sites = 0, {}, sites
        super().__init__(settings, sites, seed, sized=False)

    def connect(self, site):
        self._nodes[site].core.settings.timed = True
        self.now += CHECKPOINT_SECONDS / self._planned_sites
        super().connect(site)

    @property
    def error(self):
        return self.reading().estimate - self.total

    def count(self, site, limit):
        """Stops at the site's next report, and says whether it came."""
        events, reported = self.feed(site, limit)
        self.total += events
        self._note_error()
        return reported

    def pause(self, seconds):
        for _ in range(int(seconds)):
            self.wait(1)
            for node in self._nodes:
                self._tell(node, Tick())
            self._note_error()

    def _note_error(self):
        error = abs(self.error) / max(self.total, 1)
        self.worst_errors[self.total] = max(error, self.worst_errors.get(self.total, 0))


# A strategy yields a site and the most events to give it, and is told whether the site reported.


def keep_underestimates(cluster, rng):
    """Lets every overestimate settle, to try again."""
    for site in itertools.cycle(range(cluster.sites)):
        yield site, START
        if cluster.error > 0 and cluster.step > 1:
            cluster.pause(SETTLED_SECONDS)


def keep_overestimates(cluster, rng):
    """Lets checkpoints make up for every underestimate, and never waits so long that it settles."""
    for site in itertools.cycle(range(cluster.sites)):
        yield site, START
        if cluster.error < 0:
            cluster.pause(CHECKPOINT_SECONDS)


def sip(cluster, rng):
    """Gives each site a little between checkpoints, and leaves it alone once it has reported."""
    while True:
        sites = list(range(cluster.sites))
        while len(sites) > cluster.sites // 8:
            for site in list(sites):
                if (yield site, max(cluster.step, cluster.total // 1_000) // 3):
                    sites.remove(site)
            cluster.pause(CHECKPOINT_SECONDS)


def pause_at_random(cluster, rng):
    while True:
        yield rng.randrange(cluster.sites), rng.randint(1, cluster.total // 50)
        if rng.random() < 0.1:
            cluster.pause(rng.randint(1, SETTLED_SECONDS))


STRATEGIES = [keep_underestimates, keep_overestimates, sip, pause_at_random]


def attack(strategy, protocol, sites, seed):
    """The worst error that was shown at each total."""
    cluster = TimedCluster(Settings(protocol, EPSILON, DELTA), sites, seed)
    for site in range(sites):
        cluster.add(site, START // sites)
    cluster.total = START
    cluster.reading(exact=True)
    moves, reported = strategy(cluster, random.Random(seed)), None
    for count in COUNTS:
        while cluster.total < count:
            site, limit = moves.send(reported)
            reported = cluster.count(site, min(limit, count - cluster.total))
    cluster.pause(SETTLED_SECONDS)
    assert cluster.error == 0
    return cluster.worst_errors


def worst_failure_rate(strategy, protocol, sites, runs):
    errors = [attack(strategy, protocol, sites, seed) for seed in range(runs)]
    return max(sum(run[count] > EPSILON for run in errors) / runs for count in COUNTS)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "sites"), [("robust", 4), ("robust", 16), ("lean", 16)])
def test_at_a_fixed_count_pauses_cause_an_error_over_epsilon_in_at_most_delta_of_runs(
    protocol, sites
):
    rates = {s.__name__: worst_failure_rate(s, protocol, sites, RUNS) for s in STRATEGIES}
    print(rates)
    assert max(rates.values()) <= DELTA, rates


def test_that_check_fails_when_a_checkpoint_raises_its_own_sites_estimate(monkeypatch):
    def raise_estimate(self, account):
        self.books.set(account, max(account.estimate, account.known))
        return []

    monkeypatch.setattr(CoordinatorHalf, "on_checkpoint", raise_estimate)
    assert worst_failure_rate(sip, "robust", 64, runs=5) > DELTA


def stay_short_of_reports(cluster, rng):
    """Has each site report, lets its checkpoint go, and then stops just short of the next."""
    while True:
        for site in range(cluster.sites):
            yield site, START
        cluster.pause(CHECKPOINT_SECONDS)
        for site in range(cluster.sites):
            yield site, cluster.peek(site)


@pytest.mark.parametrize("strategy", [*STRATEGIES, stay_short_of_reports])
@pytest.mark.parametrize(
    ("protocol", "sites"), [("deterministic", 1), ("deterministic", 5), ("auto", 2)]
)
def test_no_pause_takes_a_deterministic_estimate_past_epsilon(strategy, protocol, sites):
    for seed in range(3):
        assert max(attack(strategy, protocol, sites, seed).values()) <= EPSILON


def test_that_check_fails_when_a_checkpoint_leaves_the_sites_threshold(monkeypatch):
    monkeypatch.setattr(DeterministicSite, "checkpoint", SiteHalf.checkpoint)
    assert max(attack(stay_short_of_reports, "deterministic", 5, 0).values()) > EPSILON
