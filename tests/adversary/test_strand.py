"""The attack on a quota: that it is hostile, that quotas hold, and that it would see them fail."""

import json

import pytest

from adversary.quota.runner import limit_for, run_strand
from adversary.quota.simulation import SimulatedQuota
from coordinator.core.quota import Quota
from site_agent.core.allowance import Allowance
from tests.support.processes import tallywire


def simulate(sites, requests):
    target = SimulatedQuota("requests", limit_for(requests), sites)
    return target, run_strand(target, requests)


@pytest.mark.parametrize("target", [("--simulate",), ("--processes", 2)], ids=["simulated", "live"])
def test_exactly_the_limit_passes(target):
    flags = ("--strategy", "strand", "--sites", 8, "--events", 30_000, "--json")
    done = tallywire("attack", *flags, *target)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (
        " ".join(result) == "sites requests limit admitted early_refusals messages waited seconds"
    )
    assert list(result.values())[:5] == [8, 30_000, 20_000, 20_000, 0]
    # No grant is over a hundredth of the limit, and each site's first request has to wait.
    assert 200 <= result["messages"] < 3_000
    assert 8 / 30_000 <= result["waited"] < 0.5


@pytest.mark.parametrize(("sites", "requests"), [(1, 1), (1, 3_000), (2, 3), (50, 20), (16, 1_500)])
def test_small_runs_end_with_every_request_decided(sites, requests):
    _, result = simulate(sites, requests)
    assert (result.requests, result.admitted) == (requests, result.limit)
    assert result.early_refusals == 0


# Quick answers let it strand the most, and slow ones make the most requests wait.
@pytest.mark.parametrize("hop_seconds", [1e-6, 1e-3])
def test_a_large_quota_stays_cheap_though_it_is_recalled_again_and_again(monkeypatch, hop_seconds):
    monkeypatch.setattr("adversary.quota.simulation.HOP_SECONDS", hop_seconds)
    target, result = simulate(64, 1_500_000)
    assert (result.admitted, result.early_refusals) == (1_000_000, 0)
    assert min(map(target.recalls, range(1, 64))) >= 5
    assert result.messages <= 12_000
    assert result.waited <= 0.01


def test_it_finds_a_coordinator_that_never_recalls(monkeypatch):
    monkeypatch.setattr(Quota, "recall", lambda self: [])
    _, result = simulate(8, 30_000)
    assert result.admitted < result.limit
    assert result.early_refusals == result.requests - result.admitted


def test_it_finds_a_refusal_that_does_not_wait_for_the_recall(monkeypatch):
    monkeypatch.setattr("coordinator.core.quota.RECALL_SECONDS", 0)
    assert simulate(8, 30_000)[1].early_refusals > 0


def test_it_finds_a_site_that_spends_what_it_has_returned(monkeypatch):
    def give_back(self, amount):
        self.returned += max(min(amount, self.granted - self.returned - self.taken), 0)

    monkeypatch.setattr(Allowance, "_give_back", give_back)
    _, result = simulate(8, 30_000)
    assert result.admitted > result.limit


@pytest.mark.parametrize("flag", [("--coordinator", "127.0.0.1:1"), ("--epsilon", 0.1)])
def test_a_flag_that_would_have_no_effect_is_refused(flag):
    done = tallywire("attack", "--strategy", "strand", *flag)
    assert done.returncode == 2
    assert f"a cluster of its own; drop {flag[0]}" in done.stderr
