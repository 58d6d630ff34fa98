"""The calibration of `lean`, worked out exactly for large steps, where samples are Poisson."""

import dataclasses
import math

import numpy as np
import pytest

from tallywire.protocols.settings import Settings
from tallywire.protocols.variance import budget_for

START = 10**13
TERMS = np.arange(24)
FACTORIALS = np.cumprod(np.maximum(TERMS, 1.0))


def chance_of_straying(samples, band, events):
    """That the error passes the band within the events, before the last sample. All in steps."""
    edges = {n + side * band for n in range(samples + 1) for side in (-1, 1)}
    # For each number of samples from `least` on: the chance of having it, and no failure so far.
    inside, least, now, failed = np.ones(1), 0, 0.0, 0.0
    for edge in sorted({edge for edge in edges if 0 < edge < events} | {events}):
        inside = np.convolve(inside, math.exp(now - edge) * (edge - now) ** TERMS / FACTORIALS)
        too_many = math.floor((now + edge) / 2 + band) + 1
        if too_many < samples:
            failed += inside[too_many - least :].sum()
        inside, now = inside[: min(too_many, samples) - least], edge
        if edge >= least + band:
            failed += inside[0]
            inside, least = inside[1:], least + 1
        if not len(inside):
            break
    return failed


def worst_chance(budget):
    """Over the counts that a round can reach: that its error is ever ε times that count."""
    step = int(budget.step_share * START)
    samples = budget.samples(START, step)
    reach = min((START + samples * step) / (1 - budget.epsilon), 3 * START) - START
    return max(
        chance_of_straying(samples, budget.epsilon * (START + events) / step, events / step)
        for events in (reach * share for share in (0.4, 0.5, 0.65, 0.8, 0.9, 1))
    )


def test_the_calculation_agrees_with_the_cases_that_have_a_formula():
    assert chance_of_straying(1, 3.5, 10) == pytest.approx(math.exp(-3.5))
    three_deviations_on_either_side_reflected = 2 * math.erfc(3 / math.sqrt(2))
    assert chance_of_straying(2_000, 90.3, 906) == pytest.approx(
        three_deviations_on_either_side_reflected, rel=0.1
    )


@pytest.mark.parametrize("delta", [0.3, 0.01, 1e-4, 1e-9])
@pytest.mark.parametrize("epsilon", [1e-4, 0.05, 0.5])
@pytest.mark.parametrize("sites", [1, 2, 4, 32])
def test_no_count_fails_more_often_than_delta(sites, epsilon, delta):
    assert worst_chance(budget_for(Settings("lean", epsilon, delta), sites)) <= delta


@pytest.mark.parametrize("epsilon", [0.01, 0.05])
@pytest.mark.parametrize("sites", [1, 4, 16, 64, 256, 1_024, 4_096])
def test_the_worst_count_uses_much_of_delta_and_no_more(sites, epsilon):
    assert 0.004 < worst_chance(budget_for(Settings("lean", epsilon), sites)) <= 0.01


@pytest.mark.parametrize(("sites", "fault"), [(1, {"margin": 0.0}), (128, {"z": 2.576})])
def test_it_would_without_the_margin_or_the_reflection(sites, fault):
    budget = budget_for(Settings("lean"), sites)
    assert worst_chance(dataclasses.replace(budget, **fault)) > 0.01


@pytest.mark.parametrize("c", [None, 0.05, 50])
@pytest.mark.parametrize("epsilon", [1e-4, 0.01, 0.5])
def test_no_number_of_sites_samples_below_the_least_count(epsilon, c):
    budgets = [budget_for(Settings("lean", epsilon, c=c), 4**power) for power in range(8)]
    assert len({budget.least_count for budget in budgets}) == 1
    assert not any(budget.best_exponent(budget.least_count) for budget in budgets)
