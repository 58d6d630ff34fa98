"""`tallywire plan`, against the simulator."""

import json
import math
from statistics import fmean

import pytest

from adversary.jobs import Job, simulate
from adversary.workload import Attack
from tallywire.plan import MAX_SITES, forecast, make_plan
from tallywire.protocols.confidence import proven_c
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings
from tests.support.processes import tallywire


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    ("sites", "epsilon", "events", "strategy"),
    [
        # With one site all strategies are one, and this one skips the events that send nothing.
        (1, 0.25, 10**9, "single-site"),
        (4, 0.125, 10_000, "uniform"),
        (7, 0.03, 5_000, "uniform"),
        (48, 0.1, 50_000, "uniform"),
        (256, 0.25, 20_000, "uniform"),
        (300, 0.01, 1_000, "uniform"),
    ],
)
def test_messages_and_bits_are_within_a_fifth_of_simulation(
    protocol, sites, epsilon, events, strategy
):
    settings = Settings(protocol, epsilon)
    # One run of hyz12 on a few sites may cost twice another.
    seeds = range(12 if protocol == "hyz12" and sites < 10 else 1)
    runs = [simulate(Job(settings, sites, Attack(strategy, events), seed)) for seed in seeds]
    costs = [run.target.traffic for run in runs]
    expected = forecast(settings, sites, events)
    assert expected.messages == pytest.approx(fmean(cost.messages for cost in costs), rel=0.2)
    assert expected.bits == pytest.approx(fmean(cost.bits for cost in costs), rel=0.2)


@pytest.mark.parametrize("sites", [1, 4, 4_096])
def test_the_proven_c_brings_the_papers_bound_to_delta(sites):
    c = proven_c(0.01, sites)
    assert 2 * math.exp(-min(c * c / 8, c * math.sqrt(sites) / 4)) == pytest.approx(0.01)


@pytest.mark.parametrize(("sites", "cheapest"), [(16, "deterministic"), (256, "lean")])
def test_the_cheapest_is_never_one_that_an_attack_breaks(sites, cheapest):
    assert make_plan(sites, 0.05, 0.01, 10**6).cheapest == cheapest


@pytest.mark.parametrize("sites", [1, MAX_SITES])
@pytest.mark.parametrize(("epsilon", "delta"), [(1e-12, 1e-12), (0.999999, 0.999999)])
@pytest.mark.parametrize("events", [1, 2**63 - 1])
def test_the_extremes_have_a_plan(sites, epsilon, delta, events):
    for each in make_plan(sites, epsilon, delta, events).protocols:
        assert 0 < each.messages < each.bits


def test_the_table_and_the_json_agree():
    flags = ("plan", "--sites", 256, "--epsilon", 0.05)
    plan, table = json.loads(tallywire(*flags, "--json").stdout), tallywire(*flags).stdout
    assert [each["protocol"] for each in plan["protocols"]] == list(PROTOCOLS)
    assert plan["c"] < plan["proven_c"]
    assert f"{plan['c']:.2f} in robust" in table
    assert f"proves {plan['proven_c']:.2f}" in table
    assert table.endswith(f": {plan['cheapest']}\n")
    rows = [line.split()[:3] for line in table.splitlines()]
    for each in plan["protocols"]:
        assert [each["protocol"], f"{each['messages']:,}", f"{each['bits']:,}"] in rows


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "--sites"),
        (("--sites", 0), "--sites"),
        (("--sites", 4, "--epsilon", "nan"), "--epsilon"),
        (("--sites", 4, "--events", 2**63), "--events"),
    ],
)
def test_a_wrong_call_is_one_line_and_status_2(flags, cause):
    done = tallywire("plan", *flags)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr
