"""Robust's promise, as seeded statistics. Each check is also shown to catch a broken protocol."""

import math
import random
import statistics

import pytest

from adversary.simulation import SimulatedCluster
from adversary.target import Batch
from tallywire.protocols.books import Books
from tallywire.protocols.settings import Settings
from tests.support.simulations import attacked, error_at

COUNTS = (1_000, 1_700, 3_000)


def worst_failure_rate(sites, runs, epsilon, **settings):
    finished = [
        attacked("round-robin", sites, COUNTS[-1], seed, epsilon=epsilon, **settings)
        for seed in range(runs)
    ]
    return max(sum(error_at(run, n) > epsilon for run in finished) / runs for n in COUNTS)


@pytest.mark.parametrize(
    ("sites", "runs", "delta"), [(1, 500, 0.01), (4, 500, 0.01), (64, 200, 0.01), (256, 100, 0.02)]
)
@pytest.mark.slow
def test_at_a_fixed_count_the_error_exceeds_epsilon_in_at_most_delta_of_runs(sites, runs, delta):
    assert worst_failure_rate(sites, runs, epsilon=0.25, delta=delta) <= delta


@pytest.mark.parametrize("sites", [1, 64])
def test_that_check_fails_when_c_is_too_small(sites):
    assert worst_failure_rate(sites, 50, epsilon=0.25, c=0.5) > 0.02


def share_that_ever_fails(runs, **settings):
    worst = [
        attacked("round-robin", 4, 20_000, seed, epsilon=0.2, **settings).record.worst_error()
        for seed in range(runs)
    ]
    return sum(error > 0.2 for error in worst) / runs


def test_with_a_horizon_at_most_delta_of_runs_ever_leave_the_band():
    assert share_that_ever_fails(150, delta=0.05, horizon=20_000) <= 0.05


def test_without_a_horizon_more_of_them_do():
    assert share_that_ever_fails(60, delta=0.05) > 0.05


def test_a_new_sites_total_cannot_carry_a_chosen_error_to_a_fixed_count():
    target, allowed = 3_300_000, 33_000

    def fails(seed):
        cluster, count = SimulatedCluster(Settings(), 4, seed, sized=False), 2_900_000
        cluster.add(0, count)
        while count < target and abs(error := cluster.estimate - count) <= allowed:
            count += cluster.feed(0, min(target - count, allowed + 1 + error))[0]
        cluster.join(total=target - count)
        return abs(cluster.estimate - target) > allowed

    assert sum(map(fails, range(200))) <= 2


SITES, EPSILON = 16, 0.1


def half_way_through_a_round(seed):
    """A cluster, its true total, and the sites that it overestimates and underestimates."""
    cluster = SimulatedCluster(Settings(epsilon=EPSILON, c=1), SITES, seed, sized=False)
    for site in range(SITES):
        cluster.add(site, 10_000)
    cluster.reading(exact=True)
    share = cluster.step // 2
    cluster.inject(Batch(singles=dict.fromkeys(range(SITES), share)))
    members = cluster.coordinator.state.sites.by_incarnation.values()
    estimates = [account.estimate for member in members for account in member.accounts.values()]
    over = [site for site, estimate in enumerate(estimates) if estimate > 10_000 + share]
    return cluster, SITES * (10_000 + share), over, sorted(set(range(SITES)) - set(over))


def error_with_chosen_answers_delayed(seed):
    cluster, total, over, under = half_way_through_a_round(seed)
    for site in over:
        cluster.hold(site)
    # Few enough events that a collection starts in most runs, but rarely a second.
    events = SITES * cluster.step * 3 // 4
    cluster.inject(Batch(singles={under[0]: events}))
    return cluster.estimate / (total + events) - 1


def error_after_chosen_sites_leave(seed):
    cluster, total, _, under = half_way_through_a_round(seed)
    for site in under[:-1]:
        cluster.leave(site)
    return cluster.estimate / total - 1


def steps_off(seed, late_sites):
    """The error in steps, once every message has arrived, when some sites' always came late."""
    rng = random.Random(seed)
    cluster = SimulatedCluster(Settings(epsilon=EPSILON, c=1), 4, seed, sized=False)
    total = 0
    for _ in range(14):
        late = rng.sample(range(4), late_sites)
        for site in late:
            cluster.hold(site)
        events = 8 + total // 8
        cluster.inject(Batch(singles=dict.fromkeys(range(4), events)))
        total += 4 * events
        for site in late:
            cluster.release(site)
    return (cluster.estimate - total) / cluster.step


def mean_and_its_error(values):
    return statistics.mean(values), statistics.stdev(values) / math.sqrt(len(values))


def standard_errors_from_zero(error_of, runs=200):
    mean, error = mean_and_its_error([error_of(seed) for seed in range(runs)])
    return abs(mean) / error


@pytest.mark.parametrize(
    "error_of", [error_with_chosen_answers_delayed, error_after_chosen_sites_leave]
)
def test_the_network_cannot_bias_the_estimate(error_of):
    assert standard_errors_from_zero(error_of) < 3


def mean_steps_off(late_sites):
    return mean_and_its_error([steps_off(seed, late_sites) for seed in range(150)])


@pytest.fixture(scope="module")
def baseline():
    return mean_steps_off(late_sites=0)


def test_with_no_delay_the_estimate_is_one_step_low_on_average(baseline):
    # Counts replace the estimate at a sample, and the events before the next one are unseen.
    mean, error = baseline
    assert mean == pytest.approx(-1, abs=3 * error)
    assert error < 0.2


def adds_bias(late_sites, baseline):
    """Whether the mean lies outside the span from the baseline to the truth.

    Delay does move it towards the truth: counts that come late are not taken just at a sample.
    """
    (mean, error), (usual, usual_error) = mean_steps_off(late_sites), baseline
    return not usual - 3 * math.hypot(error, usual_error) < mean < 3 * error


@pytest.mark.parametrize("late_sites", [1, 3])
def test_late_messages_add_no_bias_to_that(late_sites, baseline):
    assert not adds_bias(late_sites, baseline)


@pytest.mark.parametrize(
    ("method", "error_of"),
    [("hold", error_with_chosen_answers_delayed), ("retire", error_after_chosen_sites_leave)],
)
def test_swapping_counts_in_one_by_one_would_bias_it(monkeypatch, method, error_of):
    original = getattr(Books, method)

    def then_swap(books, *arguments):
        original(books, *arguments)
        books.swap()

    monkeypatch.setattr(Books, method, then_swap)
    assert standard_errors_from_zero(error_of, runs=100) > 5


def test_dropping_samples_that_follow_a_count_would_bias_it(monkeypatch, baseline):
    original = Books.add

    def forgetful(books, account, weight):
        original(books, account, weight)
        account.on_top = 0

    monkeypatch.setattr(Books, "add", forgetful)
    assert adds_bias(1, baseline)


@pytest.mark.parametrize("coins", ["skip", "fresh"])
def test_weights_are_unbiased(coins):
    def error_of(seed):
        cluster = SimulatedCluster(Settings(epsilon=EPSILON, c=1), 4, seed, coins)
        cluster.add(0, 10_000)
        weight = cluster.step + cluster.step // 3
        cluster.add(1, weight)
        return cluster.estimate - 10_000 - weight

    assert standard_errors_from_zero(error_of, runs=600) < 3
