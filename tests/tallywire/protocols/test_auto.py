"""When `auto` switches, and that the switch keeps the promise."""

import pytest

from adversary.simulation import SimulatedCluster
from adversary.target import Batch
from tallywire.plan import forecast
from tallywire.protocols import auto
from tallywire.protocols.settings import Settings
from tests.support.simulations import attacked, error_at

# Enough sites for sampling to pay, at a band that keeps the runs short.
EPSILON, SITES = 0.25, 120


def cost_against_the_cheaper(sites):
    ours, *rivals = (
        attacked("uniform", sites, 100_000, protocol=name, epsilon=0.1).target.traffic.messages
        for name in ("auto", "lean", "deterministic")
    )
    return ours / min(rivals)


@pytest.mark.parametrize("sites", [4, 64, 128, 400])
def test_it_costs_little_more_than_the_cheaper_protocol(sites):
    assert cost_against_the_cheaper(sites) <= 1.15


@pytest.mark.parametrize(("sites", "allowance"), [(16, 100), (400, 0)])
def test_that_check_fails_if_it_always_switches_or_never(monkeypatch, sites, allowance):
    monkeypatch.setattr(auto, "LEAN_ALLOWANCE", allowance)
    assert cost_against_the_cheaper(sites) > 1.15


@pytest.mark.parametrize("epsilon", [0.01, 0.05])
def test_the_forecast_agrees_at_each_size_around_the_crossing(epsilon):
    for sites in range(100, 300, 10):
        ours, *rivals = (
            forecast(Settings(name, epsilon), sites, 10**6).messages
            for name in ("auto", "lean", "deterministic")
        )
        assert ours <= 1.15 * min(rivals)


def test_idle_sites_are_no_reason_to_switch():
    run = attacked("single-site", SITES, 10**9, protocol="auto", epsilon=EPSILON)
    assert run.target.step == 1
    assert run.record.worst_error() <= EPSILON


def worst_error_with_equal_shares(protocol, exact_read):
    """Once each of 64 sites has had some gaps between reports that are long enough to stagger."""
    cluster, errors = SimulatedCluster(Settings(protocol, 0.05), 64, 1, sized=False), []
    for turn in range(1, 901):
        for site in range(64):
            cluster.feed(site, 1)
        if turn == 450 and exact_read:
            cluster.reading(exact=True)
        errors.append(abs(cluster.estimate / (64 * turn) - 1))
    assert cluster.step == 1 and max(errors) <= 0.05 + 1e-9
    return max(errors[600:]), cluster.traffic.messages


@pytest.mark.parametrize("exact_read", [False, True])
def test_the_errors_of_equal_sites_cancel_at_the_price_of_about_one_report_each(exact_read):
    error, messages = worst_error_with_equal_shares("auto", exact_read)
    in_step, fewest = worst_error_with_equal_shares("deterministic", exact_read)
    assert error < 0.4 * in_step
    assert messages <= fewest + 64 * (1 + exact_read)


def before_the_switch(seed=1):
    """Half of the sites have counted 1,000 each, with all the error that `deterministic` allows."""
    cluster = SimulatedCluster(Settings("auto", EPSILON), SITES, seed, sized=False)
    for site in range(SITES // 2):
        cluster.add(site, 1_000)
    assert (cluster.step, cluster.estimate) == (1, 1_250 * SITES // 2)
    return cluster, 1_000 * SITES // 2


def switch(cluster):
    """Gives the other sites work until the cluster samples, and returns how much."""
    for site in range(SITES // 2, SITES):
        cluster.add(site, 1_000)
        if cluster.step > 1:
            return 1_000 * (site + 1 - SITES // 2)
    raise AssertionError("it never switched")


def test_the_switch_leaves_none_of_the_deterministic_error():
    cluster, total = before_the_switch()
    total += switch(cluster)
    assert cluster.estimate == total


def test_it_would_if_the_totals_were_not_taken(monkeypatch):
    monkeypatch.setattr(auto.AutoCoordinator, "_take_total", lambda *arguments: None)
    cluster, total = before_the_switch()
    total += switch(cluster)
    assert cluster.estimate > 1.2 * total


def test_a_late_site_delays_nothing_and_its_events_count_once():
    cluster, total = before_the_switch()
    cluster.hold(0)
    cluster.add(0, 5_000)
    total += 5_000 + switch(cluster)
    samples = 3 * cluster.step
    cluster.add(0, samples)
    cluster.release(0)
    assert cluster.estimate == total + samples


def test_sites_that_were_away_or_come_later_sample_too():
    cluster, total = before_the_switch()
    cluster.disconnect(0)
    total += switch(cluster)
    cluster.connect(0)
    cluster.wait(1)
    assert cluster.estimate == total
    for site in (0, cluster.join()):
        before = cluster.estimate
        cluster.add(site, cluster.step)
        assert cluster.estimate == before + cluster.step


def test_exact_reads_and_goodbyes_stay_exact_after_the_switch():
    cluster, total = before_the_switch()
    total += switch(cluster)
    cluster.inject(Batch(singles=dict.fromkeys(range(SITES), 7_000)))
    total += 7_000 * SITES
    assert cluster.rounds
    assert cluster.reading(exact=True).estimate == total
    cluster.inject(Batch(singles={0: 12_345}))
    for site in range(SITES):
        cluster.leave(site)
    assert (cluster.reading().estimate, cluster.reading().exact) == (total + 12_345, True)


def failure_rate(strategy, runs, **settings):
    """At counts that lie before the switch, in the first round, and in later ones."""
    counts = (200, 500, 1_500, 5_000)
    finished = [
        attacked(strategy, SITES, counts[-1], seed, protocol="auto", epsilon=EPSILON, **settings)
        for seed in range(runs)
    ]
    assert all(run.target.rounds for run in finished)
    return max(sum(error_at(run, n) > EPSILON for run in finished) / runs for n in counts)


@pytest.mark.parametrize("strategy", ["uniform", "round-robin", "wiretap"])
def test_at_a_fixed_count_at_most_delta_of_runs_fail(strategy):
    assert failure_rate(strategy, runs=20, delta=0.05) <= 0.05


def test_that_check_fails_when_c_is_too_small():
    assert failure_rate("wiretap", runs=20, c=0.4) > 0.05
