"""Lean's promise and cost on the simulator. Each attack is also shown to beat a broken lean."""

import dataclasses

import pytest

from adversary.simulation import SimulatedCluster
from adversary.target import Batch
from tallywire.protocols import lean
from tallywire.protocols.settings import Settings
from tallywire.protocols.variance import budget_for
from tests.support.simulations import attacked, error_at


def weaken(monkeypatch, **settings):
    monkeypatch.setattr(
        lean, "budget_for", lambda s, k: budget_for(dataclasses.replace(s, **settings), k)
    )


def sampling(sites=4, seed=1, total=10**6, **settings):
    """A cluster at the start of a whole round."""
    cluster = SimulatedCluster(Settings("lean", **settings), sites, seed, sized=False)
    cluster.add(0, total)
    return cluster


@pytest.mark.parametrize("sites", [4, 64])
def test_it_needs_under_half_the_messages_of_robust(sites):
    ours, robust = (
        attacked("wiretap", sites, 10**6, protocol=name, epsilon=0.05).target.traffic.messages
        for name in ("lean", "robust")
    )
    assert ours <= 0.45 * robust


def test_only_the_first_step_takes_a_broadcast():
    cluster = SimulatedCluster(Settings("lean", 0.1), 4, 1)
    cluster.inject(Batch(singles=dict.fromkeys(range(4), 10_000)))
    sent = {name: cost.messages for name, cost in cluster.traffic_by_type().items()}
    assert cluster.rounds > 10
    assert (sent["broadcast"], sent["count_request"]) == (4, 4 * cluster.rounds)


def test_no_counts_are_collected_while_every_event_is_reported():
    cluster = SimulatedCluster(Settings("lean"), 4, 1)
    cluster.inject(Batch(singles=dict.fromkeys(range(4), 100)))
    assert (cluster.traffic.messages, cluster.reading().exact) == (400, True)


def test_the_step_keeps_growing_when_exact_reads_cut_every_round_short():
    cluster = sampling(epsilon=0.1)
    first, rounds = cluster.step, cluster.rounds
    while cluster.estimate < 20 * 10**6:
        cluster.add(1, cluster.step)
        cluster.reading(exact=True)
    assert cluster.rounds == rounds
    assert cluster.step > 5 * first


def test_a_step_from_an_estimate_that_proves_far_too_high_is_taken_back():
    cluster = sampling(epsilon=0.1)
    fitting = cluster.step
    counter = cluster.counter
    counter.books.add(next(iter(counter.books.online)), 10**9)
    cluster.add(1, fitting)
    assert cluster.estimate == 10**6 + fitting
    assert fitting <= cluster.step < 1.1 * fitting


def failure_rate(strategy, sites, runs):
    counts = (700, 1_100, 2_000)
    finished = [
        attacked(strategy, sites, counts[-1], seed, protocol="lean", epsilon=0.3, delta=0.05)
        for seed in range(runs)
    ]
    return max(sum(error_at(run, n) > 0.3 for run in finished) / runs for n in counts)


@pytest.mark.parametrize(
    ("strategy", "sites"), [("single-site", 1), ("uniform", 3), ("round-robin", 8), ("wiretap", 16)]
)
def test_at_a_fixed_count_at_most_delta_of_runs_fail(strategy, sites):
    assert failure_rate(strategy, sites, runs=100) <= 0.05


def test_that_check_fails_when_c_is_too_small(monkeypatch):
    weaken(monkeypatch, c=0.7)
    assert failure_rate("round-robin", 8, runs=50) > 0.05


# The adversaries below pick a count in advance, know the truth, and watch the estimate.
EPSILON, DELTA, START, SITES = 0.01, 0.2, 10**7, 8


def round_length():
    budget = lean.budget_for(Settings("lean", EPSILON, DELTA), SITES)
    step = sampling(SITES, total=START, epsilon=EPSILON, delta=DELTA).step
    return budget.samples(START, step) * step


def share_that_fails(target, runs, reads=False):
    """As soon as the error is too large for the target, a new site brings the count there."""

    def fails(seed):
        cluster, count = sampling(SITES, seed, START, epsilon=EPSILON, delta=DELTA), START
        while count < target:
            error = cluster.estimate - count
            if abs(error) > EPSILON * target:
                cluster.join(total=target - count)
                break
            if reads and error > 0:
                cluster.reading(exact=True)
            until_too_low = int(EPSILON * target) + 1 + cluster.estimate - count
            count += cluster.feed(count % SITES, min(target - count, until_too_low))[0]
        return abs(cluster.estimate - target) > EPSILON * target

    return sum(map(fails, range(runs))) / runs


def last_count_of_the_round():
    return int((START + round_length()) / (1 - EPSILON))


@pytest.mark.parametrize("reads", [False, True])
def test_an_error_that_is_kept_until_a_rounds_worst_count_fails_at_most_delta(reads):
    assert DELTA / 10 < share_that_fails(last_count_of_the_round(), 400, reads) <= DELTA


def test_it_fails_more_often_with_a_smaller_c(monkeypatch):
    weaken(monkeypatch, c=1.0)
    assert share_that_fails(last_count_of_the_round(), 400, reads=True) > DELTA


def test_a_new_sites_total_cannot_carry_an_error_beyond_its_round():
    assert share_that_fails(START + 8 * round_length(), 100) <= DELTA


def test_it_could_if_it_did_not_use_up_the_round(monkeypatch):
    monkeypatch.setattr(lean.LeanCoordinator, "on_count", lambda self, account: [])
    assert share_that_fails(START + 8 * round_length(), 100) > DELTA


def samples_until_the_round_ends(cluster):
    rounds, samples = cluster.rounds, 0
    while cluster.rounds == rounds:
        cluster.add(1, cluster.step)
        samples += 1
    return samples


def test_an_exact_read_starts_half_a_round():
    whole, read = sampling(), sampling()
    read.reading(exact=True)
    assert samples_until_the_round_ends(read) == samples_until_the_round_ends(whole) // 2


def test_samples_that_overtake_a_late_answer_use_up_the_next_round():
    prompt, late = sampling(), sampling()
    samples_until_the_round_ends(prompt)
    late.hold(0)
    while not late.counter.collection:
        late.add(1, late.step)
    late.add(1, 3 * late.step)
    late.release(0)
    assert samples_until_the_round_ends(late) == samples_until_the_round_ends(prompt) - 3


def test_a_late_count_that_lowers_the_estimate_does_not_lengthen_the_round():
    def samples_left(release):
        cluster = sampling()
        counter = cluster.counter
        counter.books.add(next(iter(counter.books.online)), 3 * cluster.step)
        cluster.hold(0)
        while not counter.collection:
            cluster.add(1, cluster.step)
        cluster.wait(10)
        before = cluster.estimate
        if release:
            cluster.release(0)
            assert cluster.estimate < before
        return samples_until_the_round_ends(cluster)

    assert samples_left(release=True) == samples_left(release=False)
