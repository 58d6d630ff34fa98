"""The paper's claims: its figures, its attacks and its variants."""

import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adversary.simulation import SimulatedCluster
from adversary.strategies import STRATEGIES
from tallywire.protocols.books import Books
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings, as_ratio
from tests.support.simulations import attacked, error_at


@pytest.mark.parametrize(
    ("protocol", "p_grid", "strategy", "sites", "messages", "mean_error"),
    [
        ("robust", 1, "round-robin", 64, 3_350, 0.033),
        ("robust", 16, "round-robin", 64, 2_850, 0.034),
        ("robust", 16, "uniform", 64, 2_850, 0.034),
        ("robust", 16, "round-robin", 256, 6_220, 0.027),
        ("robust", 16, "uniform", 256, 6_220, 0.027),
        ("hyz12", 1, "uniform", 64, 1_930, 0.058),
        ("hyz12", 1, "round-robin", 64, 1_990, 0.59),
        ("hyz12", 1, "uniform", 256, 5_540, 0.048),
        ("hyz12", 1, "round-robin", 256, 5_650, 0.84),
    ],
)
@pytest.mark.slow
def test_medians_agree_with_an_independent_simulation(
    protocol, p_grid, strategy, sites, messages, mean_error
):
    settings = {"protocol": protocol, "p_grid": p_grid, "epsilon": 0.125, "c": 1}
    # There, one error lasts for most of a run, and a median of 40 runs wanders by about 15%.
    runs = 120 if (protocol, strategy) == ("hyz12", "uniform") else 40
    results = [
        attacked(strategy, sites, 100_000, seed, **settings).result(seed, 0)
        for seed in range(1, runs + 1)
    ]
    assert statistics.median(r.messages for r in results) == pytest.approx(messages, rel=0.1)
    errors = [result.errors for result in results]
    assert statistics.median(e.mean_error for e in errors) == pytest.approx(mean_error, rel=0.25)
    if protocol == "robust":
        assert abs(statistics.median(e.bias for e in errors)) <= 0.015


ON_COINS = ("robust", "hyz12", "lean")


def breaks(strategy, protocol, coins):
    if strategy == "peek":
        return protocol in ("blocks", "xzh23") or (protocol in ON_COINS and coins == "skip")
    return strategy in PROTOCOLS[protocol].broken_by


def test_the_registry_knows_which_protocols_are_broken():
    assert {name: p.broken_by for name, p in PROTOCOLS.items() if p.broken_by} == {
        "hyz12": ("round-robin", "wiretap"),
        "blocks": ("round-robin", "wiretap"),
        "xzh23": ("wiretap",),
    }


# Which protocol `auto` runs at this size is its own choice, and the two differ under `peek`.
MATRIX = [(s, p, "skip") for s in STRATEGIES for p in PROTOCOLS if (s, p) != ("peek", "auto")]
MATRIX += [("peek", protocol, "fresh") for protocol in PROTOCOLS]


# Not broken, but with so little margin that one seed says nothing about its worst errors.
CLOSE_CELL = ("peek", "hyz12", "fresh")


def errors_in_cell(strategy, protocol, coins, seed=1):
    run = attacked(strategy, 256, 100_000, seed, coins, protocol=protocol, epsilon=0.05)
    return run.record.errors()


@pytest.mark.parametrize(("strategy", "protocol", "coins"), MATRIX)
def test_which_attack_breaks_which(strategy, protocol, coins):
    errors = errors_in_cell(strategy, protocol, coins)
    if breaks(strategy, protocol, coins):
        assert abs(errors.bias) > 0.05
    elif (strategy, protocol, coins) == CLOSE_CELL:
        assert abs(errors.bias) < 0.05
    else:
        assert errors.p99_error < 0.05


@pytest.mark.slow
def test_fresh_coins_leave_hyz12_unbiased_under_peek_and_within_epsilon_for_most_seeds():
    errors = [errors_in_cell(*CLOSE_CELL, seed) for seed in range(1, 22)]
    biases = [each.bias for each in errors]
    assert abs(statistics.mean(biases)) < 3 * statistics.stdev(biases) / len(biases) ** 0.5
    assert statistics.median(each.p99_error for each in errors) < 0.05


@given(
    epsilon=st.sampled_from([0.001, 0.01, 0.05, 0.1, 0.125, 0.3, 0.9]),
    stream=st.lists(
        st.tuples(
            st.sampled_from(["singles", "weight", "exact", "reconnect"]),
            st.integers(0, 2),
            st.integers(1, 50) | st.integers(1, 10**15),
        ),
        max_size=40,
    ),
)
def test_deterministic_never_exceeds_epsilon(epsilon, stream):
    cluster = SimulatedCluster(Settings("deterministic", epsilon), 3, seed=0)
    top, bottom = as_ratio(epsilon)
    total = 0

    def check(estimate, count):
        assert abs(estimate - count) * bottom <= top * count

    for action, site, amount in stream:
        if action == "singles":
            before = cluster.estimate
            total += cluster.feed(site, amount)[0]
            check(before, total - 1)
        elif action == "weight":
            cluster.add(site, amount)
            total += amount
        elif action == "exact":
            assert cluster.reading(exact=True).estimate == total
        else:
            cluster.disconnect(site)
            cluster.connect(site)
        check(cluster.estimate, total)


def bits_per_count(events, **settings):
    """The mean size of a ReportCount while the total grows tenfold to `events`."""
    cluster = SimulatedCluster(Settings(epsilon=0.1, **settings), 16, seed=1)
    total = 0

    def grow_to(target):
        nonlocal total
        while total < target:
            for site in range(16):
                total += cluster.feed(site, target)[0]
        return cluster.traffic_by_type()["report_count"]

    before, after = grow_to(events // 10), grow_to(events)
    return (after.bits - before.bits) / (after.messages - before.messages)


def test_compact_counts_do_not_grow_and_plain_ones_do():
    small, large = (bits_per_count(n, compact_counts=True) for n in (10**5, 10**9))
    # The unit is a power of two, so the size wanders by a fraction of a bit.
    assert large <= small + 0.5
    assert bits_per_count(10**9) > bits_per_count(10**5) + 20


def test_compact_counts_keep_the_promise():
    runs = [
        attacked("round-robin", 16, 5_000, seed, epsilon=0.25, compact_counts=True)
        for seed in range(100)
    ]
    for count in (2_000, 3_500, 5_000):
        assert sum(error_at(run, count) > 0.25 for run in runs) <= 1


@pytest.mark.slow
def test_compact_counts_keep_the_promise_where_most_sites_answer_zero(monkeypatch):
    counts = []
    hold = Books.hold
    monkeypatch.setattr(Books, "hold", lambda b, a, n: (counts.append(n), hold(b, a, n)))
    for seed in range(3):
        run = attacked("round-robin", 4_096, 10**6, seed, epsilon=0.25, compact_counts=True)
        assert run.record.errors().max_error < 0.25
        assert counts[-4_096:].count(0) > 4_096 / 2


def test_the_simulator_skips_events_that_send_nothing():
    run = attacked("round-robin", 64, 10**9, epsilon=0.05)
    assert run.count == 10**9
    assert len(run.record.rows) < run.target.traffic.messages < 100_000
    assert run.record.errors().p99_error < 0.05
